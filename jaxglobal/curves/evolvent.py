"""The evolvent: a Hilbert curve through the 2^(N·density) cells of the unit cube, and back.

Each N-bit digit of a cell's number picks one of 2^N subcubes in Gray-code order. The curve inside
is the same one, turned (a rotation of the axes) and mirrored (an entry corner), as in Butz,
"Alternative algorithm for Hilbert's space-filling curve". Digits are vectors of bits, lowest
first, so N has no limit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxglobal.backend import staging, sums_before
from jaxglobal.base.trees import indices
from jaxglobal.curves import positions


def max_density(dtype: DTypeLike) -> int:
    """The finest grid whose cell centres `dtype` holds exactly."""
    return int(jnp.finfo(dtype).nmant)


def evolvent(position: jax.Array, dimension: int, density: int, dtype: DTypeLike) -> jax.Array:
    """The centre of the cell at `position`."""
    digits = positions.to_bits(position, dimension * density).reshape(density, dimension)[:, ::-1]
    gray = digits ^ jnp.pad(digits[:, 1:], ((0, 0), (0, 1)))
    entries, turns = jax.vmap(_subcube)(gray, digits[:, 0])
    # A level's frame depends only on the digits above it, so all levels are done at once.
    rotations = jax.lax.rem(1 + sums_before(turns), jnp.int32(dimension))
    both = jax.vmap(_rotate)(gray + 2 * entries.astype(jnp.int32), rotations)
    halves = ((both ^ sums_before(both >> 1)) & 1).astype(dtype)
    return (halves * _sides(density, dtype)[:, None]).sum(0) + 0.5 ** (density + 1)


def preimage(point: jax.Array, density: int) -> jax.Array:
    """The position of the cell that holds `point`: the exact inverse of `evolvent`."""
    dimension = len(point)
    cells = jnp.floor(cell_centre(point, density)[None] / _sides(density, point.dtype)[:, None])
    halves = cells != 2 * jnp.floor(cells / 2)

    def descend(frame: tuple[jax.Array, jax.Array], half: jax.Array) -> tuple[tuple, jax.Array]:
        mirror, rotation = frame
        gray = _rotate(half ^ mirror, dimension - rotation)
        entry, turn = _subcube(gray, (gray.sum(dtype=jnp.int32) & 1).astype(bool))
        turned = jax.lax.rem(rotation + turn, jnp.int32(dimension))
        return (mirror ^ _rotate(entry, rotation), turned), gray

    _, gray = staging.scan(descend, (jnp.zeros(dimension, bool), jnp.int32(1)), halves)
    bits = gray[:, ::-1].T.astype(jnp.int32)
    return positions.from_bits(((bits + sums_before(bits)) & 1).T.ravel())


def cell_centre(point: jax.Array, density: int) -> jax.Array:
    """The centre of the cell that holds `point`."""
    cells = 2.0**density
    return (jnp.clip(jnp.floor(point * cells), 0, cells - 1) + 0.5) / cells


def _sides(density: int, dtype: DTypeLike) -> np.ndarray:
    return (0.5 ** np.arange(1, density + 1)).astype(dtype)


def _subcube(gray: jax.Array, odd: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The corner where the curve enters the subcube with this Gray code, and how far it turns."""
    axes = indices(len(gray))
    direction = jnp.where(gray, axes + 1, len(gray)).min()
    direction = jnp.where(direction == len(gray), 0, direction)
    return gray ^ (axes == 0) ^ (~odd & (axes == direction)), direction + 1


def _rotate(bits: jax.Array, by: jax.Array) -> jax.Array:
    """Move each bit `by` places up, cyclically, for 0 <= by <= N."""
    source = indices(len(bits)) - by
    return bits.at[source].get(mode="promise_in_bounds")
