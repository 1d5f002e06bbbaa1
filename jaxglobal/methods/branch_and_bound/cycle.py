"""The main cycle: take the first boxes in the queue, bound them, and discard or halve each."""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxglobal.base.control import compute_if
from jaxglobal.base.trees import argmax, arrays, indices, ordinals, select, take, tally
from jaxglobal.intervals import arithmetic
from jaxglobal.intervals.arithmetic import Interval
from jaxglobal.methods.branch_and_bound import bounding
from jaxglobal.methods.branch_and_bound.model import Axes, IntervalModel
from jaxglobal.methods.covering import pool
from jaxglobal.methods.covering.minorant import settled
from jaxglobal.methods.covering.pooled import PooledState

_PATIENCE = 6  # Halvings of each side, after which a box with no bound is judged by its centre.


@arrays
class PooledBox:
    lower: jax.Array  # [L] In the user's units.
    upper: jax.Array  # [L]
    multipliers: jax.Array  # [m]
    part: jax.Array  # []
    level: jax.Array  # [] The number of its ancestors.
    bound: jax.Array  # [] Infinite in a free slot.

    def by_part(self, bounds: jax.Array, parts: int) -> jax.Array:
        """[P, k]: each of `bounds` in the row of its box's part, and infinity in the others."""
        return jnp.where(self.part[None] == indices(parts)[:, None], bounds[None], jnp.inf)


@arrays
class Incumbent:
    """The best centre of any box, for each part. Together they make the next trial."""

    x: jax.Array  # [P, L]
    value: jax.Array  # [P] No less than the part's value there.
    untried: jax.Array  # []

    def improved(self, x: jax.Array, value: jax.Array, record: ArrayLike) -> "Incumbent":
        better = value < jnp.minimum(self.value, record)
        x, value = select(better, (x, value), (self.x, self.value))
        return Incumbent(x=x, value=value, untried=self.untried | better.any())


@arrays
class ProofState(PooledState):
    incumbent: Incumbent


@dataclasses.dataclass(frozen=True)
class ProofCycle:
    model: IntervalModel
    tol: jax.Array
    width: int  # K: the boxes of one round.

    def roots(self) -> tuple[PooledBox, jax.Array]:
        """Each part's whole domain, and its middle."""
        model, parts = self.model, indices(self.model.parts)
        axes, dtype = model.axes(parts), model.setup.dtype
        boxes = PooledBox(
            lower=axes.domain.lo.T,
            upper=axes.domain.hi.T,
            multipliers=jnp.zeros((model.parts, model.limits), dtype),
            part=parts,
            level=jnp.zeros_like(parts),
            bound=jnp.full(model.parts, -jnp.inf, dtype),
        )
        return boxes, axes.middle(axes.domain).T

    def record(self, state: ProofState) -> jax.Array:
        """[P] What the trials say of each part's minimum: nothing, if there are several."""
        return (
            state.best[None] if self.model.parts == 1 else jnp.full_like(state.pool.floor, jnp.inf)
        )

    def cutoffs(self, state: ProofState) -> jax.Array:
        """[P] Values that are attained. Under constraints only a trial can show that."""
        record = self.record(state)
        return record if self.model.limits else jnp.minimum(record, state.incumbent.value)

    def lower_bound(self, state: ProofState, lowest: jax.Array) -> jax.Array:
        """From the `lowest` bound of each part's boxes. What was cut off lay above its cutoff."""
        lowest = jnp.minimum(lowest, self.cutoffs(state))
        bound = arithmetic.total(arithmetic.point(lowest), (0,)).lo
        return jnp.minimum(jnp.where((lowest == jnp.inf).any(), jnp.inf, bound), state.best)

    def depth(self, state: ProofState) -> int:
        """The room that is kept for following one box to the bottom."""
        return min(self.model.most_halvings, len(state.pool.free) // 2)

    def next_point(self, state: ProofState) -> jax.Array:
        """[P, L] The incumbent. If that was tried, a part moves to the middle of the next box."""
        _, _, box = pool.peek(state.pool, 1, state.pool.count > 0)
        middle = self.model.axes(box.part).middle(Interval(box.lower.T, box.upper.T)).T
        moved = (indices(self.model.parts) == box.part) & ~state.incumbent.untried
        return select(moved, middle, state.incumbent.x)

    def round(self, state: ProofState, going: jax.Array) -> ProofState:
        model, table = self.model, state.pool
        scores, slots, boxes = pool.peek(table, self.width, going)
        vacant = compute_if(going, lambda: pool.vacancies(table, self.width))
        valid = scores > -jnp.inf
        # When room is short only the deepest box goes on, so that the pool never overflows.
        valid &= (ordinals(valid) < table.room - self.depth(state)) | (
            indices(self.width) == argmax(scores)
        )

        axes, sides = model.axes(boxes.part), Interval(boxes.lower.T, boxes.upper.T)
        cutoff = model.of(self.cutoffs(state), boxes.part)
        given = model, axes, sides, boxes.part, boxes.multipliers.T, cutoff, going
        verdict = compute_if(going, lambda: bounding.examine(*given))
        values = boxes.by_part(jnp.where(valid, verdict.value, jnp.inf), model.parts)
        best = take(verdict.centre.T, argmax(-values, 1)), values.min(1)
        state = replace(state, incumbent=state.incumbent.improved(*best, self.record(state)))

        bound, cutoff = (
            jnp.maximum(boxes.bound, verdict.bound),
            model.of(self.cutoffs(state), boxes.part),
        )
        # Half of the tolerance is kept for the rounding of a sum of parts.
        tol = self.tol if model.parts == 1 else self.tol / (2 * model.parts)
        kept = (
            valid & ~settled(bound, cutoff, tol) & ~verdict.final & (axes.extent(sides) > 0).any(0)
        )
        halves, divided = _halves(axes, verdict.box, verdict.axis)
        wanted = kept & divided
        split = wanted & (ordinals(wanted) < table.room)
        kept &= split | ~wanted

        children = replace(
            boxes, multipliers=verdict.multipliers.T, level=boxes.level + 1, bound=bound
        )
        children = [replace(children, lower=half.lo.T, upper=half.hi.T) for half in halves]
        # Boxes along a pole never get a bound, and must not keep the others waiting for ever.
        hopeless = (bound == -jnp.inf) & (boxes.level > _PATIENCE * model.dimension)
        judged = jnp.where(hopeless, verdict.value, bound)
        # The parts take turns by their gaps, since their values have nothing in common.
        scores = -judged if model.parts == 1 else jnp.where(judged < cutoff, cutoff - judged, 0)
        crowded = table.room <= min(self.depth(state) * self.width, len(table.free) // 2)
        scores = pool.deepest_first(crowded, boxes.level, pool.best_first(scores))
        table = pool.store(
            table,
            jnp.concatenate([slots, take(vacant, ordinals(split))]),
            jax.tree.map(lambda *both: jnp.concatenate(both), *children),
            jnp.tile(jnp.where(kept, scores, -jnp.inf), 2),
            jnp.concatenate([valid, split]),
            tally(split),
        )
        # The slots freed last are filled first. In a fixed order, some queues would empty.
        order = lax.rem(indices(self.width) + state.clock // 3, jnp.int32(self.width))
        freed, gone = take((slots, valid & ~kept), order)
        table = pool.release(table, freed, gone)
        proved = boxes.by_part(jnp.where(valid & ~kept, bound, jnp.inf), model.parts).min(1)
        return replace(
            state,
            pool=replace(table, floor=jnp.minimum(table.floor, proved)),
            clock=state.clock + jnp.minimum(tally(valid), 2**31 - 1 - state.clock),
            full=state.full | jnp.any(wanted & ~split),
        )


def _halves(axes: Axes, box: Interval, axis: jax.Array) -> tuple[list[Interval], jax.Array]:
    """Two halves, and whether they exist. If not, the first is the whole box."""
    along = (indices(len(box.lo))[:, None] == axis[None]) & (axes.extent(box) > 0)
    middle = axes.middle(box)
    first = Interval(box.lo, jnp.where(along, middle, box.hi))
    second = Interval(jnp.where(along, middle + axes.integer, box.lo), box.hi)
    return [first, second], along.any(0)
