"""The latest points asked for, so that a caller can tell them back by value, in any order."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxglobal.backend import top
from jaxglobal.base.trees import arrays, ordinals, put, take, tally
from jaxglobal.store.matching import match


@arrays
class Tickets:
    rows: jax.Array  # [slots, width]
    points: jax.Array  # [slots, N]
    tickets: jax.Array  # [slots]
    issued: jax.Array  # [slots] When each was asked for; -1 if the slot is free.
    clock: jax.Array  # []


def empty(slots: int, width: int, dimension: int, dtype: DTypeLike) -> Tickets:
    return Tickets(
        rows=jnp.zeros((slots, width), dtype),
        points=jnp.zeros((slots, dimension), dtype),
        tickets=jnp.zeros(slots, jnp.int32),
        issued=jnp.full(slots, -1, jnp.int32),
        clock=jnp.int32(0),
    )


def issue(
    book: Tickets, rows: jax.Array, points: jax.Array, tickets: jax.Array, valid: jax.Array
) -> Tickets:
    """Store a batch in free slots, or else over the oldest points."""
    _, slots = top(-book.issued.astype(jnp.float32), len(valid))
    old = book.rows, book.points, book.tickets, book.issued
    new = rows, points, tickets, book.clock
    rows, points, tickets, issued = put(old, take(slots, ordinals(valid)), new, valid)
    clock = book.clock + tally(valid)
    return Tickets(rows=rows, points=points, tickets=tickets, issued=issued, clock=clock)


def find(book: Tickets, rows: jax.Array, valid: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The slots of the `valid` rows, and which of them have one.

    A point that was asked for twice, as when x0 is also the method's choice, has two slots.
    """
    return match(book.rows, book.issued >= 0, rows, valid)[:2]


def redeem(
    book: Tickets, slots: jax.Array, found: jax.Array
) -> tuple[Tickets, jax.Array, jax.Array]:
    """Free the slots that were `found`, and return their points and tickets."""
    freed = replace(book, issued=put(book.issued, slots, -1, found))
    return freed, *take((book.points, book.tickets), slots)
