"""Nelder and Mead's search as a local stage. A round tries a whole simplex, or all four moves."""

import jax.numpy as jnp

import jaxglobal as jg
from jaxglobal.extend import Grade, Round, Setup, Start, Trial, check_stage


class NelderMead:
    def init(self, setup: Setup, start: Start) -> Round:
        here, n = start.trial.point[None], setup.dimension
        points = here + jnp.eye(n + 4, n) * jnp.where(here < 0.5, start.radius, -start.radius)
        return Round(points=points, count=n + 1, memory=(points[: n + 1], jnp.zeros(n + 1), True))

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        (old, values, whole), n, f = state.memory, setup.dimension, tried.fun
        # The moves are 0: reflection, 1: expansion, 2: outer and 3: inner contraction.
        expand, contraction = (f[0] < values[0]) & (f[1] < f[0]), 2 + (f[0] >= values[-1])
        move = jnp.where(f[0] < values[-2], expand, contraction)
        shrink = ~whole & ((f[move] > f[0]) | (f[move] >= values[-1]))
        simplex = jnp.where(whole, tried.point[: n + 1], old.at[-1].set(tried.point[move]))
        values = jnp.where(whole, f[: n + 1], values.at[-1].set(f[move]))
        simplex, values = simplex[jnp.argsort(values)], jnp.sort(values)
        centre = simplex[:-1].mean(0)
        moves = jnp.stack([centre + t * (centre - simplex[-1]) for t in (1, 2, 0.5, -0.5)])
        halved = state.points.at[: n + 1].set((old + old[:1]) / 2)
        points = jnp.where(shrink, halved, state.points.at[:4].set(moves))
        count, done = jnp.where(shrink, n + 1, 4), jnp.ptp(simplex, 0).max() < 1e-5
        return Round(points=points, count=count, done=done, memory=(simplex, values, shrink))


if __name__ == "__main__":
    check_stage(NelderMead())
    method = jg.Hybrid(local=NelderMead())
    print(jg.minimize(lambda x: abs(x - 1).sum(), [(-5, 5)] * 2, method=method))
