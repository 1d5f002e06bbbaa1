"""Piyavskii's characteristic in place of Strongin's: split where the lower bound is lowest."""

import jax
import jax.numpy as jnp

import jaxglobal as jg
from jaxglobal.extend import Subinterval


def piyavskii(interval: Subinterval, reliability: jax.Array) -> jax.Array:
    """How far below the record a function with slopes up to r μ could fall, in units of μ."""
    return (reliability * interval.length - interval.low - interval.high) / 2


def objective(x: jax.Array) -> jax.Array:
    return jnp.sin(x[0]) + jnp.sin(10 * x[0] / 3)


if __name__ == "__main__":
    method = jg.GlobalSearch(1.5, accuracy=1e-4, characteristic=piyavskii)
    print(jg.minimize(objective, [(2.7, 7.5)], method=method))  # The minimum is at 5.146.
