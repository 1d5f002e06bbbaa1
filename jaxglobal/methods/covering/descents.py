"""Descents from the covering's trials. A lower record lets larger boxes be discarded."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base import hashing
from jaxglobal.base.control import update_each, update_if
from jaxglobal.base.trees import argmax, arrays, indices, repeat, select, take, tally
from jaxglobal.engine.method import Asked, Setup
from jaxglobal.methods.local import basin_hopping, runs
from jaxglobal.methods.local.descent import Descent
from jaxglobal.methods.local.runs import Runs
from jaxglobal.methods.local.stage import Round, Start
from jaxglobal.store.outcome import FAILED, Grade, Trial, beats, best_of

_STAGE = Descent()
_MOST_RUNS = 32
_SHARE = 8  # Descents from points that are no record get this many trials for each box.
_FIRST_STEP = 0.05  # In the unit cube.
_DIRECT = 16  # One in so many starts at the box's own trial.
_NONE, _WAITING, _PENDING = range(3)


@arrays
class DescentsState:
    runs: Runs
    rounds: Round  # [runs]
    hopped: jax.Array  # [runs] It began with a hop.
    start: Trial  # The best trial since the last descent began; a failed one if there is none.
    urgent: jax.Array  # [] It is next, whatever the allowance.
    landed: jax.Array  # [] It is the trial of a hop.
    allowance: jax.Array  # [] Trials that other descents may spend.
    turns: jax.Array  # [] How many of those were begun.
    chain: basin_hopping.Chain
    hop: jax.Array  # [N] A point between the chain's base and a box, to be tried.
    stage: jax.Array  # [] Of `hop`.

    @property
    def busy(self) -> jax.Array:
        return self.runs.progress.active.any()


@dataclasses.dataclass(frozen=True)
class Descents:
    """Every new record starts a descent.

    In many dimensions no box ever beats a local minimum, so records alone would start only one.
    With `eager`, the best recent box starts one too: from its own trial, or by basin hopping
    towards it.
    """

    setup: Setup
    eager: bool

    @property
    def concurrent(self) -> int:
        fitting = self.setup.batch_size // _STAGE.width(self.setup) * _SHARE // (_SHARE + 1)
        return min(max(fitting, 1), _MOST_RUNS) if self.eager else 1

    @property
    def tickets(self) -> int:
        """Descents use the tickets below this. The last one is the hop's."""
        return self.concurrent * _STAGE.width(self.setup) + 1

    def init(self) -> DescentsState:
        setup, blank, count = self.setup, self.setup.blank_trial(), self.concurrent
        return DescentsState(
            runs=runs.free(setup, [_STAGE.width(setup)] * count),
            rounds=repeat(runs.idle(_STAGE, setup), count),
            hopped=jnp.zeros(count, bool),
            start=blank,
            urgent=jnp.bool_(False),
            landed=jnp.bool_(False),
            allowance=jnp.int32(0),
            turns=jnp.int32(0),
            chain=basin_hopping.init(setup),
            hop=blank.point,
            stage=jnp.int32(_NONE),
        )

    def ask(self, state: DescentsState, wanted: jax.Array) -> tuple[Asked, DescentsState]:
        """Points for the first places of a batch."""
        quota, turns = state.runs.quota(wanted), indices(self.setup.batch_size)
        handed, tickets = state.runs.hand_out(quota, turns)
        points, count = runs.points_at([state.rounds], tickets), quota.sum(dtype=jnp.int32)
        valid, state = turns < count, replace(state, runs=handed)
        if self.eager:
            here = (turns == count) & (count < wanted) & (state.stage == _WAITING)
            points = select(here, state.hop[None], points)
            tickets, valid = jnp.where(here, self.tickets - 1, tickets), valid | here
            state = replace(state, stage=jnp.where(here.any(), _PENDING, state.stage))
        return Asked(points=points, tickets=tickets, valid=valid), state

    def tell(
        self,
        state: DescentsState,
        trials: Trial,
        tickets: jax.Array,
        valid: jax.Array,
        before: Grade,
        record: Grade,
        tol: jax.Array,
    ) -> DescentsState:
        """Learn from trials that took the record from `before` to `record`."""
        setup = self.setup
        own = valid & (tickets >= 0) & (tickets < self.tickets - 1)
        others = valid & ~own
        best, found = take((trials, others), best_of(trials.grade, others))
        leads = found & beats(best.grade, before) & (best.grade.index > FAILED)
        state = replace(
            state,
            runs=state.runs.collect(trials, tickets, own),
            start=select(found & beats(best.grade, state.start.grade), best, state.start),
            urgent=state.urgent | leads,
            allowance=jnp.minimum(state.allowance + _SHARE * tally(others) - tally(own), 1),
        )
        progress, rival = state.runs.progress, record
        free = valid.any() & ~progress.active.all()
        if self.eager:
            state = self._volunteer(state, trials, valid & (tickets == self.tickets - 1), free)
            rival = state.chain.base.grade

        def step(old: Round, begin: jax.Array, values: jax.Array, jacobian: Any) -> Round:
            radius, key = jnp.asarray(_FIRST_STEP, setup.dtype), jnp.uint32(0)
            start = Start(trial=state.start, radius=radius, key=key, effort=jnp.int32(0))
            old = select(begin, _STAGE.init(setup, start), old)
            tried = Trial(point=old.points, values=values, jacobian=jacobian)
            return _STAGE.advance(setup, old, tried, rival)

        launch = free & state.urgent
        begins = launch & (indices(self.concurrent) == argmax(~progress.active))
        due = begins | (progress.complete & valid.any())
        rounds = update_each(due, step, state.rounds, begins, *state.runs.results(0, len(due)))
        state = replace(
            state,
            runs=state.runs.renew(due, runs.size(rounds)),
            rounds=rounds,
            hopped=jnp.where(begins, state.landed, state.hopped),
            start=select(launch, setup.blank_trial(), state.start),
            urgent=state.urgent & ~launch,
            landed=state.landed & ~launch,
        )
        return self._conclude(state, due & rounds.done, record, tol) if self.eager else state

    def _conclude(
        self, state: DescentsState, ended: jax.Array, record: Grade, tol: jax.Array
    ) -> DescentsState:
        """Tell the chain of the best descent that has `ended`. It is new if it gains `tol`."""
        ends, base = state.rounds.best, state.chain.base.grade
        lowest = jax.vmap(_STAGE.lowest)(state.rounds)
        end, low, hopped = take((ends, lowest, state.hopped), best_of(ends.grade, ended))
        new = beats(end.grade, replace(base, value=base.value - tol))
        chain = basin_hopping.landed(self.setup, state.chain, end, hopped, new, ~beats(record, low))
        return replace(state, chain=select(ended.any(), chain, state.chain))

    def _volunteer(
        self, state: DescentsState, trials: Trial, hopped: jax.Array, free: jax.Array
    ) -> DescentsState:
        """Find a start that is no record, when a run is `free` and the boxes had their share."""
        tried = take(trials, argmax(hopped))
        usable = hopped.any() & ~state.urgent & (tried.grade.index > FAILED)
        state = replace(
            state,
            start=select(usable, tried, state.start),
            urgent=state.urgent | usable,
            landed=state.landed | usable,
            stage=jnp.where(hopped.any(), _NONE, state.stage),
        )
        due = free & ~state.urgent & (state.allowance > 0) & (state.start.grade.index > FAILED)
        due &= state.stage == _NONE
        direct = state.turns % _DIRECT == 0

        def hop(_: jax.Array) -> jax.Array:
            key = hashing.mix(self.setup.ranks.own, state.turns)
            return basin_hopping.far_hop(self.setup, state.chain, state.start.point, key)

        return replace(
            state,
            start=select(due & ~direct, self.setup.blank_trial(), state.start),
            urgent=state.urgent | (due & direct),
            turns=state.turns + due,
            hop=update_if(due & ~direct, hop, state.hop),
            stage=jnp.where(due & ~direct, _WAITING, state.stage),
        )
