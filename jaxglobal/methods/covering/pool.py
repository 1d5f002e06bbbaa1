"""The boxes that are not covered yet, in a table of fixed size.

A box waits untried, with its parent's bound. While it is being tried it keeps its slot, so the
table and `floor` together always account for the whole cube.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.backend import staging
from jaxglobal.base.control import compute_if, loop, skip_idle_problems
from jaxglobal.base.trees import (
    arrays,
    indices,
    ordinals,
    put,
    take,
    tally,
    transplant,
)
from jaxglobal.methods.covering.minorant import settled
from jaxglobal.methods.covering.queues import Queues, new_queues

_READ_AT_ONCE = 256  # Slots, by a loop over the whole table.
_DEEP = 1e30  # Scores above this belong to boxes that are taken depth-first.


@arrays
class Pool:
    boxes: Any  # [size] A record with a `bound`, which is infinite in a free slot.
    queues: Queues
    free: jax.Array  # [size] A stack of slots that were used before.
    spare: jax.Array  # [] Its height.
    used: jax.Array  # [] Slots from here on were never used.
    pending: jax.Array  # [] Boxes being tried.
    floor: jax.Array  # [...] The lowest bound of any box that was discarded, or of each kind.

    @property
    def count(self) -> jax.Array:
        return self.used - self.spare

    @property
    def room(self) -> jax.Array:
        return len(self.free) - self.count


def start(boxes: Any, size: int, queues: int, at_once: int, filled: Any) -> Pool:
    """A pool that holds the first `boxes` if `filled`, and nothing else.

    Its boxes wait in so many `queues`, and are read at most `at_once`.
    """
    count = len(boxes.bound)
    used = jnp.where(filled, jnp.int32(count), 0)
    table = jax.tree.map(lambda a: jnp.pad(a, [(0, size - count)] + [(0, 0)] * (a.ndim - 1)), boxes)
    return Pool(
        boxes=replace(table, bound=jnp.where(indices(size) < used, table.bound, jnp.inf)),
        queues=new_queues(size, queues, at_once, used, _DEEP),
        free=jnp.zeros(size, jnp.int32),
        spare=jnp.int32(0),
        used=used,
        pending=jnp.int32(0),
        floor=jnp.asarray(jnp.inf, boxes.bound.dtype),
    )


def lowest(pool: Pool, bounds: Callable[[Any], jax.Array]) -> jax.Array:
    """The least of the floor and of `bounds(boxes)`, [..., k]: a bound on the whole domain."""
    length, end = min(_READ_AT_ONCE, len(pool.free)), jnp.minimum(pool.used, len(pool.free))

    def block(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        first, least = carry
        boxes = take(pool.boxes, first + indices(length))
        return first + length, jnp.minimum(least, bounds(boxes).min(-1))

    return loop(lambda carry: carry[0] < end, block, (jnp.int32(0), pool.floor))[1]


def grow(pool: Pool, fresh: Pool) -> Pool:
    slots = indices(len(pool.free))
    queues = fresh.queues.set(slots, pool.queues.scores(slots), jnp.ones(len(slots), bool))
    return transplant(replace(pool, queues=queues), fresh)


def peek(pool: Pool, count: int, needed: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
    """The scores, slots and boxes of the next `count` in the queue; a missing one scores -inf."""

    def read() -> tuple[jax.Array, jax.Array, Any]:
        scores, slots = pool.queues.first(count)
        return scores, slots, take(pool.boxes, slots)

    scores, slots, boxes = compute_if(needed, read)
    return jnp.where(needed, scores, -jnp.inf), slots, boxes


def best_first(merits: jax.Array) -> jax.Array:
    """Scores that put the highest merit first."""
    return jnp.clip(merits, -_DEEP, _DEEP).astype(jnp.float32)


def deepest_first(crowded: jax.Array, levels: jax.Array, scores: jax.Array) -> jax.Array:
    """Scores ahead of all others, if the pool is `crowded`: going depth-first needs least room."""
    return jnp.where(crowded, _DEEP * (2 + levels.astype(jnp.float32)), scores)


def withdraw(pool: Pool, slots: jax.Array, valid: jax.Array) -> Pool:
    """Take boxes out of the queue."""
    return replace(pool, queues=pool.queues.set(slots, jnp.full(len(slots), -jnp.inf), valid))


def vacancies(pool: Pool, count: int) -> jax.Array:
    """The next `count` free slots, of which the first `pool.room` exist."""
    turns = indices(count)
    stacked = take(pool.free, pool.spare - 1 - turns)
    return jnp.where(turns < pool.spare, stacked, pool.used + turns - pool.spare)


def store(
    pool: Pool, slots: jax.Array, boxes: Any, scores: jax.Array, valid: jax.Array, new: jax.Array
) -> Pool:
    """Write boxes and their places in the queue. Their slots include the `new` vacancies."""
    reused = jnp.minimum(new, pool.spare)
    return replace(
        pool,
        boxes=put(pool.boxes, slots, boxes, valid),
        queues=pool.queues.set(slots, scores, valid),
        spare=pool.spare - reused,
        used=pool.used + new - reused,
    )


def add(pool: Pool, boxes: Any, scores: jax.Array) -> Pool:
    """Put the boxes whose scores are not -inf in the queue. There must be room."""
    valid = scores > -jnp.inf
    slots = compute_if(valid, lambda: take(vacancies(pool, len(valid)), ordinals(valid)))
    return store(pool, slots, boxes, scores, valid, tally(valid))


def release(pool: Pool, slots: jax.Array, valid: jax.Array) -> Pool:
    """Free slots that are out of the queue."""
    return replace(
        pool,
        boxes=replace(pool.boxes, bound=put(pool.boxes.bound, slots, jnp.inf, valid)),
        free=put(pool.free, pool.spare + ordinals(valid), slots, valid),
        spare=pool.spare + tally(valid),
    )


def discard(pool: Pool, slots: jax.Array, bounds: jax.Array, valid: jax.Array) -> Pool:
    """Release slots, and remember what was proved of their boxes."""
    floor = jnp.minimum(pool.floor, jnp.where(valid, bounds, jnp.inf).min())
    return replace(release(pool, slots, valid), floor=floor)


def sweep(pool: Pool, record: jax.Array, tol: jax.Array, needed: jax.Array) -> Pool:
    """Discard every waiting box that `record` settles, if `needed`."""
    return skip_idle_problems(_sweep, needed, pool, (record, tol, needed))


def _sweep(pool: Pool, inputs: Any) -> Pool:
    record, tol, needed = inputs
    length = min(_READ_AT_ONCE, len(pool.free))

    def block(carry: tuple[jax.Array, Pool]) -> tuple[jax.Array, Pool]:
        first, pool = carry
        slots = first + indices(length)

        def read() -> tuple[jax.Array, jax.Array]:
            estimates, bounds = take((pool.boxes.estimate, pool.boxes.bound), slots)
            waiting = (slots < pool.used) & (pool.queues.scores(slots) > -jnp.inf)
            return waiting & settled(estimates, record, tol), bounds

        gone, bounds = compute_if(first < pool.used, read)
        return first + length, discard(withdraw(pool, slots, gone), slots, bounds, gone)

    end = jnp.where(needed, pool.used, 0)
    return staging.while_loop(lambda carry: carry[0] < end, block, (jnp.int32(0), pool))[1]
