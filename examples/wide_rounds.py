"""Calibrate a costly simulation in wide rounds: many trials at once, as one `vmap`.

Walkers drift in a tilted, rippled potential. We recover its four parameters from their mean
position over time. Usage: python wide_rounds.py [NUMBER OF WALKERS], such as 100000 on a GPU.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp

import jaxglobal as jg

BOUNDS = {"depth": (0, 2), "pitch": (1, 12), "spring": (0, 2), "tilt": (-2, 2)}
TRUTH = {"depth": 0.6, "pitch": 7.0, "spring": 0.8, "tilt": 0.9}


def simulate(p: dict[str, Any], starts: jax.Array) -> jax.Array:
    """The walkers' mean position and mean square at 20 times."""

    def step(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        x += 0.05 * (p["tilt"] - p["spring"] * x - p["depth"] * jnp.sin(p["pitch"] * x))
        return x, jnp.stack([x.mean(), (x * x).mean()])

    return jax.lax.scan(step, starts, length=20)[1]


def observe(walkers: int) -> tuple[jax.Array, jax.Array]:
    starts = 0.4 * jax.random.normal(jax.random.key(0), (walkers,))
    return starts, simulate(TRUTH, starts)


def misfit(p: dict[str, Any], starts: jax.Array, seen: jax.Array) -> jax.Array:
    return ((simulate(p, starts) - seen) ** 2).mean()


def calibrate(data: tuple[jax.Array, jax.Array], **options: Any) -> jg.Result:
    return jg.minimize(misfit, BOUNDS, args=data, **options)


if __name__ == "__main__":
    data = observe(int(sys.argv[1]) if sys.argv[1:] else 64)
    result = calibrate(data, batch_size=128, max_trials=128 * 150, target=1e-11)
    print(f"{result.nit} rounds of {result.batch_size} trials:", jax.tree.map(float, result.x))
    assert all(abs(result.x[name] - value) < 0.05 for name, value in TRUTH.items())
