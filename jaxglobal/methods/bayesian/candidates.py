"""The search of a model's merit, by rounds of random candidates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxglobal.backend import staging
from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, indices, take, tally
from jaxglobal.methods.bayesian import geometry
from jaxglobal.space.space import Space

_CANDIDATES, _ROUNDS = 64, 6


def best(
    space: Space,
    merit: Callable[[jax.Array], jax.Array],
    centre: jax.Array,
    extent: jax.Array,
    box: tuple[jax.Array, jax.Array],
    trials: jax.Array,
    held: jax.Array,
    key: jax.Array,
) -> jax.Array:
    """The candidate of the greatest `merit` in the `box`.

    The first round covers the box, the second surrounds `centre`, and the others close in on the
    best so far. Each takes steps of many sizes, from `extent` down. Half of the steps are parallel
    to a line between two of the `held` `trials`, which come first, and so follow a slanted valley.
    """
    dtype, shape, (low, high) = space.dtype, (_CANDIDATES, space.dimension), box
    ladder = jnp.linspace(0, 1, _CANDIDATES, dtype=dtype)[:, None]
    slanted = (indices(_CANDIDATES) % 2 == 0)[:, None] & ~space.unordered[None]

    def search(number: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        leader, score = carry
        keys = hashing.mix(key, 3 * number + indices(3))
        origins = jnp.broadcast_to(jnp.where(number < 2, centre, leader), shape)
        stride = jnp.where(number < 2, 1.5, 0.6 ** (number - 2).astype(dtype))
        near = geometry.scatter(space, origins, extent[None] * stride * 0.03**ladder, keys[0])
        picks = hashing.uniform(keys[1], (2, _CANDIDATES), dtype) * tally(held)
        ends = take(trials, picks.astype(jnp.int32))
        near = jnp.where(slanted, origins + (ends[0] - ends[1]) * stride * 0.1**ladder, near)
        anywhere = low[None] + (high - low)[None] * hashing.uniform(keys[2], shape, dtype)
        points = jnp.where(number == 0, anywhere, jnp.clip(near, low[None], high[None]))
        points = geometry.snap(space, points)
        scores = merit(points)
        found, top = take((points, scores), argmax(scores))
        better = (top > score) | (number == 0)
        return jnp.where(better, found, leader), jnp.where(better, top, score)

    start = centre, jnp.asarray(-jnp.inf, dtype)
    return staging.fori_loop(jnp.int32(0), jnp.int32(_ROUNDS), search, start)[0]
