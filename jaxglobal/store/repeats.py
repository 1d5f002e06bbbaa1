"""The points that were repeated to fill short batches, and how many copies are still out."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxglobal.base.trees import argmax, arrays, put, take

_SLOTS = 128  # Each short batch takes one at most.


@arrays
class Repeats:
    rows: jax.Array  # [slots, width]
    copies: jax.Array  # [slots]
    clock: jax.Array  # [] Counts the points added. A new one overwrites the oldest.


def empty(width: int, dtype: DTypeLike) -> Repeats:
    rows = jnp.full((_SLOTS, width), jnp.nan, dtype)
    return Repeats(rows=rows, copies=jnp.zeros(_SLOTS, jnp.int32), clock=jnp.int32(0))


def add(book: Repeats, row: jax.Array, copies: jax.Array) -> Repeats:
    same = jnp.all(book.rows == row[None], axis=1)
    known, needed = same.any(), copies > 0
    slot = jnp.where(known, argmax(same), book.clock % _SLOTS)
    total = copies + jnp.where(known, take(book.copies, slot), 0)
    rows, counts = put((book.rows, book.copies), slot, (row, total), needed)
    return Repeats(rows=rows, copies=counts, clock=book.clock + (needed & ~known))


def redeem(book: Repeats, rows: jax.Array, valid: jax.Array) -> tuple[Repeats, jax.Array]:
    """Say which of the `valid` rows are such copies, and count them as returned."""
    same = jnp.all(rows[:, None] == book.rows[None], axis=2) & valid[:, None]
    same &= jnp.cumsum(same, 0, dtype=jnp.int32) <= book.copies[None]
    left = book.copies - same.sum(0, dtype=jnp.int32)
    return Repeats(rows=book.rows, copies=left, clock=book.clock), same.any(1)
