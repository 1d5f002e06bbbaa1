"""Basin hopping: descents from random steps away from a good minimum, the base.

It is the monotonic kind of Leary, "Global optimization on funneling landscapes", with restarts.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, arrays, indices, ordinals, select, take, tally
from jaxglobal.engine.method import Setup
from jaxglobal.space.space import reflect
from jaxglobal.store.outcome import Trial, beats

_SPARSE = 0.33  # The share of far hops that redraw a few coordinates instead of moving all,
_FEW = 3  # and how many those are at most, on average.
_SHORTEST, _LONGEST = 0.08, 0.4  # The share of the way to a far point that the others go.
_SHORT, _LONG = 0.45, 1.25  # A guided hop is so many times the minima's spacing long.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread any number of hops evenly over a range.
_ELSEWHERE = 0.05  # Nearer to the base than this, a known minimum may be the base again.
_PATIENCE = 30  # The unit of patience is a failed hop for each variable, and so many more.


@arrays
class Chain:
    """The minimum that hops start from: the record, until hops from it keep failing."""

    base: Trial  # Without its Jacobian.
    failures: jax.Array  # [] Since `base` last improved.
    patience: jax.Array  # [] It starts over after this many units of failures.
    series: jax.Array  # [] Which run of doublings `patience` is in.


def init(setup: Setup) -> Chain:
    base, one = replace(setup.blank_trial(), jacobian=None), jnp.int32(1)
    return Chain(base=base, failures=jnp.int32(0), patience=one, series=one)


def far_hop(setup: Setup, chain: Chain, far: jax.Array, key: jax.Array) -> jax.Array:
    """The base, moved part of the way to a `far` point on all axes, or all the way on a few."""
    base, dimension = chain.base.point, setup.dimension
    draws = hashing.uniform(key, (dimension + 2,), setup.dtype)
    style, size, chance = jnp.split(draws, (1, 2))
    few = chance <= jnp.maximum(chance.min(), min(_FEW / dimension, 0.5) * size)
    # A choice has no neighbours to be moved towards.
    sparse = (style < _SPARSE) | setup.space.unordered
    return base + jnp.where(sparse, few, _between(_SHORTEST, _LONGEST, size)) * (far - base)


def near_hop(
    setup: Setup,
    chain: Chain,
    spacing: jax.Array,
    scales: tuple[float, float],
    number: jax.Array,
    key: jax.Array,
) -> jax.Array:
    """A step in any direction, about the minima's `spacing` long; between `scales` if that is 0."""
    size, base = _GOLDEN * number.astype(setup.dtype), chain.base.point
    size -= jnp.floor(size)
    guided = spacing * _between(_SHORT, _LONG, size)
    length = jnp.where(spacing > 0, guided, _between(*scales, size))
    direction = hashing.uniform(key, base.shape, setup.dtype) - 0.5
    point = base + direction * (length / jnp.sqrt((direction**2).sum()))
    return jnp.where(setup.space.unordered, base, reflect(point))


def redraw(point: jax.Array, key: jax.Array) -> jax.Array:
    """The `point` with one variable drawn anew."""
    axis, place = hashing.uniform(key, (2,), point.dtype)
    return jnp.where((axis * len(point)).astype(jnp.int32) == indices(len(point)), place, point)


def swap_hop(setup: Setup, chain: Chain, number: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The base with two variables' values exchanged, and whether their bounds allow any such pair.

    Like terms of a model may have taken each other's roles, which only their bounds tell apart.
    The pairs take turns by `number`.
    """
    space = setup.space
    row, place = space.to_row(chain.base.point), indices(space.width)
    fits = (space.lower[:, None] < row[None]) & (row[None] < space.upper[:, None])
    pairs = (fits & fits.T & (place[:, None] < place[None])).ravel()
    pair = argmax(pairs & (ordinals(pairs) == number % jnp.maximum(tally(pairs), 1)))
    first, second = jnp.divmod(pair, space.width)
    source = jnp.where(place == first, second, jnp.where(place == second, first, place))
    return space.to_point(take(row, source)), pairs.any()


def landed(
    setup: Setup, chain: Chain, end: Trial, hopped: jax.Array, new: jax.Array, record: jax.Array
) -> Chain:
    """Learn from the `end` of a descent: whether it began with a hop, is new, and is the record."""
    # A lower end counts even if it is known, or a base where a descent was dropped would stay.
    elsewhere = new | (abs(end.point - chain.base.point).max() > _ELSEWHERE)
    improved = (new & record) | (hopped & elsewhere & beats(end.grade, chain.base.grade))
    restart = ~hopped & (chain.failures > chain.patience * (setup.dimension + _PATIENCE))
    # Patience goes 1, 1, 2, 1, 1, 2, 4, …, which is never much worse than the best fixed one: Luby,
    # Sinclair and Zuckerman, "Optimal speedup of Las Vegas algorithms".
    peaked = chain.series & -chain.series == chain.patience
    return Chain(
        base=select(record | improved | restart, replace(end, jacobian=None), chain.base),
        failures=jnp.where(improved | restart, 0, chain.failures + hopped),
        patience=jnp.where(restart, jnp.where(peaked, 1, 2 * chain.patience), chain.patience),
        series=chain.series + (restart & peaked),
    )


def moved(chain: Chain, trial: Trial, do: jax.Array) -> Chain:
    """Go on from a `trial` that another stage has found, if `do` and it is better than the base."""
    lower = replace(chain, base=replace(trial, jacobian=None), failures=jnp.int32(0))
    return select(do & beats(trial.grade, chain.base.grade), lower, chain)


def _between(first: float, last: float, share: jax.Array) -> jax.Array:
    """A `share` of the way from `first` to `last`, on a logarithmic scale."""
    return first * jnp.exp(math.log(last / first) * share)
