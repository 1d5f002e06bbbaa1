"""The objective as the default's curve sees it: with poor values compressed.

The curve measures heights against the steepest slope anywhere. If the objective rises steeply far
from its minima, all the good regions would look level, and be searched alike.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import arrays
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import policy
from jaxglobal.store.outcome import Trial


@arrays
class Warp:
    """Running estimates, with outliers clipped. They settle, so early values stay comparable."""

    count: jax.Array  # []
    mean: jax.Array  # []
    deviation: jax.Array  # []


def init(setup: Setup) -> Warp:
    zero = jnp.zeros((), setup.dtype)
    return Warp(count=zero, mean=zero, deviation=zero)


def apply(old: Warp, trials: Trial, valid: jax.Array) -> tuple[Trial, Warp]:
    """Learn from the `valid` trials, and make their values logarithmic above a knee."""
    values = trials.values[:, -1]
    known = valid & (trials.grade.index == trials.values.shape[1])
    count = old.count + known.sum(dtype=values.dtype)
    weights = known.astype(values.dtype) / jnp.maximum(count, 1)
    reach = jnp.where(old.deviation > 0, policy.OUTLIER * old.deviation, jnp.inf)
    clipped = jnp.clip(jnp.where(known, values, old.mean), old.mean - reach, old.mean + reach)
    mean = old.mean + (weights * (clipped - old.mean)).sum()
    deviation = old.deviation + (weights * (abs(clipped - mean) - old.deviation)).sum()
    knee = mean + (policy.KNEE + max(policy.SPARSE - trials.point.shape[1], 0)) * deviation
    compressed = knee + deviation * jnp.log1p((values - knee) / deviation)
    values = jnp.where((values > knee) & jnp.isfinite(compressed), compressed, values)
    values = jnp.concatenate([trials.values[:, :-1], values[:, None]], axis=1)
    return replace(trials, values=values), Warp(count=count, mean=mean, deviation=deviation)
