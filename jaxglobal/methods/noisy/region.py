"""One local search under noise: a Gaussian that follows a quadratic fitted to the trials in it.

It narrows along a direction only while the curvature there stands out from the noise, so it never
relies on a difference that is mostly noise, and more trials let it narrow further. That idea is
from Coulom, "CLOP: confident local optimization for noisy black-box parameter tuning".
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.base.linalg import eigen, whitener
from jaxglobal.base.trees import argmax, arrays, indices, put, take
from jaxglobal.methods.bayesian.surrogate import product
from jaxglobal.space.space import Space
from jaxglobal.store.outcome import FAILED, Grade

FULL_MODEL = 12  # With more variables, the quadratic has no mixed terms.
_WIDEST = 0.25  # Standard deviations along an axis of the cube,
_NARROWEST = 0.45  # and at least so many steps of a discrete variable.
_SIGNIFICANT = 3.0  # The curvature at which the width holds, in its standard errors.
_WINDOW = 2.0  # A trial has half weight at so many times a sample's mean squared distance.
_GAIN = 0.15  # On the logarithm of the curvature over that.
_PACE = 0.2  # The largest change of a width's logarithm in one generation.


@arrays
class Region:
    centre: jax.Array  # [N]
    factor: jax.Array  # [N, N] A sample is centre + factor @ z, with z standard normal.
    inverse: jax.Array  # [N, N] Of the factor.
    answer: jax.Array  # [N] The centre, or a feasible trial near it if it may be infeasible.


def around(point: jax.Array, radius: jax.Array) -> Region:
    identity = jnp.eye(len(point), dtype=point.dtype)
    factor, inverse = identity * radius[None], identity / radius[None]
    return Region(centre=point, factor=factor, inverse=inverse, answer=point)


def narrowest(space: Space) -> jax.Array:
    """The least standard deviation on each axis, so that a discrete variable still varies."""
    return _NARROWEST * space.grain()


def terms(dimension: int) -> int:
    """The number of the quadratic's coefficients."""
    return 1 + dimension + len(_pairs(dimension)[0])


def moved(
    space: Space, region: Region, points: jax.Array, grades: Grade, feasible: int, pace: jax.Array
) -> Region:
    """The region after a look at the trials. A `pace` of 1 suits the smallest generation."""
    n, known = space.dimension, grades.index >= FAILED
    z = product(points - region.centre[None], region.inverse.T)
    distances = jnp.minimum((z**2).sum(1) / (_WINDOW * (n + 1)), 1e3)
    weights = jnp.where(known & (distances < 4), 1 / (1 + distances ** (3 + n / 2)), 0)
    z = jnp.where(weights[:, None] > 0, z, 0)
    ranks = ranked(grades, weights)[0]
    median = take(grades.value, argmax(jnp.where(weights > 0, -abs(ranks - 0.5), -1)))
    good = grades.index == feasible
    # Ranks withstand outliers and order infeasible trials; values keep a quadratic exact.
    slope, curvature, error = _fit(z, weights, ranks, grades.value - median, good)

    # On a face of the cube that the slope pushes against, it acts as a curvature.
    push = product(slope, region.inverse)
    held = ((region.centre <= 0) & (push > 0)) | ((region.centre >= 1) & (push < 0))
    push, lengths = jnp.where(held, push, 0), jnp.sqrt((region.factor**2).sum(1))
    slope -= product(push, region.factor)
    curvature += product(region.factor.T * (abs(push) / lengths)[None], region.factor)

    if n <= FULL_MODEL:
        curvature, axes = eigen(curvature)
    else:
        curvature, axes = jnp.diagonal(curvature), jnp.eye(n, dtype=z.dtype)
    slope = product(slope, axes)
    # Newton's step, damped where the curvature is unsure, and at most one deviation on each axis.
    step = -slope / jnp.maximum(jnp.maximum(curvature, 0) + 2 * error, abs(slope))
    factor = product(region.factor, axes)
    centre = region.centre + product(factor, step)
    # It returns to the cube along the Gaussian's own axes, so as to stay in a narrow valley.
    excess = centre - jnp.where(held, region.centre, jnp.clip(centre, 0, 1))
    centre -= product(factor, product(excess / lengths**2, factor))
    centre = jnp.where(held, region.centre, jnp.clip(centre, 0, 1))

    # A width holds or grows while the centre is on its way.
    evidence = jnp.maximum(curvature / (_SIGNIFICANT * error), 1e-3)
    change = jnp.clip(-_GAIN * jnp.log(evidence), -_PACE, _PACE / 5)
    change += _PACE * jnp.maximum(step**2 - 0.4, 0)
    scales = jnp.exp(jnp.minimum(pace, 4) * change)
    least = 16 * jnp.finfo(z.dtype).eps / jnp.sqrt((factor**2).sum(0))
    scales = jnp.maximum(jnp.minimum(scales, _WIDEST / abs(factor).max(0)), least)
    factor, inverse = factor * scales[None], product(axes.T, region.inverse) / scales[:, None]
    lengths = jnp.sqrt((factor**2).sum(1))
    scales = jnp.maximum(1, narrowest(space) / lengths)
    factor, inverse = factor * scales[:, None], inverse / scales[None]

    nearest = argmax(jnp.where(good, -distances, -jnp.inf))
    doubtful = (known & ~good & (distances < 1)).any() & good.any()
    answer = jnp.where(doubtful, take(points, nearest), centre)
    return Region(centre=centre, factor=factor, inverse=inverse, answer=answer)


def _pairs(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.triu_indices(dimension) if dimension <= FULL_MODEL else np.diag_indices(dimension)
    return pairs[0].astype(np.int32), pairs[1].astype(np.int32)


def ranked(grades: Grade, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each trial, the share of the weight that is better; and the trials' order."""
    turn = indices(len(weights))
    index, value, order = lax.sort((-grades.index, grades.value, turn), num_keys=3)
    weights = take(weights, order) / jnp.maximum(weights.sum(), 1e-6)
    through = jnp.cumsum(weights)
    # Equal values share a rank.
    tied = (turn > 0) & (index == take(index, turn - 1)) & (value == take(value, turn - 1))
    first = lax.cummax(jnp.where(tied, 0, turn))
    ends = (turn == len(turn) - 1) | ~take(tied, turn + 1)
    last = lax.cummin(jnp.where(ends, turn, len(turn)), reverse=True)
    ranks = (take(through - weights, first) + take(through, last)) / 2
    return put(ranks, order, ranks), order


def _fit(
    z: jax.Array, weights: jax.Array, ranks: jax.Array, values: jax.Array, good: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The slope, the Hessian and a curvature's standard error, from the target that fits best."""
    n, (left, right) = z.shape[1], _pairs(z.shape[1])
    halves = np.where(left == right, 0.5, 1).astype(z.dtype)
    mixed = (take(z.T, left) * take(z.T, right) - (left == right)[:, None]) * halves[:, None]
    features = jnp.concatenate([jnp.ones((1, len(z)), z.dtype), z.T, mixed])
    total = jnp.maximum(weights.sum(), 1e-6)

    values = jnp.where(good & (weights > 0), values, 0)
    values /= jnp.maximum(abs(values).max(), jnp.finfo(z.dtype).tiny)
    targets = jnp.stack([ranks, -jnp.log(1.02 - ranks), values])
    targets -= product(targets, weights)[:, None] / total
    targets /= jnp.sqrt(product(targets**2, weights)[:, None] / total + 1e-30)

    weighted, identity = features * weights[None], np.eye(len(features), dtype=z.dtype)
    gram = product(weighted, features.T)
    ridge = 0.05 + 1e-5 * total
    root = whitener((gram + ridge * identity) / total, len(features))
    inverse = product(root.T, root) / total
    coefficients = product(product(targets, weighted.T), inverse)
    squares = product((targets - product(coefficients, features)) ** 2, weights)
    # The term in the numerator is a prior: without spare trials, a perfect fit means nothing.
    spare = jnp.maximum(total - (inverse * gram).sum(), 0)
    variances = (squares + 0.5 / (1 + spare)) / (spare + 0.5)
    usable = jnp.where(good, 0, weights).sum() < 1e-3 * total
    chosen = argmax(jnp.where((indices(3) < 2) | usable, -variances, -jnp.inf))
    coefficients, variance = take((coefficients, variances), chosen)

    places = np.zeros((n, n), np.int32)
    places[left, right] = places[right, left] = 1 + n + np.arange(len(left))
    hessian = jnp.where(places > 0, take(coefficients, places), 0)
    error = jnp.sqrt(variance * jnp.diagonal(inverse)[1 + n :].mean() * math.sqrt(2))
    return coefficients[1 : 1 + n], hessian, error
