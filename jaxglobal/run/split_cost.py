"""The nested scheme with a costly outer part, which Python computes between the cheap trials."""

import contextlib
import itertools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxglobal.backend import settings
from jaxglobal.engine.engine import Engine
from jaxglobal.engine.method import BaseMethod
from jaxglobal.engine.result import Result
from jaxglobal.journal.history import History
from jaxglobal.objective.costly import Cache, Costly, Map, composed, with_value
from jaxglobal.objective.trial import Record
from jaxglobal.run import host, traced_split_cost, workers
from jaxglobal.run.evaluators import InStep, MakeTrials, in_this_process
from jaxglobal.run.job import Job
from jaxglobal.run.resume import open_history


def applies(method: BaseMethod) -> bool:
    return getattr(method, "costly", None) is not None


def solve(job: Job) -> Result:
    if job.jit and job.space.dimension and job.under_a_trace():
        return traced_split_cost.solve(job)
    with contextlib.ExitStack() as stack:
        stack.enter_context(job.monitor)
        history = stack.enter_context(open_history(job))
        if job.workers is None:
            return from_python(job, history)
        count = workers.count(job.workers, None)
        job = with_parallel_batch(job, count)
        return from_python(job, history, stack.enter_context(workers.mapping(job, count)))


def with_parallel_batch(job: Job, count: int) -> Job:
    """`job` with one outer trial for each of `count` workers or ranks, if no batch size is set."""
    if job.batch_size is not None or job.method.batch_sizes[0] is not None:  # type: ignore[attr-defined]
        return job
    return replace(job, batch_size=job.method.natural_batch_size() * count)


def from_python(job: Job, history: History, share: Map | None = None) -> Result:
    """Solve in the host loop. `share` computes several costly values at once, as `map` would."""
    costly, engine = Costly.of(job.method, job.functions, job.space), job.engine()
    if job.jit and job.space.dimension:
        cache = Cache(costly, costly.as_arrays, engine.setup.batch_size, share)
        # Tracing the cheap part needs the costly value's shape, so compute the first values now.
        rows = history.records[-1].row[None] if history.records else _first_rows(engine)
        job = replace(job, functions=with_value(job.functions, cache.prefetch(rows))).traced()
        history.check(job.widths)
        size = job.batch // engine.method.outer_batch_size  # type: ignore[attr-defined]
        evaluator = InStep(job, _compiled(job, cache, history, max(size, 1)))
        return host.solve(job, history, evaluator, substitutes=False)
    cache = Cache(costly, costly, engine.setup.batch_size, share, job.functions.catch)
    job = replace(job, functions=composed(job.functions, cache, job.space))
    cheap = in_this_process(job, history.append)

    def attempt(rows: np.ndarray) -> Any:
        if share is not None:
            cache.fetch(rows)
        return cheap(rows)

    return host.solve(job, history, InStep(job, attempt))


def _compiled(job: Job, cache: Cache, history: History, size: int) -> MakeTrials:
    """The cheap part, for up to `size` rows at a time that share a costly value."""
    cheap: Any = in_this_process(job, history.append, size)

    def attempt(rows: np.ndarray) -> list[Record]:
        values, records = cache.fetch(rows), []
        for _, same_value in itertools.groupby(range(len(rows)), lambda at: id(values[at])):
            places = list(same_value)
            value = jax.tree.leaves(values[places[0]])
            for first in range(0, len(places), size):
                records += cheap(rows[places[first : first + size]], value)
        return records

    return attempt


def _first_rows(engine: Engine) -> np.ndarray:
    if engine.start is not None:
        return np.asarray(engine.start)[None]
    with settings.Neutral():
        rows, valid = jax.device_get(_first_outer_rows(engine))
    return rows[valid]


@jax.jit
def _first_outer_rows(engine: Engine) -> tuple[jax.Array, jax.Array]:
    points, valid = engine.method.first_outer_points(engine.setup)  # type: ignore[attr-defined]
    return jax.vmap(engine.setup.space.to_row)(points), valid
