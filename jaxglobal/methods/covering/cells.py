"""Boxes of the unit cube that come from halving, each held exactly as the integers of its centre.

A centre is an odd multiple of its box's half-width, so its lowest set bit is that half-width.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxglobal.base.trees import argmax, indices


def bits(dtype: DTypeLike) -> int:
    """The cube is 2^bits units wide, so that every centre is exact in `dtype`."""
    return int(jnp.finfo(dtype).nmant) + 1


def whole_cube(dimension: int, dtype: DTypeLike) -> jax.Array:
    return jnp.full(dimension, 2 ** (bits(dtype) - 1), f"int{8 * np.dtype(dtype).itemsize}")


def centres(cells: jax.Array, dtype: DTypeLike) -> jax.Array:
    return cells.astype(dtype) * 2.0 ** -bits(dtype)


def half_widths(cells: jax.Array, dtype: DTypeLike) -> jax.Array:
    return centres(cells & -cells, dtype)


def halve(cells: jax.Array, lengths: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The halves, [2, k, N], across the longest edge; that axis; and whether they exist."""
    axes = argmax(lengths, 1)
    steps = jnp.where(_along(cells, axes), (cells & -cells) >> 1, 0)
    return jnp.stack([cells - steps, cells + steps]), axes, (steps > 0).any(1)


def parents(cells: jax.Array, axes: jax.Array) -> jax.Array:
    """The boxes that were halved along `axes` to give these."""
    half = cells & -cells
    return jnp.where(_along(cells, axes), (cells - half) | (half << 1), cells)


def _along(cells: jax.Array, axes: jax.Array) -> jax.Array:
    return indices(cells.shape[1])[None] == axes[:, None]
