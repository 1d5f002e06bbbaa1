"""Which of the points that were handed out a point is that comes back with fewer digits."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import argmax, select, take
from jaxglobal.space.space import Space

_CLOSE = 1e-6  # Within this share of its range, a value is the same however it was rounded.
_COARSEST, _DECIMALS = 0.02, 6  # So many decimal places are looked for, from this share on.


def slack(space: Space, rows: jax.Array, decimals: bool) -> jax.Array:
    """How far rounding may have moved each entry: half of its last place, if `decimals` count."""
    span, eps = (space.upper - space.lower)[None], jnp.finfo(rows.dtype).eps
    found = jnp.zeros_like(rows)
    if decimals:
        coarsest = jnp.floor(jnp.log10(_COARSEST * jnp.where(span > 0, span, 1)))
        units = 10 ** (coarsest[None] - np.arange(_DECIMALS, dtype=rows.dtype)[:, None, None])
        counts = rows[None] / units
        found = jnp.where(abs(counts - counts.round()) <= 16 * eps * abs(counts), units / 2, 0).max(
            0
        )
    found += _CLOSE * jnp.where(span > 0, span, abs(rows)) + 2 * eps * abs(rows)
    return jnp.where((space.columns("levels") == 0)[None], found, 0)


def restore(
    rows: jax.Array, slack: jax.Array, known: jax.Array, among: jax.Array, latest: jax.Array
) -> jax.Array:
    """Each of `rows` as the nearest that it may be `among` the `known` ones, or else as it is.

    Close points round alike, so a row is first tried as the one at its place in the `latest` batch.
    """
    scale = jnp.maximum(slack, jnp.finfo(rows.dtype).tiny)
    found = (abs(rows[:, None] - known[None]) / scale[:, None]).max(2)
    found = jnp.where(among[None], found, jnp.inf)
    nearest, least = take(known, argmax(-found, 1)), found.min(1)
    if len(latest) == len(rows) > 1:
        in_order = (least > 0) & jnp.all(abs(rows - latest) <= slack, 1)
        nearest = select(in_order, latest, nearest)
    return select(least <= 1, nearest, rows)
