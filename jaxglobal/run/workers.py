"""Trials on several workers, each of which gets a new point as soon as it is free."""

import concurrent.futures as futures
import contextlib
import functools
import itertools
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxglobal.base import checks
from jaxglobal.journal.history import History
from jaxglobal.objective import keys, trial
from jaxglobal.objective.costly import Map
from jaxglobal.objective.functions import Functions
from jaxglobal.objective.trial import Record
from jaxglobal.run import dask_executor
from jaxglobal.run.evaluators import Evaluator
from jaxglobal.run.job import Job
from jaxglobal.run.monitor import OutOfTime
from jaxglobal.run.searcher import finished
from jaxglobal.run.wire import TrialUpdate
from jaxglobal.space.space import Space

_SIGNAL_SECONDS = 0.1  # A scheduler may end a worker just before us; that trial has not failed.
_COUNT_SECONDS = 0.1  # How often a cluster is asked for its size.
_installed = b""  # In a worker process of ours: the pickled task.


def count(workers: Any, batch_size: int | None) -> int:
    """How many trials run at once."""
    if not isinstance(workers, futures.Executor):
        if isinstance(workers, bool) or not isinstance(workers, int | np.integer):
            raise TypeError(
                f"workers must be a count or a concurrent.futures.Executor, got {workers!r}"
            )
        wanted = _cores() if workers == -1 else checks.whole("workers", workers)
        if batch_size not in (None, wanted):
            raise ValueError(
                f"batch_size={batch_size} contradicts workers={workers}: each worker takes one "
                "trial at a time, so leave batch_size out"
            )
        return wanted
    if batch_size is not None:
        return checks.whole("batch_size", batch_size)
    if dask_executor.matches(workers):
        return dask_executor.size(workers)
    # `Executor` has no word for its size. These are the standard library's and mpi4py's.
    size = getattr(workers, "_max_workers", None) or getattr(workers, "num_workers", None)
    return size or _cores()


class OnWorkers(Evaluator):
    """The trials in flight. Each goes to the journal as soon as it is seen to have finished.

    If it `follows`, their number changes with the size of a Dask cluster.
    """

    def __init__(self, job: Job, history: History, follows: bool) -> None:
        self._job, self._history = job, history
        task = functools.partial(_attempt, job.functions, job.space)
        self._numbers = itertools.count(job.first_key)
        needed = min(job.batch, job.max_trials - len(history.records))
        self._pool = WorkerPool(job.workers, needed, task)
        self._follows, self._counted = follows and dask_executor.matches(job.workers), 0.0

    def room(self) -> int:
        return self._pool.free

    def expects(self, stopping: bool) -> bool:
        return bool(self._pool.running)

    def evaluate(self, requests: np.ndarray) -> list[TrialUpdate]:
        for request in requests:
            self._pool.submit((request[: self._job.space.width], next(self._numbers)), request)
        # The search gives at most a batch at a time, which a grown cluster exceeds.
        more = len(requests) == self._job.batch and self._pool.free
        done = self._pool.wait((0 if more else _COUNT_SECONDS) if self._follows else None)
        updates = list(filter(None, map(self._collect, done)))
        if self._follows and time.monotonic() >= self._counted + _COUNT_SECONDS:
            self._pool.size = dask_executor.size(self._job.workers)
            self._counted = time.monotonic()
        return updates

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with contextlib.closing(self._pool):
            for future in list(self._pool.running):
                if not future.cancel() and future.done() and future.exception() is None:
                    self._collect(future)

    def _collect(self, future: futures.Future) -> TrialUpdate | None:
        request, space = self._pool.release(future), self._job.space
        try:
            record = future.result()
        except OutOfTime:
            return None
        except self._job.functions.catch as error:
            # The user's own exceptions were caught in the worker, so this is the executor's.
            if isinstance(error, TypeError | ValueError):  # Or ours, about what was returned.
                raise
            time.sleep(_SIGNAL_SECONDS)
            words = " ".join(trial.in_words(error).split())
            record = Record(request[: space.width], [], error=words)
        except futures.BrokenExecutor as error:
            point = trial.point_in_words(space, request[: space.width])
            error.add_note(
                f"A worker died in the trial at {point}. To count that "
                "as a failed trial, pass catch=concurrent.futures.BrokenExecutor."
            )
            raise
        self._history.append([record])
        return finished(self._job, request.tobytes(), trial.logged(space, record))


def _attempt(functions: Functions, space: Space, order: tuple[np.ndarray, int]) -> Record:
    row, number = order
    return trial.attempt(keys.numbered(functions, number), space, row)


@contextlib.contextmanager
def mapping(job: Job, size: int) -> Iterator[Map]:
    """A `map` on `size` of the job's workers, for one function."""
    with contextlib.ExitStack() as stack:
        pools: list[WorkerPool] = []

        def share(function: Callable[[np.ndarray], Any], rows: Sequence[np.ndarray]) -> list[Any]:
            if not pools:
                pools.append(WorkerPool(job.workers, size, function))
                stack.callback(pools[0].close)
            pool, waiting, values = pools[0], list(enumerate(rows))[::-1], {}
            while waiting or pool.running:
                while waiting and pool.free:
                    place, row = waiting.pop()
                    pool.submit(row, place)
                for future in pool.wait():
                    place = pool.release(future)
                    try:
                        values[place] = future.result()
                    except job.functions.catch as error:  # A dead worker's, if the user says so.
                        values[place] = error
            return [values[place] for place in range(len(rows))]

        yield share


class WorkerPool:
    """`task(row)` on up to `size` workers: processes of our own, or the user's executor."""

    def __init__(self, workers: Any, size: int, task: Callable[[Any], Any]) -> None:
        self._own = not isinstance(workers, futures.Executor)
        self.running: dict[futures.Future, tuple[Any, Any]] = {}
        if not isinstance(workers, futures.ThreadPoolExecutor):
            self._problem = _pickled(task)
            task = functools.partial(_remote, None if self._own else self._problem)
        self._task, self._workers, self.size = task, workers, size  # Only an executor's may change.
        self._idle: list[Any] = [self._start() for _ in range(size * self._own)]

    @property
    def free(self) -> int:
        return max(self.size - len(self.running), 0)

    def submit(self, row: Any, label: Any) -> None:
        executor = self._idle.pop() if self._own else self._workers
        if dask_executor.matches(executor):
            future = dask_executor.submit(executor, self._task, row)
        else:
            future = executor.submit(self._task, row)
        self.running[future] = label, executor

    def wait(self, seconds: float | None = None) -> list[futures.Future]:
        """One finished task or more, or none after so many `seconds`. Each must be released."""
        futures.wait(self.running, seconds, return_when=futures.FIRST_COMPLETED)
        return [future for future in self.running if future.done()]

    def release(self, future: futures.Future) -> Any:
        """Free a finished task's worker, or replace it if it has died. Returns the label."""
        label, executor = self.running.pop(future)
        if self._own and isinstance(future.exception(), futures.BrokenExecutor):
            executor.shutdown()
            executor = self._start()
        self._idle += [executor] * self._own
        return label

    def close(self) -> None:
        for future, (_, executor) in self.running.items():
            future.cancel()
            self._idle.append(executor)
        for executor in self._idle if self._own else ():
            executor.shutdown(kill_workers=True)

    def _start(self) -> futures.Executor:
        """A pool of one, since a pool breaks as a whole when any of its workers dies."""
        import loky

        executor = loky.ProcessPoolExecutor(
            1,
            context=loky.backend.get_context("loky"),  # A new interpreter, never a fork.
            initializer=_install,
            initargs=(self._problem, os.getpid()),
            env={"JAX_ENABLE_X64": str(int(jax.enable_x64.value))},
        )
        executor.submit(int)  # It starts up while the search compiles.
        return executor


def _cores() -> int:
    import loky

    return loky.cpu_count()  # It knows of affinity and of a container's limits.


def _pickled(task: Callable[[np.ndarray], Any]) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(task)
    except Exception as error:
        raise TypeError(
            f"workers: fun, constraints, args and bounds must be picklable to reach another "
            f"process ({error}); create that object inside fun, or pass a ThreadPoolExecutor"
        ) from error


_unpickled = functools.lru_cache(maxsize=1)(pickle.loads)


def _remote(problem: bytes | None, row: np.ndarray) -> Any:
    import cloudpickle

    task = _unpickled(problem or _installed)
    try:
        return task(row)
    except Exception as error:
        try:
            pickle.loads(cloudpickle.dumps(error))
        except Exception:  # It would break the pool, and pass for a dead worker.
            raise RuntimeError(trial.in_words(error)) from error
        raise


def _install(problem: bytes, parent: int) -> None:
    global _installed
    _installed = problem

    def follow() -> None:
        """A parent that is killed cannot stop its workers."""
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=follow, daemon=True).start()
