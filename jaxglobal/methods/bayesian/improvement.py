"""The gain of a trial for one objective: its expected improvement."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.base.trees import take
from jaxglobal.methods.bayesian.archive import Archive
from jaxglobal.methods.bayesian.model import Gain, GaussianProcess


def expected(model: GaussianProcess, archive: Archive) -> Gain:
    """While no modelled trial is feasible, only feasibility counts."""
    feasible = model.held & (take(archive.grades.index, model.slots) == archive.values.shape[1])
    record = jnp.where(feasible | model.promising, model.means[0], jnp.inf).min()

    def gain(mean: jax.Array, deviation: jax.Array) -> jax.Array:
        return jnp.where(feasible.any(), _log_improvement(record - mean[0], deviation[0]), 0)

    return gain


def _log_improvement(gain: jax.Array, deviation: jax.Array) -> jax.Array:
    """The logarithm of the expected improvement, continued as a line where that underflows."""
    score = gain / deviation
    near = jnp.maximum(score, -4)
    density = jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi)
    expected = density + near * lax.erfc(-near / math.sqrt(2)) / 2
    return jnp.log(deviation * expected) + 4 * (score - near)
