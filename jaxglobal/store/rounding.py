"""Recognising a point that was asked for, when the caller tells it back rounded."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.control import for_each
from jaxglobal.base.trees import argmax, put, take
from jaxglobal.space.space import Space

_CLOSE = 1e-6  # Within this share of its range, a value is the same however it was rounded.
_COARSEST = 0.02  # The coarsest rounding that is looked for, as a share of the range.
_DECIMALS = 6  # How many decimal places are looked for, from the coarsest on.


def slack(space: Space, rows: jax.Array, decimals: bool) -> jax.Array:
    """How far rounding may have moved each entry: half of its last place, if `decimals` count."""
    span, eps = space.span()[None], jnp.finfo(rows.dtype).eps
    found = jnp.zeros_like(rows)
    if decimals:
        coarsest = jnp.floor(jnp.log10(_COARSEST * jnp.where(span > 0, span, 1)))
        units = 10 ** (coarsest[None] - np.arange(_DECIMALS, dtype=rows.dtype)[:, None, None])
        counts = rows[None] / units
        whole = abs(counts - counts.round()) <= 16 * eps * abs(counts)
        found = jnp.where(whole, units / 2, 0).max(0)
    found += _CLOSE * jnp.where(span > 0, span, abs(rows)) + 2 * eps * abs(rows)
    return jnp.where((space.columns("levels") == 0)[None], found, 0)


def restore(
    rows: jax.Array, needed: jax.Array, slack: jax.Array, known: jax.Array, in_use: jax.Array
) -> jax.Array:
    """Replace each `needed` row with the nearest `known` one, if that is within its `slack`."""
    scales = jnp.maximum(slack, jnp.finfo(rows.dtype).tiny)

    def restore_one(place: jax.Array, valid: jax.Array, restored: jax.Array) -> jax.Array:
        row, scale = take((rows, scales), place)
        distances = jnp.where(in_use, (abs(row[None] - known) / scale[None]).max(1), jnp.inf)
        nearest, distance = take((known, distances), argmax(-distances))
        return put(restored, place, nearest, valid & (distance <= 1))

    return for_each(needed & in_use.any(), restore_one, rows)
