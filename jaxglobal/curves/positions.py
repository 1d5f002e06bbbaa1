"""Positions on a curve: unsigned integers of any length, as uint32 words, highest first.

A curve of 2^bits cells is measured in half cells. Cell c has its centre at 2c + 1, and the curve
runs from 0 to 2^(bits + 1), so its ends are never a cell. Lengths come from exact differences,
which is why float32 loses nothing however long the curve is.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxglobal.backend import fold
from jaxglobal.base.trees import indices, take


def word_count(bits: int) -> int:
    return -(-(bits + 2) // 32)


def from_int(number: int, bits: int) -> np.ndarray:
    return np.frombuffer(number.to_bytes(4 * word_count(bits)), ">u4").astype(np.uint32)


def from_bits(cell: jax.Array) -> jax.Array:
    """The centre of the cell whose number has these bits, highest first."""
    padding = 32 * word_count(len(cell)) - len(cell) - 1
    words = jnp.pad(cell, (padding, 1)).reshape(-1, 32).astype(jnp.uint32)
    shifts = np.arange(31, -1, -1, dtype=np.uint32)
    return _centre((words << shifts[None]).sum(1, dtype=jnp.uint32))


def to_bits(position: jax.Array, bits: int) -> jax.Array:
    """The bits, highest first, of the number of the cell at `position`."""
    shifts = np.arange(31, -1, -1, dtype=np.uint32)
    return ((position[:, None] >> shifts[None]) & 1).astype(bool).ravel()[-bits - 1 : -1]


def digits(position: jax.Array) -> jax.Array:
    """All its bits as int32, lowest first."""
    shifts = np.arange(32, dtype=np.uint32)
    return ((position[::-1, None] >> shifts[None]) & 1).astype(jnp.int32).ravel()


def less(a: jax.Array, b: jax.Array) -> jax.Array:
    return (fold(jnp.minimum, _verdicts(a < b, a == b)) & 1) == 1


def length(a: jax.Array, b: jax.Array, bits: int, dimension: int, dtype: DTypeLike) -> jax.Array:
    """Δ: the N-th root of the share of the curve from `a` up to `b`."""
    size, top, _ = _distance(a, b, dtype)
    exponent = (32 * (len(a) - 1 - top) - (bits + 1)).astype(dtype)
    return jnp.exp((jnp.log(size) + exponent * math.log(2)) / dimension)


def has_room(length: jax.Array, bits: int, dimension: int) -> jax.Array:
    """Whether a cell's centre lies strictly inside an interval of this Δ: over two half cells."""
    return length > 2 ** ((math.log2(2.5) - bits - 1) / dimension)


def between(a: jax.Array, b: jax.Array, fraction: jax.Array) -> jax.Array:
    """The cell `fraction` of the way from `a` to `b`, strictly inside if there is room."""
    size, top, weights = _distance(a, b, fraction.dtype)
    offset = size * jnp.clip(fraction, 2.0**-20, 1 - 2.0**-20)
    offset = jnp.where(top == len(a) - 1, jnp.clip(offset, 1, size - 2), offset)
    scaled = jnp.floor(jnp.where(weights > 0, offset / weights, 0))
    words = (scaled - jnp.floor(scaled * 2.0**-32) * 2.0**32).astype(jnp.uint32)
    total = a + words
    return _centre(total + _carries(total < a, total == np.uint32(2**32 - 1)))


def _centre(position: jax.Array) -> jax.Array:
    return position | np.array([0] * (len(position) - 1) + [1], np.uint32)


def _subtract(a: jax.Array, b: jax.Array) -> jax.Array:
    return a - b - _carries(a < b, a == b)


def _verdicts(generates: jax.Array, propagates: jax.Array) -> jax.Array:
    """Keys whose minimum is odd if the highest word that does not propagate generates."""
    count = len(generates)
    return jnp.where(propagates, 2 * count, 2 * indices(count) + generates)


def _carries(generates: jax.Array, propagates: jax.Array) -> jax.Array:
    """The carry into each word, by look-ahead."""
    count = len(generates)
    if count <= 2:
        return jnp.pad(generates[1:], (0, 1)).astype(jnp.uint32)
    below = np.arange(count)[None] > np.arange(count)[:, None]
    keys = jnp.where(below, _verdicts(generates, propagates)[None], 2 * count)
    return (fold(jnp.minimum, keys) & 1).astype(jnp.uint32)


def _distance(a: jax.Array, b: jax.Array, dtype: DTypeLike) -> tuple[jax.Array, ...]:
    """b - a in units of its highest non-zero word, that word's place, and each word's weight."""
    if len(a) == 1:
        return (b - a).reshape(()).astype(dtype), jnp.int32(0), jnp.ones(1, dtype)
    words = _subtract(b, a)
    places = indices(len(words))
    top = fold(jnp.minimum, jnp.where(words > 0, places, len(words) - 1))
    weights = take(jnp.array([0, 1, 2.0**-32, 2.0**-64, 0], dtype), places - top + 1)
    return fold(jnp.add, words.astype(dtype) * weights), top, weights
