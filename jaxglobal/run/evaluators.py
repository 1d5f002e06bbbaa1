"""Evaluators, which call the user's functions for the host loop."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import collector_paused, on_a_thread, settings
from jaxglobal.objective import keys, trial
from jaxglobal.objective.traced import Objective
from jaxglobal.objective.trial import Record
from jaxglobal.run import wire
from jaxglobal.run.job import Job
from jaxglobal.run.monitor import OutOfTime, interrupt_after
from jaxglobal.run.searcher import finished
from jaxglobal.run.wire import TrialUpdate

SaveTrials = Callable[[Sequence[Record]], None]
"""Takes each trial as soon as it has finished, for the journal."""
MakeTrials = Callable[[np.ndarray], Sequence[Record | None]]
"""Makes the trials at some rows. It may leave some out if the time is up."""


class Evaluator:
    def room(self) -> int:
        """How many requests it can take now."""
        raise NotImplementedError

    def evaluate(self, requests: np.ndarray) -> list[TrialUpdate]:
        """Start these trials, and wait until there is an update on any trial."""
        raise NotImplementedError

    def expects(self, stopping: bool) -> bool:
        """Whether to wait for updates, even if there is no further request."""
        return False


class InStep(Evaluator):
    """Finishes each batch before it takes the next."""

    def __init__(self, job: Job, attempt: MakeTrials) -> None:
        self._job, self._width, self._attempt = job, job.space.width, attempt

    def room(self) -> int:
        return self._job.batch

    def evaluate(self, requests: np.ndarray) -> list[TrialUpdate]:
        records, asked = self._attempt(requests[:, : self._width]), wire.lines(requests)
        if type(records) is _CompiledTrials:
            return list(map(TrialUpdate, asked, records.values()))
        return [finished(self._job, a, b) for a, b in zip(asked, records, strict=False) if b]


def in_this_process(
    job: Job, save: SaveTrials = lambda _: None, size: int | None = None
) -> MakeTrials:
    """The job's functions for up to `size` rows at once; by default, a batch."""
    if job.objective is None:
        return functools.partial(_one_by_one, job, save, itertools.count(job.first_key))
    return _Jitted(job, job.objective, save, size or job.batch)


def _one_by_one(
    job: Job, save: SaveTrials, numbers: Iterator[int], rows: np.ndarray
) -> list[Record]:
    records, functions, space = [], job.functions, job.space
    keyed, timed = keys.are_in(functions), job.monitor.time_left() < math.inf
    for place in range(len(rows)):  # Iterating over an array is slower.
        own = keys.numbered(functions, next(numbers)) if keyed else functions
        try:
            record = trial.attempt(own, space, rows[place])
        except OutOfTime:
            break
        save([record])
        records.append(record if record.error is None else trial.logged(space, record))
        if timed and job.monitor.time_left() <= 0:
            break
    return records


class _CompiledTrials(Sequence[Record]):
    """A batch's records. Making one costs more than a cheap trial, so each waits until it is read.

    Args:
        found: a line for each row, with its values and then any Jacobian.
    """

    def __init__(self, rows: np.ndarray, found: np.ndarray, lengths: tuple[int, ...]) -> None:
        self._rows, self._found, self._lengths = rows, found, lengths

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, place: Any) -> Any:
        line, cuts = self._found[place], trial.cuts(self._lengths[:-1])
        slopes = line[cuts[-1].stop :].reshape(cuts[-1].stop, -1)
        return Record(self._rows[place], [line[a] for a in cuts], slopes if slopes.size else None)

    def values(self) -> list[wire.TrialValues]:
        return [(self._lengths, line) for line in wire.lines(self._found)]


class _Jitted:
    """The traced functions, compiled apart from the search, on JAX's default device."""

    def __init__(self, job: Job, objective: Objective, save: SaveTrials, size: int) -> None:
        self._job, self._save = job, save
        self._neutral, self._debugging = settings.Neutral(), settings.debugging_nans()
        self._guard = contextlib.nullcontext if job.checkpoint is None else interrupt_after
        self._number = job.first_key
        rows = np.zeros((size, job.space.width), job.space.dtype)
        with self._neutral, collector_paused():
            self._inputs, structure = jax.tree.flatten(jax.device_put(objective))
            self._evaluate = _jitted(structure, job.gradients, job.elastic)
            # It compiles while the search is traced or loaded.
            lowered = self._evaluate.lower(self._inputs, rows)
            self._compiling: Future | None = on_a_thread(lowered.compile)
        self._cuts, self._slots = trial.cuts(objective.program.widths), np.arange(size)
        self._keyed, self._lengths = keys.are_in(job.functions), (*objective.program.widths, 1)

    def __call__(self, rows: np.ndarray, last: Sequence[Any] = ()) -> Sequence[Record]:
        """`last` replaces the objective's last inputs."""
        inputs = [*self._inputs[: -len(last)], *last] if last else self._inputs
        padded = rows.take(self._slots, 0, mode="clip")  # With a real point: others may be invalid.
        if self._keyed:
            inputs = [*inputs[:-1], np.uint32(self._number % 2**32)]
            self._number += len(rows)
        if self._compiling is not None:
            self._compiling.result()
            self._compiling = None
        with self._guard():
            with self._neutral:
                found = np.asarray(self._evaluate(inputs, padded), self._job.space.dtype)[
                    : len(rows)
                ]
            records = _CompiledTrials(rows, found, self._lengths)
            self._save(records)
        for record in records if self._debugging else ():
            self._raise_at_nan(record)
        return records

    def _called(self, values: np.ndarray) -> list[slice]:
        """The slices of `values` that belong to the functions that a trial has called."""
        for number, cut in enumerate(self._cuts[: self._job.functions.guards]):
            if not trial.holds(values[cut]):
                return self._cuts[: number + 1]
        return self._cuts

    def _raise_at_nan(self, record: Record) -> None:
        """Call a function that gave NaN once more, uncompiled, so that JAX can name the line."""
        functions, values = self._job.functions, np.concatenate(record.parts)
        in_order = *functions.constraints, functions.fun
        for function, cut in zip(in_order, self._called(values), strict=False):
            if not np.isfinite(values[cut]).all():
                with self._neutral:
                    x = self._job.space.to_x(jnp.asarray(record.row))
                function(x, *functions.args)


@functools.lru_cache(maxsize=64)
def _jitted(structure: Any, gradients: bool, in_turn: bool) -> Any:
    @jax.jit
    def objective(inputs: list[Any], rows: jax.Array) -> jax.Array:
        """A line for each row, with its values and then their Jacobian: one array is quicker."""
        valid = np.ones(len(rows), bool)
        own = structure.unflatten(inputs)
        if in_turn:  # XLA then takes it for small, and saves the 40 µs of using another thread.
            values, jacobians = jax.lax.map(lambda row: own.trial(row, gradients), rows)
        else:
            numbers = inputs[-1] + np.arange(len(rows), dtype=np.uint32) if own.keyed else None
            values, jacobians = own.evaluate(rows, valid, gradients, numbers)
        return jnp.hstack([values, jacobians.reshape(len(rows), -1)]) if gradients else values

    return objective
