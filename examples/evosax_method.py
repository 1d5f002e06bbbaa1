"""An evosax strategy as a method. A point's ticket is its row in the current generation."""

import jax
import jax.numpy as jnp
from evosax.algorithms import CMA_ES

import jaxglobal as jg
from jaxglobal.extend import Asked


class Evosax:
    def __init__(self, strategy):
        self.strategy, self.params = strategy, strategy.default_params.replace(std_init=0.2)

    def init(self, setup):
        centre = jnp.full(setup.dimension, 0.5)
        return self.generation(self.strategy.init(jax.random.key(0), centre, self.params))

    def generation(self, es):
        points, es = self.strategy.ask(jax.random.key(es.generation_counter), es, self.params)
        return es, points, jnp.full(len(points), jnp.nan), 0

    def ask(self, setup, state, wanted):
        es, points, values, asked = state
        rows, end = asked + jnp.arange(setup.batch_size), jnp.minimum(asked + wanted, len(points))
        return Asked(points=points[rows], tickets=rows, valid=rows < end), (es, points, values, end)

    def tell(self, setup, state, trials, tickets, valid):
        es, points, values, asked = state
        rows = jnp.where(valid & (tickets >= 0), tickets, len(points))  # The others are dropped.
        values = values.at[rows].set(trials.fun, mode="drop")
        waiting = es, points, values, asked
        es, _ = self.strategy.tell(jax.random.key(0), points, values, es, self.params)
        return jax.lax.cond(jnp.isnan(values).any(), lambda: waiting, lambda: self.generation(es))


if __name__ == "__main__":
    method = Evosax(CMA_ES(population_size=12, solution=jnp.zeros(2)))
    print(jg.minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 2, method=method, max_trials=600))
