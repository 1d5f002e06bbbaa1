"""What passes between copies of a covering that each have a pool of their own (§4)."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import indices, repeat
from jaxglobal.methods.covering import pool
from jaxglobal.methods.covering.cycle import CoveringState, Cycle
from jaxglobal.methods.covering.method import PARCEL
from jaxglobal.methods.covering.pool import Box
from jaxglobal.store.outcome import Trial

Parcel = tuple[Box, jax.Array]
"""[PARCEL] boxes and their scores, which are -inf in the unused places."""


def adopt(cycle: Cycle, state: CoveringState, record: Trial, covered: jax.Array) -> CoveringState:
    """Take in the best record of all copies, and whether they have `covered` the box together."""
    state = cycle.observe(state, repeat(record, 1), (record.grade.index > 0)[None])
    state = cycle.tidy(state)
    return state if cycle.certifying else cycle.rise(state, covered)


def give(cycle: Cycle, state: CoveringState) -> tuple[Parcel, CoveringState]:
    """Part with every second one of the first boxes in line, so that both sides have good ones."""
    scores, slots, boxes = pool.peek(state.pool, 2 * PARCEL, state.pool.count > 0)
    scores, slots, boxes = jax.tree.map(lambda a: a[1::2], (scores, slots, boxes))
    # The receiver must keep room to follow one box to the bottom.
    most = jnp.maximum(len(state.pool.free) - cycle.depth(state), 1)
    valid = (scores > -jnp.inf) & (indices(PARCEL) < most)
    table = pool.withdraw(state.pool, slots, valid)
    table = pool.discard(table, slots, jnp.full_like(boxes.bound, jnp.inf), valid)
    state = cycle.tidy(replace(state, pool=table))
    return (boxes, jnp.where(valid, scores, -jnp.inf)), state


def receive(cycle: Cycle, state: CoveringState, parcel: Parcel) -> CoveringState:
    """Put a parcel into an empty pool."""
    return cycle.tidy(replace(state, pool=pool.add(state.pool, *parcel)))


def outline(state: CoveringState) -> CoveringState:
    """A small stand-in for `state`, with the same status and report."""
    table = state.pool
    boxes = jax.tree.map(lambda a: a[:1], table.boxes)
    boxes = replace(boxes, bound=table.boxes.bound.min(keepdims=True))
    return replace(
        state,
        pool=replace(
            table, boxes=boxes, lines=replace(table.lines, levels=()), free=table.free[:1]
        ),
    )


def unite(own: CoveringState, outlines: CoveringState) -> CoveringState:
    """The outline of the whole search, from one copy's and the stack of all copies'."""
    tables = outlines.pool
    table = replace(
        own.pool,
        boxes=replace(own.pool.boxes, bound=tables.boxes.bound.min(0)),
        used=tables.count.sum(dtype=jnp.int32),
        spare=jnp.int32(0),
        floor=tables.floor.min(),
    )
    return replace(
        own,
        pool=table,
        slope=outlines.slope.max(),
        clock=outlines.clock.sum(dtype=jnp.int32),
        void=outlines.void.any(),
        full=outlines.full.any(),
    )
