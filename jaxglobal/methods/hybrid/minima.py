"""The best minima that descents have found, and the bowls around them.

Where the level sets around a minimum m are copies of one shape, ∇f(x)·(x - m) / (f(x) - f(m))
depends on f(x) alone. This *degree* is 2 in any quadratic bowl, 1 in a cone, and is learnt for
other bowls from the descents that end at m. A start that has it needs no descent.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.backend import materialised
from jaxglobal.base.linalg import dot
from jaxglobal.base.trees import arrays, indices, repeat, select, take, tally
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import policy
from jaxglobal.store.outcome import FAILED, Grade, Trial, beats, best, worst

_QUADRATIC = 2.0


@arrays
class Minimum:
    point: jax.Array  # [N]
    grade: Grade
    settled: jax.Array  # [] A descent converged here. Others were given up, or stalled.
    degrees: jax.Array  # [LEVELS] Of its bowl, by the logarithm of the height above it.


@arrays
class BowlView:
    """A point's height and degree, as if it lay in the bowl of each minimum."""

    level: jax.Array  # [MINIMA] Its place in `degrees`.
    degree: jax.Array  # [MINIMA] 0 if the point is not above that minimum.


def empty(setup: Setup, size: int = policy.MINIMA) -> Minimum:
    nowhere = jnp.full(setup.dimension, 3, setup.dtype)  # Far outside the cube.
    return repeat(_minimum(nowhere, worst(setup.dtype), jnp.bool_(False)), size)


def held(minima: Minimum) -> jax.Array:
    return minima.grade.index > FAILED


def off_level(minima: Minimum, grade: Grade) -> jax.Array:
    """The minima that differ from `grade` by more than rounding, and so lie in another valley."""
    gaps = jnp.where(held(minima), abs(minima.grade.value - grade.value), 0)
    return gaps > jnp.finfo(gaps.dtype).eps ** 0.5 * gaps.max()


def squared_distances(minima: Minimum, point: jax.Array) -> jax.Array:
    apart = minima.point - point[None]
    return dot(apart, apart)


def last(minima: Minimum, among: jax.Array | None = None) -> tuple[Grade, jax.Array]:
    """The worst grade, and its place."""

    def reverse(grade: Grade) -> Grade:
        return Grade(index=2**20 - grade.index, value=-grade.value)

    among = jnp.ones_like(minima.settled) if among is None else among
    grade, place = best(reverse(minima.grade), among)
    return reverse(grade), place


def add(
    minima: Minimum, end: Trial, settled: jax.Array, same: jax.Array | float, do: jax.Array
) -> tuple[Minimum, jax.Array]:
    """Keep `end` in place of one within `same` of it, or of the worst, and say if it is new."""
    grade, twins = end.grade, squared_distances(minima, end.point) < same**2
    known = twins.any()
    wins = beats(grade, minima.grade) | (twins & settled & ~minima.settled)
    here = do & wins & (indices(len(wins)) == last(minima, twins | ~known)[1])
    here = materialised(here)
    new = repeat(_minimum(end.point, grade, settled), len(wins))
    degrees = jnp.where(known, minima.degrees, new.degrees)
    new = replace(new, degrees=degrees, settled=new.settled | (known & minima.settled))
    return select(here, new, minima), do & ~known


def remove(minima: Minimum, which: jax.Array) -> Minimum:
    index = jnp.where(which, FAILED - 1, minima.grade.index)
    return replace(minima, grade=replace(minima.grade, index=index))


def bowl_view(minima: Minimum, trial: Trial, jacobian: jax.Array) -> BowlView:
    grade = trial.grade
    rise = grade.value - minima.grade.value
    gradient = take(jacobian, grade.index - 1)
    degree = ((trial.point[None] - minima.point) * gradient[None]).sum(1) / rise
    above = (minima.grade.index == grade.index) & (rise > 0) & jnp.isfinite(degree)
    level = policy.LEVELS_AN_OCTAVE * jnp.log2(jnp.where(above, rise, 1).astype(jnp.float32))
    level -= policy.LEVELS * jnp.floor(level / policy.LEVELS)
    return BowlView(level=level, degree=jnp.where(above, degree, 0).astype(jnp.float32))


def explains(minima: Minimum, seen: BowlView) -> jax.Array:
    """Whether a point lies in the bowl of a known minimum."""
    tolerance = policy.BOWL_TOLERANCE / (4 + tally(held(minima))).astype(jnp.float32)
    misfit = jnp.minimum(
        abs(seen.degree / _QUADRATIC - 1), abs(seen.degree / _at(minima, seen) - 1)
    )
    return (misfit < tolerance).any()


def learn(minima: Minimum, seen: BowlView, targets: jax.Array) -> Minimum:
    """Update the degrees, after a descent led from a point to the minima marked in `targets`."""
    levels = indices(policy.LEVELS).astype(jnp.float32)
    apart = abs(levels[None] - jnp.floor(seen.level)[:, None])
    weight = 1 - jnp.minimum(apart, policy.LEVELS - apart) / policy.LEVELS_REACHED
    affected = (targets & (seen.degree > 0))[:, None] & (weight > 0)
    change = weight * (seen.degree[:, None] - minima.degrees)
    return replace(minima, degrees=jnp.where(affected, minima.degrees + change, minima.degrees))


def _at(minima: Minimum, seen: BowlView) -> jax.Array:
    places = policy.LEVELS * indices(len(seen.level)) + seen.level.astype(jnp.int32)
    return take(minima.degrees.ravel(), places)


def _minimum(point: jax.Array, grade: Grade, settled: jax.Array) -> Minimum:
    degrees = jnp.full(policy.LEVELS, _QUADRATIC, jnp.float32)
    return Minimum(point=point, grade=grade, settled=settled, degrees=degrees)
