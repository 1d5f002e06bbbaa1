"""The local-search scheduler: which runs hand out points, and which begin or end."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.control import update_each, update_if
from jaxglobal.base.trees import argmax, indices, options, repeat, select, static, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import allocation, descents, minima, phases, plans, policy, starts
from jaxglobal.methods.hybrid.allocation import (
    ACCOUNTS,
    DESCENT,
    EVOLUTION,
    HOPPING,
    POLISHING,
    RECOMBINATION,
    SEPARABLE,
    Allocation,
)
from jaxglobal.methods.hybrid.descents import WatchedDescent
from jaxglobal.methods.hybrid.schedule import DescentResults, RecordRun, SchedulerState
from jaxglobal.methods.hybrid.starts import EMPTY, FINISH, FRESH, HOP, SEEN
from jaxglobal.methods.local import basin_hopping, runs, widening
from jaxglobal.methods.local.recombination import Recombination, start_from
from jaxglobal.methods.local.stage import BaseStage, Round
from jaxglobal.store.outcome import FAILED, Trial, beats

# The account that pays for each kind of start, and for its descent too.
_PAYING_ACCOUNTS = np.array([-1, -1, -1, HOPPING, HOPPING, POLISHING, -1, HOPPING], np.int32)


@options
class Scheduler:
    key: Any  # []
    descent: BaseStage | None
    record_stages: dict[int, BaseStage]
    concurrent: int = static()  # How many descents may run side by side; 0 if there are none.
    budget: Any  # [] Or None, if there is no recombination.
    hopping: bool = static()
    eager: bool = static()  # The separable stage runs first, whatever its allowance.

    def init(self, setup: Setup) -> SchedulerState:
        stages = [self.descent] * self.concurrent + list(self.record_stages.values())
        widths = [stage.width(setup) for stage in stages if stage]
        no, zero = jnp.bool_(False), jnp.int32(0)
        idle = descents.idle(self.descent, setup) if self.descent else None
        return SchedulerState(
            runs=runs.free(setup, widths) if widths else None,
            descents=repeat(idle, self.concurrent),
            record_runs={
                which: RecordRun(
                    round=runs.idle(stage, setup),
                    leading=no,
                    launched=zero,
                    failures=zero,
                )
                for which, stage in self.record_stages.items()
            },
            queue=starts.empty(setup),
            results=DescentResults(
                minima=minima.empty(setup),
                chain=basin_hopping.init(setup),
                allocation=allocation.init(setup),
                unpolished=no,
            ),
            record=setup.blank_trial(),
            trials=zero,
            unrefined=zero + EMPTY,
            phase=None if self.budget is None else zero + phases.MIXED,
        )

    def quota(self, schedule: SchedulerState, slots: jax.Array) -> jax.Array:
        """How many of `slots` each run gets, while its stage's allowance lasts."""
        assert schedule.runs
        allowance = take(schedule.results.allocation.allowance, self._accounts)
        return schedule.runs.quota(slots, allowance > 0)

    def charge(
        self,
        setup: Setup,
        schedule: SchedulerState,
        quota: jax.Array,
        start: jax.Array,
        total: jax.Array,
    ) -> Allocation:
        """Pay for the `quota`, and for a `start` of that kind, out of a batch of `total` points."""
        accounts = np.array(ACCOUNTS, np.int32)
        own = accounts[None] == self._accounts[:, None]
        payers: Any = own
        if schedule.descents:
            starters = take(
                _PAYING_ACCOUNTS, jnp.pad(schedule.descents.kind, (0, len(self.record_stages)))
            )
            payers = own | (accounts[None] == starters[:, None])
        spent = (payers * quota[:, None]).sum(0, dtype=jnp.int32)
        spent += accounts == take(_PAYING_ACCOUNTS, start)
        leading = _joined([each.leading & ~each.round.done for each in schedule.stages])
        leading = (own & leading[:, None]).any(0)
        separable = schedule.record_runs.get(SEPARABLE)
        if separable and self.eager:
            leading |= (accounts == SEPARABLE) & (separable.launched == 0)
        separability: Any = 1
        if separable and not plans.follows_the_hops(setup):
            separability = 1 / (1 + separable.failures)
        signs = allocation.Signs(
            used=own.any(0) | ((accounts == HOPPING) & self.hopping),
            leading=leading,
            separability=separability,
            favoured=None if self.budget is None else accounts == phases.favoured(schedule),
            record=schedule.record.grade.value,
        )
        return allocation.settle(setup, schedule.results.allocation, signs, spent, total)

    def points(self, schedule: SchedulerState, tickets: jax.Array) -> jax.Array:
        return runs.points_at(self._rounds(schedule), tickets)

    def proceed(self, setup: Setup, schedule: SchedulerState, live: jax.Array) -> SchedulerState:
        """Advance every run whose round is complete, and launch what is due."""
        assert schedule.runs
        complete, due = live & schedule.runs.progress.complete, []
        if self.descent:
            schedule, stepped = self._descend(setup, schedule, complete[: self.concurrent], live)
            schedule = self._conclude(setup, schedule, live)
            due.append(stepped)
        for run, which in enumerate(self.record_stages, self.concurrent):
            schedule, stepped = self._follow(setup, schedule, which, run, complete[run], live)
            due.append(stepped)
        assert schedule.runs
        sizes = _joined([runs.size(each) for each in self._rounds(schedule)])
        return replace(schedule, runs=schedule.runs.renew(_joined(due), sizes))

    @property
    def _accounts(self) -> np.ndarray:
        """Of each run."""
        return np.array([DESCENT] * self.concurrent + list(self.record_stages), np.int32)

    def _rounds(self, schedule: SchedulerState) -> list[Round]:
        return [run.round for run in schedule.stages]

    def _descend(
        self, setup: Setup, schedule: SchedulerState, complete: jax.Array, live: jax.Array
    ) -> tuple[SchedulerState, jax.Array]:
        stage, queue, found = self.descent, schedule.queue, schedule.results
        assert stage and schedule.descents and schedule.runs
        free, urgent = schedule.descents.kind == EMPTY, schedule.unrefined != EMPTY
        # A descent that is behind makes way for one from the record.
        place, displaced = starts.first(queue), urgent & ~free.any()
        launch = live & free.any() & (urgent | (take(queue.kind, place) != EMPTY))
        begins = launch & (indices(self.concurrent) == argmax(free))

        def step(
            run: WatchedDescent,
            begin: jax.Array,
            points: jax.Array,
            values: jax.Array,
            jacobian: Any,
        ) -> WatchedDescent:
            radius = jnp.asarray(policy.REFINING_STEP, setup.dtype)
            record = starts.candidate(schedule.record, radius, schedule.unrefined)
            start = select(urgent, record, take(queue, place))
            key = hashing.mix(self.key, hashing.fingerprint(start.trial.point))
            run = descents.begin(stage, setup, run, start, key, begin)
            tried = Trial(point=points, values=values, jacobian=jacobian)
            rivals = record.trial.grade, found.chain.base.grade
            return descents.advance(
                stage, setup, run, tried, found.minima, *rivals, displaced & ~begin
            )

        due, told = complete | begins, schedule.runs.results(0, self.concurrent)
        points = schedule.runs.tried(0, schedule.descents.round.points)
        schedule = replace(
            schedule,
            descents=update_each(due, step, schedule.descents, begins, points, *told),
            queue=starts.remove(queue, place, launch & ~urgent),
            unrefined=jnp.where(launch, EMPTY, schedule.unrefined),
        )
        return schedule, due

    def _conclude(self, setup: Setup, schedule: SchedulerState, live: jax.Array) -> SchedulerState:
        """Process one finished descent. That keeps up, since at most one begins in a round."""
        watched = schedule.descents
        assert watched
        ended = live & watched.round.done & (watched.kind != EMPTY)
        place = argmax(ended)

        def conclude(found: DescentResults) -> DescentResults:
            run = take(replace(watched, round=replace(watched.round, memory=None)), place)
            end, rough, hopped = run.round.best, run.round.rough, run.kind == HOP
            same = jnp.minimum(policy.SAME, policy.SAME_STEP * run.radius)
            known = minima.learn(found.minima, run.bowl_view, run.targets)
            known, new = minima.add(known, end, run.settled, same, ~run.dropped)
            shares = allocation.observe(found.allocation, hopped, new)
            unaided = ~run.dropped & ((run.kind == SEEN) | (run.kind == FRESH))
            # One that stalled counts as having gained nothing.
            first = jnp.where(rough, end.grade.value, run.first)
            return DescentResults(
                minima=known,
                chain=basin_hopping.landed(setup, found.chain, end, hopped, new, run.leading),
                allocation=allocation.measure(shares, first, end.grade.value, unaided),
                unpolished=found.unpolished | (run.leading & rough & (run.kind != FINISH)),
            )

        kind = jnp.where(ended & (indices(self.concurrent) == place), EMPTY, watched.kind)
        found = update_if(ended.any(), conclude, schedule.results, in_place=True)
        return replace(schedule, descents=replace(watched, kind=kind), results=found)

    def _follow(
        self,
        setup: Setup,
        schedule: SchedulerState,
        which: int,
        run: int,
        complete: jax.Array,
        live: jax.Array,
    ) -> tuple[SchedulerState, jax.Array]:
        """Launch or advance the separable stage, the evolution strategy or recombination."""
        assert schedule.runs
        stage, own = self.record_stages[which], schedule.record_runs[which]
        record, table, idle = schedule.record.grade, schedule.runs, own.round.done
        funded = schedule.results.allocation.allowance[which] > 0
        begin = live & idle & (record.index > FAILED) & funded
        polish, number = jnp.bool_(False), own.launched
        if isinstance(stage, Recombination):
            turn, known = hashing.mix(self.key, schedule.trials), schedule.results.minima
            stage = stage.given(phases.end(self.budget), schedule.trials, known, turn)
            begin = live & idle & (schedule.phase == phases.RECOMBINING)
            begin &= phases.calls_for_a_run(schedule, self.budget)
        if which == EVOLUTION:
            paused = live & (idle | (table.progress.issued == table.progress.told)[run])
            if self.budget is not None:
                schedule, anew = phases.advance(setup, schedule, self.budget, paused)
                begin, number = begin | anew, jnp.where(anew, plans.LARGER_RUN, number)
            polish = paused & plans.needs_polishing(schedule)
            begin |= polish
        found = schedule.results
        values, jacobians = table.results(run, 1)
        points = own.round.points
        if which == RECOMBINATION:  # Its members must be the points that were really tried.
            points = table.tried(run, points[None])[0]

        def advance(own: RecordRun) -> RecordRun:
            key = hashing.mix(self.key, len(ACCOUNTS) * own.launched + which)
            if which == SEPARABLE:
                start = plans.separable(setup, schedule, key)
            elif which == EVOLUTION:
                start = plans.evolution(setup, schedule, key, number, polish)
            else:
                start = start_from(schedule.record, key)
            old = select(begin, stage.init(setup, start), own.round)
            jacobian = None if jacobians is None else jacobians[0]
            tried = Trial(point=points, values=values[0], jacobian=jacobian)
            new = stage.advance(setup, old, tried, record)
            if which != SEPARABLE:
                inside = widening.confine(setup, schedule.trials, schedule.record, new.points)
                new = replace(new, points=inside)
            best = new.best.grade
            eager = self.eager and which == SEPARABLE and own.launched + begin == 1
            leading = jnp.where(begin, polish | eager, own.leading)
            leading = (leading | beats(best, old.best.grade)) & (eager | ~beats(record, best))
            return RecordRun(
                round=new,
                leading=leading,
                launched=own.launched + begin,
                failures=jnp.where(new.done & leading, 0, own.failures + new.done),
            )

        due, before = begin | complete, own.round.best.grade
        own = update_if(due, advance, own, in_place=True)
        if which == SEPARABLE and plans.follows_the_hops(setup):
            # Only an improvement moves the base, or a failed pass would be repeated.
            gained = ~begin & beats(own.round.best.grade, before)
            chain = basin_hopping.moved(found.chain, own.round.best, gained)
            found = replace(found, chain=chain)
        if which == EVOLUTION:
            found = replace(found, unpolished=found.unpolished & ~begin)
        won = due & own.round.done & own.leading & ~beats(record, own.round.best.grade)
        schedule = replace(
            schedule,
            record_runs={**schedule.record_runs, which: own},
            results=found,
            unrefined=jnp.where(won, SEEN if which == SEPARABLE else FINISH, schedule.unrefined),
        )
        if which == RECOMBINATION:
            schedule = phases.recombined(schedule, due & own.round.done)
        return schedule, due


def _joined(parts: list[jax.Array]) -> jax.Array:
    return jnp.concatenate([part.reshape(-1) for part in parts])
