"""A policy that swings a pendulum up, from a guess and with no bounds, beside eight runs of Adam.

The network has 3 inputs, 20 tanh units and one output: 101 parameters. The cost is the mean over
four initial states and 100 steps. The torque is too weak to lift the pendulum without a swing.
Both sides get the same number of gradients. Adam starts from eight draws of the initialiser, and
jaxglobal from the first of them. Each figure is the lowest cost seen.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxglobal as jg
from benchmarks import report

HIDDEN, STEPS, INTERVAL, TORQUE, RUNS = 20, 100, 0.05, 2.0, 8
RATES = 0.003, 0.01, 0.03, 0.1


def initial(key: jax.Array) -> dict[str, jax.Array]:
    first, second = jax.random.split(key)
    return {
        "w1": jax.random.normal(first, (3, HIDDEN)) / 3**0.5,
        "b1": jnp.zeros(HIDDEN),
        "w2": jax.random.normal(second, (HIDDEN,)) / HIDDEN**0.5,
        "b2": jnp.zeros(()),
    }


def cost(p: dict[str, jax.Array]) -> jax.Array:
    """The angle is 0 at the top."""

    def step(state: Any, _: None) -> tuple[Any, jax.Array]:
        angle, speed = state
        seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 8], 1)
        torque = TORQUE * jnp.tanh(jnp.tanh(seen @ p["w1"] + p["b1"][None]) @ p["w2"] + p["b2"])
        speed += INTERVAL * (15 * jnp.sin(angle) + 3 * torque)
        angle += INTERVAL * speed
        return (angle, speed), 2 * (1 - jnp.cos(angle)) + 0.01 * speed**2 + 0.001 * torque**2

    start = jnp.array([jnp.pi, 2.5, -2.0, -2.8]), jnp.array([0.0, 0.5, 0.0, -0.5])
    return jax.lax.scan(step, start, length=STEPS)[1].mean()


@jax.jit(static_argnums=2)
def adam(keys: jax.Array, rate: float, steps: int) -> jax.Array:
    optimiser = optax.adam(rate)

    def step(carry: Any, _: None) -> tuple[Any, jax.Array]:
        value, gradient = jax.value_and_grad(cost)(carry[0])
        updates, state = optimiser.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), value

    def run(key: jax.Array) -> jax.Array:
        start = initial(key)
        return jnp.nanmin(jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[1])

    return jax.vmap(run)(keys).min()


def ours(x0: Any, seed: Any, trials: int) -> jax.Array:
    return jg.minimize(cost, x0=x0, method=jg.Hybrid(seed=seed), max_trials=trials).fun


def main() -> None:
    flags = report.arguments(__doc__, gradients=4000, seeds=7, bits=32)
    found, jitted = [], jax.jit(ours, static_argnums=2)

    def rows() -> Iterator[list[Any]]:
        for seed in range(flags.seeds):
            keys = jax.random.split(jax.random.key(seed), RUNS)
            own = [each(initial(keys[0]), seed, flags.gradients) for each in (ours, jitted)]
            found.append([*own, *(adam(keys, rate, flags.gradients // RUNS) for rate in RATES)])
            yield [seed, *(f"{each:.3f}" for each in found[-1])]
        yield ["median", *(f"{each:.3f}" for each in np.median(found, 0))]

    header = ["seed", "jaxglobal", "under jit", *(f"Adam, {rate}" for rate in RATES)]
    report.table("Lowest cost", header, rows())


if __name__ == "__main__":
    main()
