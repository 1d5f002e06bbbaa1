"""One search: a method with its budget, trial log and stopping rules. Every driver runs this."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.backend import staging
from jaxglobal.base.control import run_if_any, update_if
from jaxglobal.base.trees import (
    arrays,
    indices,
    options,
    ordinals,
    repeat,
    select,
    static,
    take,
    tally,
    transplant,
)
from jaxglobal.engine import deduplication, minima, noise, patience
from jaxglobal.engine.method import EXTERNAL, PROBE, Asked, BaseMethod, Setup, Status
from jaxglobal.engine.result import Minima, Result, Trials
from jaxglobal.store import averages, log
from jaxglobal.store.feasibility import Feasibility
from jaxglobal.store.markers import markers_to_nan
from jaxglobal.store.outcome import FAILED, Trial, grade


@arrays
class Batch:
    """Points on their way to the objective and back."""

    rows: jax.Array  # [p, width]
    points: jax.Array  # [p, N]
    tickets: jax.Array  # [p]
    valid: jax.Array  # [p]


@arrays
class State:
    log: log.Log
    method: Any
    tried: deduplication.Tried | None
    improvement: patience.Improvement | None
    pending: jax.Array  # [] Trials asked for and not told; they count against the budget.
    iterations: jax.Array  # []
    failures: jax.Array  # []
    derivatives: jax.Array  # [] Trials that came with a Jacobian.
    stop: jax.Array  # [] A `Status` that ends the search whatever the method says.
    probes: noise.Probes | None
    estimate: noise.Estimate | None


@options
class Engine:
    """Values go in and come out in the user's sign; methods always minimise."""

    setup: Setup
    method: BaseMethod
    target: Any  # [] In the user's sign. If there is none: infinite, or None.
    patience: Any  # [] Or None.
    start: Any  # [width] x0, or None.
    feasibility: Feasibility  # Turns the functions' values into the method's.
    rows: int = static()  # The length of the log: at least `limit`.
    sign: int = static()  # -1 to maximise.
    distinct: bool = static()  # Exchange a repeated point for a new one.
    probes: Any = None  # [] How often to repeat the record, to see whether the values are noisy.

    @property
    def limit(self) -> Any:
        return self.setup.max_trials

    @property
    def widths(self) -> tuple[int, ...]:
        """The length of each constraint's value, as its function returns it."""
        return self.feasibility.widths

    @property
    def outputs(self) -> int:
        """m + 1: the length of the values that `tell` takes."""
        return sum(self.widths) + 1

    @staging.inlined
    def init(self) -> State:
        setup, space = self.setup, self.setup.space
        sound, kept = space.is_valid(), 1 if self.feasibility.fit else self.outputs
        if self.start is not None:
            sound &= space.contains(self.start)
        if setup.starts is not None:
            sound &= ~jnp.isnan(setup.starts).any()
        noisy, zero = self.method.averages(), jnp.int32(0)
        return State(
            probes=None if self.probes is None else noise.Probes(asked=zero, told=zero),
            estimate=noise.no_estimate(setup.dtype) if noisy else None,
            log=log.empty(self.rows, space.width, kept, setup.dtype),
            method=self.method.init(setup),
            tried=deduplication.init(setup.capacity) if self.distinct else None,
            improvement=None if self.patience is None or noisy else patience.init(setup.dtype),
            pending=jnp.int32(0),
            iterations=jnp.int32(0),
            failures=jnp.int32(0),
            derivatives=jnp.int32(0),
            stop=jnp.where(sound, jnp.int32(Status.RUNNING), jnp.int32(Status.INVALID_INPUT)),
        )

    @staging.inlined
    def ask(self, state: State, most: Any = None) -> tuple[Batch, State]:
        """The next batch, with at `most` so many valid points, and none once the search is done."""
        setup, space = self.setup, self.setup.space
        most = setup.batch_size if most is None else most
        wanted = jnp.clip(self.limit - state.log.count - state.pending, 0, most)
        wanted = jnp.where(self.done(state), 0, wanted).astype(jnp.int32)
        # If every variable is fixed, x0 is the method's only point.
        x0 = self.start if setup.dimension else None
        starting = (x0 is not None) & (state.iterations == 0) & (wanted > 0)
        probing = (
            None if self.probes is None else (wanted > 0) & ~starting & self._probe_is_due(state)
        )
        own = wanted - starting
        if probing is not None:
            own = jnp.where(self._reason(state) == Status.RUNNING, own - probing, 0)
        asked, method = self._propose(state.method, own)
        points, tickets, valid, rows = asked.points, asked.tickets, asked.valid, asked.rows
        if x0 is not None:
            first = indices(setup.batch_size) == 0
            # x0 goes first, and the method's points move up into a slot that it left empty.
            shift = starting & (indices(setup.batch_size) <= jnp.argmin(valid))
            moved, rows = take(((points, tickets, valid), rows), indices(setup.batch_size) - shift)
            start = space.to_point(x0)[None], jnp.int32(EXTERNAL)[None], starting[None]
            points, tickets, valid = select(first & starting, start, moved)
        known = state.tried
        rows = jax.vmap(space.to_row)(points) if rows is None else rows
        if known is not None:
            known, points, rows, valid = deduplication.ensure(space, known, points, valid, rows)
        if x0 is not None:
            rows = select(first & starting, x0[None], rows)
        batch = Batch(rows=rows, points=points, tickets=tickets, valid=valid)
        if probing is not None:
            batch, state = self._with_probe(state, batch, probing)
            valid = batch.valid
        count = tally(valid)
        nothing_left = (wanted > 0) & (count == 0) & (state.pending == 0)
        state = replace(
            state,
            method=method,
            tried=known,
            pending=state.pending + count,
            iterations=state.iterations + (count > 0),
            stop=jnp.where(nothing_left, jnp.int32(Status.EXHAUSTED), state.stop),
        )
        return batch, state

    @staging.inlined
    def external(self, rows: jax.Array, valid: jax.Array) -> Batch:
        """A batch of rows that the search did not ask for."""
        points = jax.vmap(self.setup.space.to_point)(rows)
        tickets = jnp.full(len(rows), EXTERNAL, jnp.int32)
        return Batch(rows=rows, points=points, tickets=tickets, valid=valid)

    def expect(self, state: State, told: jax.Array) -> State:
        """Count external points as pending, for `tell` to take off again."""
        return replace(state, pending=state.pending + tally(told))

    @staging.inlined
    def reserve(self, state: State, batch: Batch) -> State:
        """Count external points as pending, and keep away from them."""

        def keep_away(method: Any) -> Any:
            return self.method.reserve(self.setup, method, batch.points, batch.valid)

        method = run_if_any(batch.valid, keep_away, state.method)  # As in `_propose`.
        state = replace(state, method=method, pending=state.pending + tally(batch.valid))
        return self._note(state, batch.rows, batch.valid)

    @staging.inlined
    def tell(
        self, state: State, batch: Batch, values: jax.Array, jacobians: jax.Array | None = None
    ) -> State:
        """Learn `values`, [k, m + 1], and their `jacobians` by the row, [k, m + 1, width]."""
        setup, valid = self.setup, batch.valid
        if not setup.unbroken:  # A batch that comes back whole was cut to the budget by `ask`.
            valid &= state.log.count + ordinals(valid) < self.limit
        values = self._signed(values)
        if not self.method.certifies():
            first = self.outputs - 1 if self.feasibility.fit else 0
            values = jnp.concatenate([values[:, :first], markers_to_nan(values[:, first:])], 1)
        derivatives = state.derivatives + (0 if jacobians is None else tally(valid))
        if not setup.gradients:
            jacobians = None
        elif jacobians is None:
            jacobians = jnp.zeros((*values.shape, setup.dimension), setup.dtype)
        else:
            jacobians = self._signed(jax.vmap(setup.space.pull_back)(batch.rows, jacobians))
        kept = self.feasibility.logged(values)
        rewritten, jacobians = self.feasibility.rewrite(values, jacobians)
        trials = Trial(point=batch.points, values=rewritten, jacobian=jacobians)
        grades = grade(kept if self.feasibility.fit else rewritten)
        if self.feasibility.fit:  # Its tail holds wherever the sum is finite.
            grades = replace(grades, index=grades.index * setup.outputs)
        if setup.external:
            state = self._note(state, batch.rows, valid & (batch.tickets == EXTERNAL))
        book = log.append(state.log, batch.rows, kept, valid, grades)
        learnt = valid
        if state.probes is not None and self.probes is not None:
            learnt = valid & (batch.tickets != PROBE)
            told = state.probes.told + tally(batch.valid & (batch.tickets == PROBE))
            state = replace(state, probes=replace(state.probes, told=told))
        if state.estimate is not None:
            state = replace(state, estimate=self._estimate(state.estimate, book))
        return replace(
            state,
            log=book,
            improvement=state.improvement and patience.update(state.improvement, book),
            method=self.method.tell(setup, state.method, trials, batch.tickets, learnt),
            pending=jnp.maximum(state.pending - tally(batch.valid), 0),
            failures=state.failures + tally(valid & (grades.index == FAILED)),
            derivatives=derivatives,
        )

    def halt(self, state: State, why: Any) -> State:
        """Stop for a driver's reason, unless the search has ended already."""
        return replace(state, stop=jnp.where(self.done(state), state.stop, jnp.int32(why)))

    @staging.inlined
    def status(self, state: State) -> jax.Array:
        reason = self._reason(state)
        if self.probes is None:
            return reason
        return jnp.where(self._unconfirmed(state, reason), jnp.int32(Status.RUNNING), reason)

    def _reason(self, state: State) -> jax.Array:
        record, own = state.log.record, self.method.status(self.setup, state.method)
        if state.estimate is not None:
            record = replace(record, value=state.estimate.highest)
        reached = self.target is not None and (
            (record.index == self.setup.outputs) & (record.value <= self.sign * self.target)
        )
        emptied = state.tried is not None and deduplication.exhausted(self.setup.space, state.tried)
        since = state.improvement and state.log.count - state.improvement.count
        if state.estimate is not None and self.patience is not None:
            since = state.log.count - state.estimate.improved
        status = state.stop
        # Later rules take precedence.
        for applies, reason in (
            (since is not None and since >= self.patience, jnp.int32(Status.STALLED)),
            (state.log.count >= self.limit, jnp.int32(Status.MAX_TRIALS)),
            (emptied & (state.pending == 0), jnp.int32(Status.EXHAUSTED)),
            (reached, jnp.int32(Status.TARGET)),
            (own != Status.RUNNING, own),
        ):
            status = jnp.where(applies, reason, status)
        return status

    def done(self, state: State) -> jax.Array:
        return self.status(state) != Status.RUNNING

    def reviewed(self, state: State) -> State:
        """`state` after the method's look at all trials, which a final result needs."""
        return replace(state, method=self.method.review(self.setup, state.method, state.log))

    @staging.inlined
    def summary(self, state: State, trials: bool = True) -> Result:
        """The result so far, with rows in place of `x`."""
        book, outputs = state.log, self.setup.outputs
        if trials:
            state = self.reviewed(state)
        row, values = book.best
        success = book.record.index == outputs
        details = dict(self.method.report(self.setup, state.method))
        error = jnp.zeros((), self.setup.dtype)
        if self.method.averages():
            average, details["noisy"] = self._average(book), success
            found = take((book.rows, book.values), average.place)
            found = found[0], jnp.append(found[1][:-1], average.mean)
            row, values = select(success, found, (row, values))
            error = jnp.where(success, average.error, jnp.nan)
        bound = details.pop("lower_bound", jnp.asarray(-jnp.inf, self.setup.dtype))
        certified = details.pop("certified", jnp.bool_(False))
        return Result(
            x=row,
            fun=jnp.where(success, self.sign * values[-1], jnp.nan),
            fun_error=error,
            success=success,
            status=self.status(state),
            maxcv=self.feasibility.largest_violation(values),
            nfev=book.count,
            njev=state.derivatives,
            nfail=state.failures,
            nit=state.iterations,
            trials=self.trials(book) if trials else None,
            lower_bound=self.sign * bound,
            certified=certified,
            details=details,
            batch_size=self.setup.batch_size,
            minima=self._minima(state, row, values[-1], success),
        )

    @staging.inlined
    def grow(self, state: State) -> State:
        """The state of a smaller engine, moved into this one's arrays."""
        fresh = self.init()
        state = replace(
            state,
            log=transplant(state.log, fresh.log),
            method=self.method.grow(self.setup, state.method),
            stop=fresh.stop,
        )
        if state.tried is not None:
            state = replace(state, tried=deduplication.grow(state.tried, self.setup.capacity))
        return state

    def trials(self, book: log.Log) -> Trials:
        rewritten, _ = self.feasibility.rewrite(book.values)
        return Trials(
            x=book.rows,
            fun=self.sign * book.values[:, -1],
            constraints=book.values[:, :-1],
            feasible=grade(rewritten).index == rewritten.shape[1],
        )

    def _minima(self, state: State, *record: jax.Array) -> Minima:
        space, candidates = self.setup.space, repeat(record, 1)
        if found := self.method.minima(self.setup, state.method):
            others = jax.vmap(space.to_row)(found[0]), *found[1:]
            candidates = tuple(map(jnp.concatenate, zip(candidates, others, strict=True)))
        rows, values, valid = candidates
        return minima.listed(space, rows, values, valid, self.sign)

    def _average(self, book: log.Log) -> averages.Average:
        return averages.best(book.rows, book.values[:, -1], self.trials(book).feasible)

    def _estimate(self, old: noise.Estimate, book: log.Log) -> noise.Estimate:
        def renew(old: noise.Estimate) -> noise.Estimate:
            return noise.renewed(old, self._average(book), book.count)

        needed = self.patience is not None or jnp.isfinite(self.target)
        return update_if(needed & (book.count >= old.due), renew, old)

    def _unconfirmed(self, state: State, reason: jax.Array) -> jax.Array:
        """Whether the search would end early on values of which none has been repeated."""
        assert state.probes is not None
        unchecked = (state.probes.told == 0) & (self.probes == noise.PROBES)
        possible = (state.log.count < self.limit) & (state.log.record.index == self.setup.outputs)
        return unchecked & possible & (reason != Status.RUNNING) & (state.stop == Status.RUNNING)

    def _probe_is_due(self, state: State) -> jax.Array:
        assert state.probes is not None
        due = noise.probe_is_due(state.probes, self.probes, state.log.count)
        due |= self._unconfirmed(state, self._reason(state)) & (state.probes.asked == 0)
        return due & (state.log.record.index == self.setup.outputs)

    def _with_probe(self, state: State, batch: Batch, probing: jax.Array) -> tuple[Batch, State]:
        """A repeat of the record goes into a slot that the method left empty."""
        assert state.probes is not None
        slot = probing & (indices(len(batch.valid)) == jnp.argmin(batch.valid))
        probe = self.external(state.log.best[0][None], probing[None])
        batch = select(slot, replace(probe, tickets=jnp.full(1, PROBE, jnp.int32)), batch)
        probes = replace(state.probes, asked=state.probes.asked + probing)
        return batch, replace(state, probes=probes)

    def _propose(self, method: Any, wanted: jax.Array) -> tuple[Asked, Any]:
        setup = self.setup
        if setup.synchronous or setup.wide:
            return self.method.ask(setup, method, wanted)
        # As one operation, all its reads come before the writes of `tell`, so XLA copies nothing.
        return run_if_any(
            wanted >= 0, lambda old: self.method.ask(setup, old, wanted), method, has_output=True
        )

    def _signed(self, outputs: jax.Array) -> jax.Array:
        """Values or Jacobians, [k, m + 1, ...], with the objective's to be minimised."""
        if self.sign == 1:
            return outputs
        return jnp.concatenate([outputs[:, :-1], -outputs[:, -1:]], 1)

    def _note(self, state: State, rows: jax.Array, valid: jax.Array) -> State:
        if state.tried is None:
            return state
        return replace(
            state, tried=deduplication.note(self.setup.space, state.tried, rows, valid)[0]
        )
