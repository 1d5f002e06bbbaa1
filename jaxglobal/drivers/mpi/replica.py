"""One rank's own engine in an asynchronous search, which also learns the trials of the others."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.drivers import compiled
from jaxglobal.drivers.journal.format import Record
from jaxglobal.drivers.mpi.ledger import EARLIER, Key
from jaxglobal.methods.base import FOREIGN, PEER, Status
from jaxglobal.methods.engine import Batch, Engine, State
from jaxglobal.methods.result import Result

Slip = tuple[np.ndarray, int]
"""The point and the ticket of a row that this engine asked for."""

_PEER_LINES = 8  # The most lines of one call that are set aside for others' trials.


class Replica:
    """Like a `Session`, but in the engine's precision, and with Jacobians and reservations."""

    def __init__(self, engine: Engine) -> None:
        self.engine, setup = engine, engine.setup
        self._precision: Callable[[], Any] = (
            jax.enable_x64 if setup.dtype == np.float64 else contextlib.nullcontext
        )
        with self._precision():
            self._fixed, engine_structure = jax.tree.flatten(jax.device_put(engine))
            self._state, self._structure = jax.tree.flatten(compiled.init(engine))
        self._call = _compiled(engine_structure, self._structure)
        others = setup.batch_size * (setup.share.size - 1)
        self._lines = setup.batch_size + min(others, max(_PEER_LINES, setup.batch_size))
        self.pending: dict[Key, Slip | None] = {}  # None for a row of another rank.
        self.status = Status.RUNNING

    def exchange(
        self, news: Iterable[tuple[Key, np.ndarray, Record | None]], most: int
    ) -> list[tuple[np.ndarray, Slip]]:
        """Learn of rows that started or finished, then ask for at most so many.

        The caller files the slips in `pending`, under the keys that it gives them.
        """
        setup, news = self.engine.setup, list(news)
        width, edges = setup.space.width, _edges(self.engine)
        while True:
            part, news = news[: self._lines], news[self._lines :]
            numbers = np.zeros((self._lines, edges[-1]), setup.dtype)
            numbers[:, edges[1] :] = np.nan
            marks = np.zeros((self._lines, 4), np.int32)
            for place, (key, row, outcome) in enumerate(part):
                line, new = numbers[place], key not in self.pending
                # Earlier trials have no rank of their own to follow them up, so the first does.
                owner = FOREIGN if key[0] == EARLIER and setup.share.rank == 0 else PEER
                point, ticket = self.pending.setdefault(key, None) or (0, owner)
                line[:width], line[width : edges[1]] = row, point
                marks[place, :3] = ticket, new, outcome is not None
                if outcome is not None:
                    del self.pending[key]
                    line[edges[1] : edges[2]] = outcome.values(setup.outputs)
                    if setup.gradients and outcome.jacobian is not None:
                        line[edges[2] :][: outcome.jacobian.size] = outcome.jacobian.ravel()
            marks[:, 3] = 0 if news else most
            with self._precision():
                self._state, *asked = self._call(self._fixed, self._state, numbers, marks)
            numbers, marks = map(np.asarray, asked)
            if not news:
                self.status = Status(marks[0, 2])
                return [
                    (line[:width], (line[width:], ticket))
                    for line, (ticket, valid, _) in zip(numbers, marks, strict=True)
                    if valid
                ]

    def summary(self, trials: bool, why: Status = Status.RUNNING) -> Result:
        """The result in NumPy values, with rows in place of `x`."""
        with self._precision():
            state = jax.tree.unflatten(self._structure, self._state)
            summary = _summary(self.engine, state, np.int32(why), trials)
        summary = jax.tree.map(lambda array: np.array(array)[()], summary)
        kept = jax.tree.map(lambda array: array[: int(self.engine.limit)], summary.trials)
        return replace(summary, trials=kept)


def _edges(engine: Engine) -> list[int]:
    """Where a line's row, point, values and Jacobian end."""
    setup, width = engine.setup, engine.setup.space.width
    sizes = width, setup.dimension, setup.outputs, setup.gradients * setup.outputs * width
    return np.cumsum(sizes).tolist()


@functools.partial(jax.jit, static_argnames="trials")
def _summary(engine: Engine, state: State, why: jax.Array, trials: bool) -> Result:
    return engine.summary(engine.halt(state, why), trials)


def _exchange(inputs: tuple[Engine, jax.Array, jax.Array], state: State) -> tuple[State, Batch]:
    engine, numbers, marks = inputs
    rows, points, values, jacobians = jnp.split(numbers, _edges(engine)[:-1], axis=1)
    tickets, new, finished, most = marks.T
    theirs = engine.foreign(rows, new > 0)
    points = jnp.where(tickets[:, None] < 0, theirs.points, points)
    told = Batch(rows=rows, points=points, tickets=tickets, valid=finished > 0)
    slopes = jacobians.reshape(*values.shape, -1) if engine.setup.gradients else None
    state = engine.tell(engine.reserve(state, theirs), told, values, slopes)
    batch, state = engine.ask(state, most[0])
    return state, batch


@functools.lru_cache(maxsize=64)
def _compiled(engine_structure: Any, state_structure: Any) -> Any:
    def call(fixed: list[Any], leaves: list[Any], numbers: jax.Array, marks: jax.Array) -> tuple:
        engine = engine_structure.unflatten(fixed)
        state, batch = _exchange((engine, numbers, marks), state_structure.unflatten(leaves))
        status = jnp.broadcast_to(engine.status(state), batch.valid.shape)
        marks = jnp.column_stack([batch.tickets, batch.valid, status])
        return jax.tree.leaves(state), jnp.column_stack([batch.rows, batch.points]), marks

    return jax.jit(call, donate_argnums=1)
