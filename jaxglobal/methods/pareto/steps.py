"""Local steps from the leader of one weight, guided by the leaders of the weights near it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, indices, take
from jaxglobal.engine.method import Setup
from jaxglobal.space.space import reflect

_SHORTEST = 3e-3  # Random steps have lengths from this to 1, evenly on a logarithmic scale.
_SHORTEST_HOP = 0.03  # Those of hops run from this to 1/2.


def weight_in_turn(number: jax.Array, weights: int) -> jax.Array:
    """The weights take turns in a golden-ratio order, which spreads any number of them evenly."""
    turn = (number.astype(jnp.uint32) * np.uint32(0x9E3779B9) >> 8).astype(jnp.float32) / 2**24
    return (turn * weights).astype(jnp.int32)


def between(
    setup: Setup, leaders: jax.Array, neighbours: np.ndarray, weight: jax.Array, key: jax.Array
) -> jax.Array:
    """A point about half-way from the leader of this `weight` to the next one that is elsewhere."""
    base = take(leaders, weight)
    gaps = take(leaders, take(neighbours, weight)) - base[None]
    lengths = abs(gaps).max(1)
    gap = take(gaps, argmax(lengths > _SHORTEST * lengths.max()))
    share = (1 + hashing.uniform(key, (), setup.dtype)) / 3
    return base + jnp.where(setup.space.unordered, 0, share * gap)


def hop(setup: Setup, leaders: jax.Array, weight: jax.Array, key: jax.Array) -> jax.Array:
    """The leader of this `weight`, moved along one axis far enough to reach another basin."""
    axis, side, length = hashing.uniform(key, (3,), setup.dtype)
    along = indices(setup.dimension) == (axis * setup.dimension).astype(jnp.int32)
    distance = jnp.where(side < 0.5, -0.5, 0.5) * (2 * _SHORTEST_HOP) ** length
    return reflect(take(leaders, weight) + along * distance)


def step(
    setup: Setup, leaders: jax.Array, neighbours: np.ndarray, weight: jax.Array, key: jax.Array
) -> jax.Array:
    """A random point near the leader of this `weight`."""
    dimension, dtype = setup.dimension, setup.dtype
    kind, rank, along, length, axis = hashing.uniform(hashing.mix(key, 0), (5,), dtype)
    noise = hashing.normal(hashing.mix(key, 1), (dimension,), dtype)
    chance, fresh = hashing.uniform(hashing.mix(key, 2), (2, dimension), dtype)
    place = (neighbours.shape[1] + 1.0) ** rank - 1  # Near ones most often.
    base = take(leaders, weight)
    gap = take(leaders, take(take(neighbours, weight), place.astype(jnp.int32))) - base
    distance = jnp.sqrt(jnp.mean(gap**2))
    one_axis = indices(dimension) == (axis * dimension).astype(jnp.int32)
    radius = _SHORTEST**length

    # The line through two leaders follows the front, and fills it in or extends it.
    on_the_line = base + (2 * along - 1) * gap
    crossed = base + jnp.where(chance < 0.5, gap, 0) + 0.1 * distance * noise * one_axis
    along_an_axis = base + radius * noise * one_axis
    anywhere = base + 0.3 * radius * noise
    point = jnp.where(kind < 0.3, on_the_line, crossed)
    point = jnp.where((kind >= 0.45) | (distance == 0), along_an_axis, point)
    point = jnp.where(kind >= 0.85, anywhere, point)
    if (unordered := setup.space.unordered).any():  # Between two choices lies nothing.
        chosen = jnp.where(one_axis & (kind >= 0.45), fresh, base + (chance < 0.25) * gap)
        point = jnp.where(unordered, chosen, point)
    return jnp.clip(point, 0, 1)
