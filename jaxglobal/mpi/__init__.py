"""One search on all the ranks of an MPI communicator. No rank is in charge of the others."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from jaxglobal.engine.result import Result
from jaxglobal.journal.history import History
from jaxglobal.methods.covering.pooled import Pooled
from jaxglobal.methods.global_search import GlobalSearch
from jaxglobal.methods.hybrid import Hybrid
from jaxglobal.methods.hybrid.interleaved import Interleaved
from jaxglobal.methods.noisy import Noisy
from jaxglobal.mpi import agreement, covering, synchronous, world
from jaxglobal.mpi import asynchronous as asynchronous_mode
from jaxglobal.mpi.agreement import together
from jaxglobal.run import split_cost
from jaxglobal.run.job import Job
from jaxglobal.run.resume import open_history

__all__ = ["run", "together"]


def run(job: Job, comm: Any, asynchronous: bool) -> Result:
    """Every rank of `comm` makes this call, and gets the same result."""
    with together(comm):
        if job.under_a_trace():
            raise TypeError("comm needs Python, so it cannot be under jit, vmap or grad")
        terms = agreement.terms(job, asynchronous)
    agreement.agree(comm, terms)
    job.monitor.progress &= comm.rank == 0
    with contextlib.ExitStack() as stack:
        if job.jit:
            stack.enter_context(jax.default_device(world.own_device(comm)))
        history = History(job.space, [])
        with together(comm):
            _refuse(job, comm.size, asynchronous)
            job, solve = _planned(job, comm.size, asynchronous)
            engine = job.engine()
            if comm.rank == 0:
                history = stack.enter_context(open_history(job, job.widths))
        records = comm.bcast(history.records)
        if comm.rank:
            history = History(job.space, records)
        gradients = engine.setup.gradients
        terms = {"the lengths of the constraints": engine.widths, "gradients": gradients}
        agreement.agree(comm, terms | ({} if asynchronous else {"batch_size": job.batch}))
        job = replace(job, x0=history.start(job.x0, records), replays=False)
        job = replace(job, warm_start=() if records else None)  # Only rank 0 has read it.
        job = job.on_stream(comm.rank, len(records))
        with world.abort_on_error(comm), job.monitor:
            return solve(job, comm, history)


def _refuse(job: Job, ranks: int, asynchronous: bool) -> None:
    if asynchronous and not isinstance(job.method, GlobalSearch | Hybrid | Noisy):
        raise ValueError(
            "asynchronous=True needs jg.Hybrid or jg.GlobalSearch; with "
            f"{job.method.name} the ranks must meet, so leave it out"
        )
    if isinstance(job.method, Pooled):
        if job.resumes:
            raise ValueError(
                f"checkpoint and warm_start cannot be combined with {type(job.method).__name__} "
                "and comm, since trials do not say which rank holds which box; leave one out"
            )
        if job.patience is not None:
            raise ValueError(
                f"patience cannot be combined with {type(job.method).__name__} and comm, since "
                "each rank sees only its own trials; leave one of them out"
            )
    elif split_cost.applies(job.method):
        if ranks > 1 and not (job.jit and job.space.dimension):
            raise ValueError("comm with costly needs jit=True, and a variable that is not fixed")
    elif not asynchronous and job.batch_size is not None and job.batch < ranks:
        raise ValueError(
            f"batch_size={job.batch_size} would leave some of the {ranks} ranks idle: it "
            f"counts the trials of all ranks together, so make it a multiple of {ranks}"
        )


def _planned(job: Job, ranks: int, asynchronous: bool) -> tuple[Job, Callable[..., Result]]:
    """`job` with enough curves and batch for every rank, and the function that solves it."""
    if split_cost.applies(job.method):
        return split_cost.with_parallel_batch(job, ranks), synchronous.solve_split_cost
    job = job.traced() if job.jit else job
    if isinstance(job.method, Pooled):
        return job, covering.solve
    on_curves = isinstance(job.method, GlobalSearch | Hybrid)
    if on_curves:
        job = _with_curves(job, ranks)
    if job.batch_size is None and on_curves:
        each = -(-job.batch // ranks)
        job = replace(job, batch_size=each if asynchronous else max(job.batch, ranks))
    elif job.batch_size is None and not job.method.fixes_batch_size():
        job = replace(job, batch_size=job.batch * (1 if asynchronous else ranks))
    return job, asynchronous_mode.solve if asynchronous else synchronous.solve


def _with_curves(job: Job, ranks: int) -> Job:
    """Give each rank a curve, unless the user set `curves` or the method will use no curve."""
    method: Any = job.method
    on_curves = isinstance(job.engine().method, GlobalSearch | Interleaved)
    if method.natural_batch_size() > 1 or not on_curves:
        return job
    if isinstance(method, Hybrid) and method.search is not None:
        return replace(job, method=replace(method, search=replace(method.search, curves=ranks)))
    return replace(job, method=replace(method, curves=ranks))  # type: ignore[type-var]
