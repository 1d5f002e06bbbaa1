"""Ranks in step: all ask for the same batch, each evaluates a slice, and all learn every value."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.control import compute_if
from jaxglobal.base.trees import options, take
from jaxglobal.engine.engine import Batch, Engine
from jaxglobal.engine.method import Status
from jaxglobal.engine.result import Result
from jaxglobal.journal.history import History
from jaxglobal.mpi import wire
from jaxglobal.mpi.gather import in_step
from jaxglobal.objective.trial import Record
from jaxglobal.run import fused, host, split_cost
from jaxglobal.run.evaluators import InStep, MakeTrials, in_this_process
from jaxglobal.run.job import Job
from jaxglobal.run.monitor import Monitor
from jaxglobal.run.solve import must_fuse, solve_fused

# Sharing out the curves costs the host loop an exchange in the middle of its compiled step, which
# also keeps that step from being stored. Up to so many points, every rank just chooses them all.
_FEW_POINTS = 8
_DIVERGED = (
    "the ranks chose different points from the same trials, so their arithmetic differs. Run all "
    "of them on one kind of processor with one version of JAX, or pass asynchronous=True"
)


def solve(job: Job, comm: Any, history: History) -> Result:
    job = _unanimous(job, comm)
    if job.objective is not None and any(comm.allgather(must_fuse(job))):
        runner, source = functools.partial(_Runner, comm), _Dealt(job.objective)
        return solve_fused(job, history, runner, source, ranks=in_step(comm, compiled=True))
    many = max(job.batch, job.method.natural_batch_size()) > _FEW_POINTS
    own = in_this_process(job, size=-(-job.batch // comm.size))
    evaluator = InStep(job, functools.partial(_deal, comm, own, history))
    sharing = {"ranks": in_step(comm, compiled=False)} if many else {}
    return host.solve(job, history, evaluator, **sharing)


def solve_split_cost(job: Job, comm: Any, history: History) -> Result:
    """The ranks divide the costly calls, and each makes all the cheap trials."""

    def share(function: Callable[[np.ndarray], Any], rows: Sequence[np.ndarray]) -> list[Any]:
        each = -(-len(rows) // comm.size)
        mine = [function(row) for row in rows[comm.rank * each :][:each]]
        return [value for values in comm.allgather(mine) for value in values]

    return split_cost.from_python(_unanimous(job, comm), history, share)


def _unanimous(job: Job, comm: Any) -> Job:
    return replace(job, monitor=cast(Monitor, _Unanimous(job.monitor, comm)))


class _Unanimous:
    """A `Monitor` whose decisions are those of all ranks."""

    def __init__(self, monitor: Monitor, comm: Any) -> None:
        self._monitor, self._comm = monitor, comm
        self.show, self.compiling = monitor.show, monitor.compiling
        self.time_left = monitor.time_left
        given = {name for names in comm.allgather(monitor.in_use) for name in names}
        self.calls_back, self._may_stop = "callback" in given, bool(given - {"progress"})

    def look(self, result: Callable[[], Result]) -> Status:
        why = self._monitor.look(result)
        return max(self._comm.allgather(why)) if self._may_stop else why

    def next_chunk(self, iterations: int, spent: float) -> int:
        return min(self._comm.allgather(self._monitor.next_chunk(iterations, spent)))

    def explained(self, result: Result) -> Result:
        return replace(result, details=self._comm.bcast(self._monitor.explained(result).details))


def _deal(comm: Any, own: MakeTrials, history: History, rows: np.ndarray) -> list[Record | None]:
    """Deal the rows out like cards, so that a short batch is spread evenly too."""
    mine = rows[comm.rank :: comm.size]
    made = [record and wire.packed(record) for record in (own(mine) if len(mine) else [])]
    hands, asked = zip(*comm.allgather((made, rows.tobytes())), strict=True)
    records: list[Record | None] = [None] * len(rows)
    for rank, hand in enumerate(hands):
        for turn, packed in enumerate(hand):
            records[rank + turn * comm.size] = packed and wire.unpacked(packed, rows.dtype)
    history.append(record for record in records if record is not None)
    if len(set(asked)) > 1:
        raise RuntimeError(_DIVERGED)
    return records


@options
class _Dealt(fused.Source):
    """`_deal` for the fused loop, which it holds up if the ranks' batches differ."""

    may_hold: ClassVar[bool] = True

    def answer(self, engine: Engine, batch: Batch) -> fused.Answer:
        setup, ranks, size = engine.setup, engine.setup.ranks, engine.setup.batch_size
        assert ranks.gather is not None
        each, turn = -(-size // ranks.count), np.arange(size, dtype=np.int32)
        places = ranks.own + ranks.count * turn[:each]
        rows, valid = take((batch.rows, batch.valid), places)
        valid &= places < size
        found = compute_if(valid, lambda: self.objective.evaluate(rows, valid, setup.gradients))
        mark = hashing.fingerprint(jnp.where(batch.valid[:, None], batch.rows, 0).reshape(1, -1))
        found, marks = ranks.gather((found, mark))
        order = turn % ranks.count * each + turn // ranks.count  # The hands lie end to end.
        values, jacobians = jax.tree.map(lambda a: a[order], found)
        return fused.Answer(values, jacobians, jnp.all(marks == mark))


class _Runner(fused.Runner):
    def __init__(self, comm: Any, job: Job, source: fused.Source, **options: Any) -> None:
        super().__init__(job, source, **options)
        self._comm = comm

    def supply(self) -> None:
        rows = self.held.rows[self.held.valid].tobytes()
        if rows and len(set(self._comm.allgather(rows))) > 1:
            raise RuntimeError(_DIVERGED)
