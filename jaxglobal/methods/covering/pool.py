"""The boxes that are not covered yet, in a table of fixed size.

A box waits untried, with its parent's bound. While it is being tried it keeps its slot, so the
table and `floor` together always account for the whole cube.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base.control import plan, rarely
from jaxglobal.base.trees import (
    NOWHERE,
    arrays,
    indices,
    ordinals,
    put,
    repeat,
    take,
    tally,
    transplant,
)
from jaxglobal.methods.covering.minorant import settled
from jaxglobal.store import ranking
from jaxglobal.store.ranking import Ranking

_SWEPT_AT_ONCE = 256


@arrays
class Box:
    cell: jax.Array  # [N]
    axis: jax.Array  # [] Along which its parent was halved.
    bound: jax.Array  # [] Proved; infinite in a free slot.
    hope: jax.Array  # [] What it is judged by: `bound`, or a guess where a value was missing.
    parent: jax.Array  # [m + 1] The values at its parent's trial.


@arrays
class Pool:
    boxes: Box  # [size]
    ranking: Ranking  # Of the boxes that wait; -inf for the others.
    free: jax.Array  # [size] A stack of slots that were used before.
    spare: jax.Array  # [] Its height.
    used: jax.Array  # [] Slots from here on were never used.
    pending: jax.Array  # [] Boxes being tried.
    floor: jax.Array  # [] The lowest bound of any box that was discarded.

    @property
    def count(self) -> jax.Array:
        return self.used - self.spare

    @property
    def room(self) -> jax.Array:
        return len(self.free) - self.count

    @property
    def lowest(self) -> jax.Array:
        """A lower bound on the whole cube. It reads the whole table."""
        return jnp.minimum(self.floor, self.boxes.bound.min())


def start(box: Box, size: int, batch_size: int, filled: bool) -> Pool:
    """A pool that holds `box` if `filled`, and nothing else."""

    def first(value: Any, column: jax.Array) -> jax.Array:
        # XLA would carry out a `put` into a constant table while it compiles, which is slow.
        return jnp.where((indices(len(column)) == 0) & filled, value, column)

    nothing = jnp.full_like(box.bound, jnp.inf)
    return Pool(
        boxes=replace(repeat(box, size), bound=first(box.bound, repeat(nothing, size))),
        ranking=tuple(first(0, level) for level in ranking.empty(size, batch_size)),
        free=jnp.zeros(size, jnp.int32),
        spare=jnp.int32(0),
        used=jnp.int32(filled),
        pending=jnp.int32(0),
        floor=nothing,
    )


def grow(pool: Pool, fresh: Pool) -> Pool:
    scores = pool.ranking[0]
    ranks = ranking.update(fresh.ranking, indices(len(scores)), scores)
    moved = transplant(replace(pool, ranking=()), replace(fresh, ranking=()))
    return replace(moved, ranking=ranks)


def peek(pool: Pool, count: int, needed: jax.Array) -> tuple[jax.Array, jax.Array, Box]:
    """The scores, slots and boxes of the first `count` in line; scores are -inf past the last."""

    def read() -> tuple[jax.Array, jax.Array, Box]:
        scores, slots = ranking.best(pool.ranking, count)
        return scores, slots, take(pool.boxes, slots)

    scores, slots, boxes = plan(needed, read)
    return jnp.where(needed, scores, -jnp.inf), slots, boxes


def check_out(pool: Pool, slots: jax.Array, valid: jax.Array) -> Pool:
    """Take boxes out of the line while they are tried."""
    ranks = _rank(pool, slots, jnp.full(len(slots), -jnp.inf), valid)
    return replace(pool, ranking=ranks, pending=pool.pending + tally(valid))


def vacancies(pool: Pool, count: int) -> jax.Array:
    """The next `count` free slots, of which the first `pool.room` exist."""
    turns = indices(count)
    stacked = take(pool.free, pool.spare - 1 - turns)
    return jnp.where(turns < pool.spare, stacked, pool.used + turns - pool.spare)


def store(
    pool: Pool, slots: jax.Array, boxes: Box, scores: jax.Array, valid: jax.Array, new: jax.Array
) -> Pool:
    """Put boxes in line. The first `new` vacancies are among their slots."""
    reused = jnp.minimum(new, pool.spare)
    return replace(
        pool,
        boxes=put(pool.boxes, slots, boxes, valid),
        ranking=_rank(pool, slots, scores, valid),
        spare=pool.spare - reused,
        used=pool.used + new - reused,
    )


def add(pool: Pool, boxes: Box, scores: jax.Array) -> Pool:
    """Put the boxes whose scores are not -inf in line. There must be room."""
    valid = scores > -jnp.inf
    slots = plan(valid, lambda: take(vacancies(pool, len(valid)), ordinals(valid)))
    return store(pool, slots, boxes, scores, valid, tally(valid))


def discard(pool: Pool, slots: jax.Array, bounds: jax.Array, valid: jax.Array) -> Pool:
    """Free slots that are out of the line, and remember what was proved of their boxes."""
    return replace(
        pool,
        boxes=replace(pool.boxes, bound=put(pool.boxes.bound, slots, jnp.inf, valid)),
        free=put(pool.free, pool.spare + ordinals(valid), slots, valid),
        spare=pool.spare + tally(valid),
        floor=jnp.minimum(pool.floor, jnp.where(valid, bounds, jnp.inf).min()),
    )


def sweep(pool: Pool, record: jax.Array, tol: jax.Array, needed: jax.Array) -> Pool:
    """Discard every waiting box that `record` settles, if `needed`."""
    return rarely(_sweep, needed, pool, (record, tol, needed))


def _sweep(pool: Pool, inputs: Any) -> Pool:
    record, tol, needed = inputs
    length = min(_SWEPT_AT_ONCE, 1 << (len(pool.free) - 1).bit_length())

    def block(carry: tuple[jax.Array, Pool]) -> tuple[jax.Array, Pool]:
        first, pool = carry
        slots = first + indices(length)
        columns = pool.ranking[0], pool.boxes.hope, pool.boxes.bound
        scores, hopes, bounds = plan(first < pool.used, lambda: take(columns, slots))
        waiting = (slots < pool.used) & (scores > -jnp.inf)
        gone = waiting & settled(hopes, record, tol)
        scores = jnp.where(waiting & ~gone, scores, -jnp.inf)
        pool = replace(pool, ranking=ranking.update_block(pool.ranking, first, scores))
        return first + length, discard(pool, slots, bounds, gone)

    end = jnp.where(needed, pool.used, 0)
    return jax.lax.while_loop(lambda carry: carry[0] < end, block, (jnp.int32(0), pool))[1]


def _rank(pool: Pool, slots: jax.Array, scores: jax.Array, valid: jax.Array) -> Ranking:
    return ranking.update(pool.ranking, jnp.where(valid, slots, NOWHERE), scores)
