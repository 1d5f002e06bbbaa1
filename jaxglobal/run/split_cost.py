"""The nested scheme with a costly outer part, which Python computes between the cheap trials."""

import contextlib
import functools
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.control import loop, plan, update_if
from jaxglobal.base.trees import argmax, indices, options, put, repeat, static, take
from jaxglobal.engine.engine import Batch, Engine
from jaxglobal.engine.method import ALONE, EXTERNAL, Method, Ranks
from jaxglobal.engine.result import Result, map_x
from jaxglobal.journal.history import History
from jaxglobal.objective.costly import Cache, Costly, Map, composed, with_value
from jaxglobal.programs import settings
from jaxglobal.run import fused, host, workers
from jaxglobal.run.evaluators import InStep, in_this_process
from jaxglobal.run.job import Job
from jaxglobal.run.resume import open_history
from jaxglobal.run.solve import refuse_python, solve_fused


@options
class Table(fused.Source):
    """The objective with a costly value for each of the method's outer trials, and last for x0."""

    values: list[Any]  # [P + 1, ...] each
    outer: Any  # [P + 1, block] Where each was computed.
    block: tuple[int, ...] = static()
    may_hold: ClassVar[bool] = True

    def answer(self, engine: Engine, batch: Batch, memory: Any) -> fused.Answer:
        slots, ready = _slots(engine, batch), ~self.lacking(engine, batch).any()
        shared = self.objective.inputs[: -len(self.values)]

        def trial(row: jax.Array, slot: jax.Array) -> Any:
            own = replace(self.objective, inputs=[*shared, *take(self.values, slot)])
            return own.trial(row, engine.setup.gradients)

        def trials() -> Any:
            # Padding repeats a real point, as in `Objective.evaluate`.
            real = jnp.where(batch.valid, indices(len(slots)), argmax(batch.valid))
            operands = take((batch.rows, slots), real)
            if self.objective.program.vectorises:
                return jax.vmap(trial)(*operands)
            return jax.lax.map(lambda each: trial(*each), operands)

        values, jacobians = plan(batch.valid & ready, trials)
        return fused.Answer(values, jacobians, ready)

    def lacking(self, engine: Engine, batch: Batch) -> Any:
        """Which points of a batch have no costly value yet."""
        known = take(self.outer, _slots(engine, batch))
        return batch.valid & (known != batch.rows[:, np.array(self.block)]).any(1)


def applies(method: Method) -> bool:
    return getattr(method, "costly", None) is not None


def solve(job: Job) -> Result:
    if job.jit and job.space.dimension and job.under_a_trace():
        return _under_a_trace(job)
    with contextlib.ExitStack() as stack:
        stack.enter_context(job.monitor)
        history = stack.enter_context(open_history(job))
        if job.workers is None:
            return from_python(job, history)
        count = workers.count(job.workers, None)
        job = side_by_side(job, count)
        return from_python(job, history, stack.enter_context(workers.mapping(job, count)))


def side_by_side(job: Job, count: int) -> Job:
    """`job` with an outer trial for each of `count` workers or ranks, unless the user chose."""
    if job.batch_size is not None or job.method.batch_sizes[0] is not None:  # type: ignore[attr-defined]
        return job
    return replace(job, batch_size=job.method.natural_batch_size() * count)


def from_python(
    job: Job, history: History, share: Map | None = None, ranks: Ranks = ALONE
) -> Result:
    """`share` computes several costly values at once, as `map` would."""
    costly = Costly.of(job.method, job.functions, job.space)
    outline = job.engine(fused=True, ranks=ranks)
    if job.jit and job.space.dimension:
        cache = Cache(costly, costly.as_arrays, outline.setup.batch_size, share)
        # The cheap part cannot be traced until a value shows its shape, so the first come early.
        rows = history.records[-1].row[None] if history.records else _first_rows(outline)
        job, table = _tabled(job, costly, outline, cache.anticipate(rows))
        history.check(job.widths)
        runner = functools.partial(_Runner, cache)
        return solve_fused(job, history, runner, table, ranks=ranks, substitutes=False)
    cache = Cache(costly, costly, outline.setup.batch_size, share, job.functions.catch)
    job = replace(job, functions=composed(job.functions, cache, job.space))
    cheap = in_this_process(job, history.append)

    def attempt(rows: np.ndarray) -> Any:
        if share is not None:
            cache.fetch(rows)
        return cheap(rows)

    return host.solve(job, history, InStep(job, attempt))


class _Runner(fused.Runner):
    def __init__(self, cache: Cache, job: Job, table: Table, **options: Any) -> None:
        super().__init__(job, table, **options)
        self._cache = cache

    def supply(self) -> None:
        if not self.holding:
            return
        table: Any = self.source
        slots = _slots(self.searcher.session.engine, self.held, np)[self.held.valid]
        slots, first = np.unique(slots, return_index=True)
        rows = self.held.rows[self.held.valid][first]
        table = replace(table, values=[*map(np.array, table.values)], outer=np.array(table.outer))
        for slot, row, value in zip(slots, rows, self._cache.fetch(rows), strict=True):
            table.outer[slot] = row[list(table.block)]
            for column, leaf in zip(table.values, jax.tree.leaves(value), strict=True):
                column[slot] = leaf
        self.source = table


def _under_a_trace(job: Job) -> Result:
    refuse_python(job)
    costly = Costly.of(job.method, job.functions, job.space)
    try:
        shapes = jax.eval_shape(costly.as_arrays, job.space.lower)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError("costly must be written with jax.numpy to be under jit or vmap") from error
    job, table = _tabled(job, costly, job.engine(fused=True), jax.tree.map(jnp.zeros_like, shapes))
    engine = job.engine(fused=True, substitutes=False)

    def fill(slot: tuple[jax.Array, jax.Array, list[Any]]) -> list[Any]:
        needed, row, old = slot
        return update_if(needed, lambda _: jax.tree.leaves(costly.as_arrays(row)), old)

    def one_round(both: tuple[Table, Any]) -> tuple[Table, Any]:
        table, carry = both
        held, slots = carry.held, indices(len(table.outer))
        wants = (_slots(engine, held)[None] == slots[:, None]) & table.lacking(engine, held)[None]
        needed, rows = wants.any(1), take(held.rows, argmax(wants, 1))
        values = jax.lax.map(fill, (needed, rows, table.values))
        outer = put(table.outer, slots, rows[:, np.array(table.block)], needed)
        table = replace(table, values=values, outer=outer)
        return table, fused.iterate((engine, table, fused.FOREVER), carry)

    def going(both: tuple[Table, Any]) -> jax.Array:
        return both[1].held.valid.any() | ~engine.done(both[1].state)

    with settings.Neutral():
        start = fused.Carry(state=engine.init(), held=fused.nothing_held(engine))
        summary = engine.summary(loop(going, one_round, (table, start))[1].state)
        return _no_derivative(map_x(job.space.to_x, summary))


@jax.custom_jvp
def _no_derivative(result: Result) -> Result:
    return result


@_no_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError("a solve with costly has no derivative; move the costly part into fun")


def _tabled(job: Job, costly: Costly, outline: Engine, template: Any) -> tuple[Job, Table]:
    """The job traced for costly values like `template`, and its empty table."""
    job = replace(job, functions=with_value(job.functions, template)).traced()
    assert job.objective is not None
    slots = outline.method.outer_batch_size + 1  # type: ignore[attr-defined]
    outer = np.full((slots, len(costly.block)), np.nan, job.space.dtype)
    return job, Table(job.objective, repeat(jax.tree.leaves(template), slots), outer, costly.block)


def _first_rows(engine: Engine) -> np.ndarray:
    if engine.start is not None:
        return np.asarray(engine.start)[None]
    with settings.Neutral():
        rows, valid = jax.device_get(_opening(engine))
    return rows[valid]


@jax.jit
def _opening(engine: Engine) -> tuple[jax.Array, jax.Array]:
    points, valid = engine.method.first_outer_points(engine.setup)  # type: ignore[attr-defined]
    return jax.vmap(engine.setup.space.to_row)(points), valid


def _slots(engine: Engine, batch: Batch, xp: Any = jnp) -> Any:
    method: Any = engine.method
    own = method.outer_place(batch.tickets)
    return xp.where(batch.tickets == EXTERNAL, method.outer_batch_size, own)
