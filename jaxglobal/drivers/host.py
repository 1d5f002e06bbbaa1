"""The host loop: any Python callable, one trial after another."""

import functools
from collections.abc import Callable

import numpy as np

from jaxglobal.drivers.functions import Functions, as_values
from jaxglobal.drivers.monitor import Monitor
from jaxglobal.drivers.session import Session
from jaxglobal.methods.base import Status
from jaxglobal.methods.engine import Engine
from jaxglobal.methods.result import Result
from jaxglobal.space.space import Space

Parts = list[np.ndarray]
"""The values of the functions that one trial called: constraints in order, then the objective."""


def evaluate(functions: Functions, space: Space, row: np.ndarray) -> Parts:
    """One trial. Nothing is called where an earlier constraint fails."""
    parts = []
    for number, function in (*enumerate(functions.constraints), (None, functions.fun)):
        # Each function gets its own copy, which it may change.
        returned = function(space.to_x(row.copy()), *functions.args)
        parts.append(as_values(returned, np.float64, np, number))
        if functions.ordered and not np.all((parts[-1] <= 0) & np.isfinite(parts[-1])):
            break
    return parts


class HostSearch:
    """A `Session` that learns the length of each constraint's value as trials reach it.

    That length sets array shapes, but a constraint may be called only where those before it
    hold. So each is taken for a scalar, and if it is not, the search restarts from the trials
    made so far.
    """

    def __init__(self, build: Callable[..., Engine], constraints: int) -> None:
        self._build = build
        self._widths: list[int | None] = [None] * constraints
        self._finished: list[tuple[np.ndarray, Parts]] = []  # Kept while a width is unknown.
        self.session = Session(build(constraints=(1,) * constraints))

    def exchange(self, finished: list[tuple[np.ndarray, Parts]], most: int) -> np.ndarray:
        """Tell slips with what their trials gave, then ask for at `most` so many slips."""
        if None in self._widths:
            self._finished += finished
        for _, parts in finished:
            self._learn_widths(parts)
        widths = tuple(1 if width is None else width for width in self._widths)
        if widths != self.session.engine.setup.constraints:
            self.session = Session(self._build(constraints=widths, foreign=True, x0=None))
            width = self.session.engine.setup.space.width
            finished = [
                (self.session.foreign(slip[None, :width])[0], parts)
                for slip, parts in self._finished
            ]
        told = np.full((len(finished), self.session.nothing().shape[1]), np.nan)
        for line, (slip, parts) in zip(told, finished, strict=True):
            known = np.concatenate([slip, *parts])
            line[: len(known)] = known
        return self.session.exchange(told, most)

    def _learn_widths(self, parts: Parts) -> None:
        for number, (part, width) in enumerate(zip(parts, self._widths, strict=False)):
            if width is not None and width != len(part):
                raise ValueError(
                    f"constraints[{number}] must always return the same number of values, "
                    f"but returned {width} and then {len(part)}"
                )
            self._widths[number] = len(part)


def run(build: Callable[..., Engine], functions: Functions, monitor: Monitor) -> Result:
    """Solve with the engine that `build(constraints=widths)` makes."""
    search = HostSearch(build, len(functions.constraints))
    setup = search.session.engine.setup
    space, size, why = setup.space, setup.batch_size, Status.RUNNING
    slips = search.exchange([], size)
    while len(slips) and why == Status.RUNNING:
        finished = []
        for slip in slips:
            finished.append((slip, evaluate(functions, space, slip[: space.width])))
            if monitor.time_left() <= 0:
                break
        slips = search.exchange(finished, 0 if monitor.callback else size)
        so_far = functools.partial(search.session.result, trials=False)
        why = monitor.look(so_far, last=search.session.status != Status.RUNNING)
        if monitor.callback and why == Status.RUNNING:
            slips = search.exchange([], size)
    if why != Status.RUNNING:
        search.session.apply(Engine.halt, np.int32(why))
    return search.session.result()
