"""What passes between copies of a search that each have a pool of their own (§4)."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import indices
from jaxglobal.engine.method import Setup
from jaxglobal.methods.covering import pool
from jaxglobal.methods.covering.pooled import PARCEL, Pooled, PooledState

Parcel = tuple[Any, jax.Array]
"""[PARCEL] boxes and their scores, which are -inf in the unused places."""


def give(method: Pooled, setup: Setup, state: PooledState) -> tuple[Parcel, PooledState]:
    """Give away every second box at the head of the queue, so both sides have good ones."""
    scores, slots, boxes = pool.peek(state.pool, 2 * PARCEL, state.pool.count > 0)
    scores, slots, boxes = jax.tree.map(lambda a: a[1::2], (scores, slots, boxes))
    most = jnp.maximum(len(state.pool.free) - method.reserved(setup, state), 1)
    valid = (scores > -jnp.inf) & (indices(PARCEL) < most)
    table = pool.withdraw(state.pool, slots, valid)
    table = pool.release(table, slots, valid)
    state = method.tidy(setup, replace(state, pool=table))
    return (boxes, jnp.where(valid, scores, -jnp.inf)), state


def receive(method: Pooled, setup: Setup, state: PooledState, parcel: Parcel) -> PooledState:
    """Put a parcel into an empty pool."""
    return method.tidy(setup, replace(state, pool=pool.add(state.pool, *parcel)))


def outline(method: Pooled, setup: Setup, state: PooledState) -> PooledState:
    """A small stand-in for `state`, with the same status and report."""
    table = state.pool
    boxes = jax.tree.map(lambda a: a[:1], table.boxes)
    table = replace(
        table,
        boxes=replace(boxes, bound=jnp.full_like(boxes.bound, jnp.inf)),
        queues=replace(table.queues, levels=()),
        free=table.free[:1],
        floor=method.lowest(setup, state),
    )
    return replace(state, pool=table)
