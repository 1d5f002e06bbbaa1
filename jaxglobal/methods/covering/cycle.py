"""The steps of a covering's main cycle (§3): keep the record, discard boxes or halve them."""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.control import compute_if
from jaxglobal.base.trees import arrays, ordinals, repeat, take, tally
from jaxglobal.engine.method import Setup
from jaxglobal.methods.covering import cells, pool
from jaxglobal.methods.covering.minorant import Constants, settled
from jaxglobal.methods.covering.pooled import PooledState, new_record
from jaxglobal.store.outcome import FAILED, Trial


@arrays
class Cell:
    cell: jax.Array  # [N]
    axis: jax.Array  # [] Along which its parent was halved.
    bound: jax.Array  # [] Proved; infinite in a free slot.
    estimate: jax.Array  # [] What it is judged by: `bound`, or a guess where a value was missing.
    parent: jax.Array  # [m + 1] The values at its parent's trial.


@arrays
class CoveringState(PooledState):
    worst: jax.Array  # [] The highest objective seen, which stands in for a missing one.
    guess: jax.Array  # [] L, when none is given.
    slope: jax.Array  # [] The steepest slope that refutes a constant; 0 if none does.
    void: jax.Array  # [] A trial failed.


@dataclasses.dataclass(frozen=True)
class CoveringCycle:
    setup: Setup
    given: Constants
    order: str
    certifying: bool  # The constants are the user's, and not a guess.

    def observe(self, state: CoveringState, trials: Trial, valid: jax.Array) -> CoveringState:
        """Update the record, and check the constants between it and the trials."""
        grades, objective = trials.grade, trials.values[:, -1]
        record = new_record(state, trials, valid)
        against = record.point[None], record.values[None]
        state = self.confront(state, trials, *against, valid)
        state = self.confront(state, repeat(state.record, 1), *against, valid.any()[None])
        highest = jnp.where(valid & jnp.isfinite(objective), objective, -jnp.inf).max()
        return replace(
            state,
            record=record,
            worst=jnp.maximum(state.worst, highest),
            void=state.void | jnp.any(valid & (grades.index == FAILED)),
        )

    def tidy(self, state: CoveringState) -> CoveringState:
        """Discard the boxes that the record has settled, once one of them heads the queue."""
        score, _, box = pool.peek(state.pool, 1, state.pool.count > 0)
        tol = self.given.tol
        needed = (score > -jnp.inf) & settled(box.estimate, state.best, tol)
        return replace(state, pool=pool.sweep(state.pool, state.best, tol, needed[0]))

    def rise(self, state: CoveringState, covered: jax.Array) -> CoveringState:
        """If the guess has `covered` the box, start again with twice the guess (§5)."""
        mine = covered & self.setup.ranks.first
        score = jnp.where(mine, jnp.zeros(1, jnp.float32), -jnp.inf)
        table = pool.add(state.pool, repeat(cube(self.setup), 1), score)
        return replace(state, pool=table, guess=jnp.where(covered, 2 * state.guess, state.guess))

    def depth(self, state: CoveringState) -> jax.Array:
        """How many halvings can lie between the whole box and one that is surely discarded."""
        if len(state.pool.free) > self.setup.capacity:  # This pool cannot fill up.
            return jnp.int32(0)
        given = self.given
        halvings = jnp.ceil(jnp.log2(given.lipschitz[-1] * given.widths / given.tol))
        finest = cells.bits(self.setup.dtype)
        # A constraint's boundary may have to be followed however small the objective's fall is.
        halvings = jnp.clip(halvings, finest if self.setup.constraints else 0, finest)
        return halvings.sum().astype(jnp.int32)

    def confront(
        self,
        state: CoveringState,
        trials: Trial,
        points: jax.Array,
        values: jax.Array,
        valid: jax.Array,
    ) -> CoveringState:
        """Note any slope from the trials to `points` that refutes a constant."""
        if not self.certifying:
            return state
        slopes = self.given.excess(trials, points, values)
        return replace(state, slope=jnp.maximum(state.slope, jnp.where(valid, slopes, 0).max()))

    def points(self, state: CoveringState, boxes: Cell) -> jax.Array:
        """Where to try boxes: at their centres, unless nothing is being proved.

        Then a scattered point does as well, no covering repeats the trials of the one before, and
        descents do not start on a symmetry of the objective that they could never leave.
        """
        centres = cells.centres(boxes.cell, self.setup.dtype)
        if self.certifying:
            return centres
        key = hashing.mix(hashing.mix(self.setup.ranks.own, state.clock), state.pool.pending)
        offsets = 2 * hashing.uniform(key, centres.shape, self.setup.dtype) - 1
        return centres + offsets * cells.half_widths(boxes.cell, self.setup.dtype)

    def branch(
        self, state: CoveringState, trials: Trial, slots: jax.Array, valid: jax.Array
    ) -> CoveringState:
        """Discard or halve the boxes that were tried: steps 2 to 4 of the main cycle."""
        given, table, dtype = self.given, state.pool, self.setup.dtype
        boxes, vacant = compute_if(
            valid, lambda: (take(table.boxes, slots), pool.vacancies(table, len(slots)))
        )
        parents = cells.centres(cells.parents(boxes.cell, boxes.axis), dtype)
        state = self.confront(state, trials, parents, boxes.parent, valid)

        halves = cells.half_widths(boxes.cell, dtype)
        least, coarse = given.least(trials, halves)
        infeasible = (least[:, :-1] > 0).any(1)
        own = least[:, -1]
        bound = jnp.where(infeasible, jnp.inf, jnp.fmax(boxes.bound, own))
        # Without a value there is no new bound, but the search must go on, and must end.
        stand_in = jnp.where(jnp.isfinite(boxes.parent[:, -1]), boxes.parent[:, -1], state.worst)
        stand_in = jnp.where(jnp.isfinite(stand_in), stand_in, 0)
        stand_in -= given.drop(given.distances(halves))[:, -1]
        estimate = jnp.where(jnp.isnan(own), stand_in, own)
        estimate = (
            jnp.maximum(estimate, bound)
            if self.certifying
            else jnp.where(infeasible, bound, estimate)
        )

        halved, axes, divisible = cells.halve(boxes.cell, given.lengths(halves))
        # Around an infeasible centre, it is the constraints' bounds that halving raises.
        divisible &= coarse | (trials.grade.index < self.setup.outputs)
        wanted = valid & ~settled(estimate, state.best, given.tol) & divisible
        split = wanted & (ordinals(wanted) < table.room)
        children = Cell(
            cell=boxes.cell, axis=axes, bound=bound, estimate=estimate, parent=trials.values
        )
        children = replace(repeat(children, 2), cell=halved)
        children = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), children)
        table = pool.store(
            replace(table, pending=table.pending - tally(valid)),
            jnp.concatenate([slots, take(vacant, ordinals(split))]),
            children,
            jnp.tile(jnp.where(split, self._scores(state, estimate, halves, valid), -jnp.inf), 2),
            jnp.concatenate([valid, split]),
            tally(split),
        )
        return replace(
            state,
            pool=pool.discard(table, slots, bound, valid & ~split),
            clock=state.clock + tally(valid),
            full=state.full | jnp.any(wanted & ~split),
        )

    def _scores(
        self, state: CoveringState, estimate: jax.Array, halves: jax.Array, valid: jax.Array
    ) -> jax.Array:
        """The place in the queue of the halves of some boxes; higher is sooner."""
        if self.order == "best":
            scores = pool.best_first(-estimate)
        else:
            # Consecutive floats, since float32 cannot count past 2^24.
            stamps = state.clock + ordinals(valid) + np.int32(2**23)
            scores = jax.lax.bitcast_convert_type(stamps, jnp.float32)
            scores = scores if self.order == "last" else -scores
        size = len(state.pool.free)
        if size > self.setup.capacity:
            return scores
        depth = self.depth(state)
        roomy = jnp.minimum(depth.astype(jnp.float32) * self.setup.batch_size, size / 2)
        crowded = state.pool.room - state.pool.pending <= jnp.maximum(roomy, depth + len(estimate))
        return pool.deepest_first(crowded, jnp.round(-jnp.log2(halves).sum(1)), scores)


def cube(setup: Setup) -> Cell:
    unknown = jnp.asarray(-jnp.inf, setup.dtype)
    return Cell(
        cell=cells.whole_cube(setup.dimension, setup.dtype),
        axis=jnp.int32(-1),
        bound=unknown,
        estimate=unknown,
        parent=jnp.full(setup.outputs, jnp.nan, setup.dtype),
    )
