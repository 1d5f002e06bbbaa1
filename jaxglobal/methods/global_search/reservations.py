"""The tickets of the latest reserved points, so that their results need no second look-up."""

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import argmax, arrays, ordinals, put, take, tally
from jaxglobal.engine.method import Setup

_BATCHES = 2  # Of each rank: the one that it is trying, and the one whose results have just come.
_MOST = 256  # Every result is compared with all of them. An older one is simply looked up.


@arrays
class Reservations:
    points: jax.Array  # [size, N]
    tickets: jax.Array  # [size]
    count: jax.Array  # [] The newest overwrite the oldest.


def init(setup: Setup) -> Reservations | None:
    """Only asynchronous ranks reserve often enough to gain by it."""
    if setup.synchronous or setup.ranks.count == 1:
        return None
    size = min(_BATCHES * setup.batch_size * setup.ranks.count, _MOST)
    return Reservations(
        points=jnp.full((size, setup.dimension), jnp.nan, setup.dtype),
        tickets=jnp.zeros(size, jnp.int32),
        count=jnp.int32(0),
    )


def add(old: Reservations, points: jax.Array, tickets: jax.Array, valid: jax.Array) -> Reservations:
    size, turn = len(old.tickets), ordinals(valid)
    slots, valid = jax.lax.rem(old.count + turn, jnp.int32(size)), valid & (turn < size)
    points, tickets = put((old.points, old.tickets), slots, (points, tickets), valid)
    return Reservations(points=points, tickets=tickets, count=old.count + tally(valid))


def redeem(reserved: Reservations, points: jax.Array, tickets: jax.Array) -> jax.Array:
    """`tickets`, with a reserved point's own in place of a negative one."""
    same = jnp.all(points[:, None] == reserved.points[None], axis=2)
    return jnp.where((tickets < 0) & same.any(1), take(reserved.tickets, argmax(same, 1)), tickets)
