"""An engine and its state, stepped from Python."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxglobal.backend import Unsupported, collector_paused, host_device, settings
from jaxglobal.engine.engine import Engine, State
from jaxglobal.engine.method import EXTERNAL, Status
from jaxglobal.engine.result import Result, map_x
from jaxglobal.run import compiled, wire
from jaxglobal.run.compiled import Compiled
from jaxglobal.run.interpreted import Interpreted
from jaxglobal.space.space import Space

logger = logging.getLogger("jaxglobal")

StepCall = tuple[Any, ...]
"""The arguments of `Session.call`: a step and its operands."""

_STATUSES = {int(status): status for status in Status}  # Several times faster than `Status(n)`.


class Session:
    """Owns a state that every step changes in place, so a step costs the same at any capacity.

    Its programs depend on neither the objective nor the user's names, so they can be shared.
    For an engine in float64, the x64 flag is on only inside these methods, never around the
    user's code.

    Args:
        replies: how many are told in one step; by default, a batch.
        fused: the state is for the fused loop, on `device`. `exchange` then asks for nothing.
        calls: the session is for such steps, which it prepares, and not for `exchange`.
        state: one to go on from, instead of `engine.init()`.
    """

    def __init__(
        self,
        engine: Engine,
        replies: int | None = None,
        *,
        fused: bool = False,
        device: Any = None,
        calls: Sequence[StepCall] | None = None,
        state: State | None = None,
    ) -> None:
        self.engine, self.status, self._fused, self._device = engine, Status.RUNNING, fused, device
        self._x64 = bool(engine.setup.dtype == np.float64)
        self._neutral = settings.Neutral(self._x64)
        self._blank = wire.blank(engine, replies or engine.setup.batch_size)
        self._replies = wire.ReplyMatrix(self._blank)
        self._runner: Interpreted | Compiled
        with self._neutral, collector_paused():
            leaves, structure = _flattened(engine)
            blank = self._blank if calls is None else None
            start = None if state is None else jax.tree.leaves(state)
            self._parts = structure, tuple(map(jax.typeof, leaves)), leaves, blank
            if fused:
                self._runner = Compiled(*self._parts, fused, device)
                return
            try:
                if engine.method.runs_user_code():
                    raise Unsupported("the user's function")
                self._runner = Interpreted(*self._parts, calls or (), start)
            except Unsupported as reason:
                self._leave_the_interpreter(reason, start)

    @property
    def uses_interpreter(self) -> bool:
        return isinstance(self._runner, Interpreted)

    @functools.cached_property
    def state_bytes(self) -> int:
        return sum(array.nbytes for array in jax.tree.leaves(self._view()))

    def state(self) -> State:
        """A copy of the state, in NumPy arrays."""
        return jax.tree.map(np.array, self._view())

    def external(self, rows: np.ndarray, ticket: int = EXTERNAL) -> np.ndarray:
        return wire.external(self.engine.setup.space, rows, ticket)

    def exchange(self, replies: Any, most: int, marks: Any = None) -> np.ndarray:
        """Tell `replies`, then ask for at `most` so many requests.

        `marks` has a pair for each reply: whether its row is new to the search, and whether its
        trial has finished. By default no row is new, and every trial has finished.
        """
        if self._fused and not len(replies):  # It would compile `tell` a second time, for nothing.
            return self._blank[:0]
        size, most = len(self._blank), min(most, self.engine.setup.batch_size)
        for first in range(0, len(replies) or 1, size):
            part, last = slice(first, first + size), first + size >= len(replies)
            matrix = self._replies.filled(replies[part], marks and marks[part], most * last)
            if isinstance(self._runner, Interpreted):  # It needs no JAX settings.
                asked = self._runner.exchange(matrix)
            else:
                with self._neutral:  # A copy, since XLA may still read it after the call.
                    asked = self._runner.exchange(matrix.copy())
        requests, status = wire.requests_and_status(asked)
        self.status = _STATUSES[status]
        return requests

    def call(self, step: Callable[..., tuple[Any, State]], *operands: Any) -> Any:
        """Run `step(engine, state, *operands)`: keep its state, and return its output."""
        return self._run(lambda runner: runner.call(step, *operands))

    def call_prepared(self, step: Callable[..., Any], *operands: Any) -> list[np.ndarray]:
        """A quicker `call` for one of `calls`. Its output is flat, and lasts until the next one."""
        if type(runner := self._runner) is Interpreted and step in runner.prepared:
            return runner.prepared[step](*operands)
        return jax.tree.leaves(self.call(step, *operands))

    def put(self, tree: Any) -> Any:
        """`tree` with its large arrays on the fused loop's device."""
        with self._neutral:
            return compiled.put(tree, self._device)

    def summary(self, trials: bool = True, why: Status = Status.RUNNING) -> Result:
        """The result in NumPy values, with rows in place of `x`. `why` says why a loop stopped."""
        summary = self._run(lambda runner: runner.summary(trials, np.int32(why)))
        summary = jax.tree.map(lambda array: array[()], summary)
        kept = jax.tree.map(lambda array: array[: int(self.engine.limit)], summary.trials)
        return replace(summary, trials=kept)

    def result(self, trials: bool = True, why: Status = Status.RUNNING) -> Result:
        return map_x(self.engine.setup.space, self.summary(trials, why))

    def _view(self) -> State:
        runner = self._runner
        return runner.state if isinstance(runner, Interpreted) else self.call(_read_state)

    def _run(self, action: Callable[[Interpreted | Compiled], Any]) -> Any:
        with settings.Neutral(self._x64):  # The caller's settings may have changed.
            try:
                return action(self._runner)
            except Unsupported as reason:
                assert isinstance(self._runner, Interpreted)
                self._leave_the_interpreter(reason, jax.tree.leaves(self._runner.state))
            return action(self._runner)

    def _leave_the_interpreter(self, reason: Unsupported, state: list | None = None) -> None:
        logger.debug("XLA compiles the search, since the interpreter cannot run %s", reason)
        self._runner = Compiled(*self._parts, False, host_device(), state)


def _read_state(engine: Engine, state: State) -> tuple[State, State]:
    return state, state


def _flattened(engine: Engine) -> tuple[list[Any], Any]:
    """The engine's arrays, with every Python number as one, and its `_anonymous` structure."""
    leaves, structure = jax.tree.flatten(engine)
    return [
        a if isinstance(a, jax.Array) else np.asarray(a, jax.dtypes.result_type(a)) for a in leaves
    ], _anonymous(structure)


@functools.lru_cache(maxsize=64)
def _anonymous(structure: Any) -> Any:
    """An engine's structure without the user's names and ranges."""
    engine = jax.tree.map(
        lambda node: node.anonymous() if isinstance(node, Space) else node,
        structure.unflatten([0] * structure.num_leaves),
        is_leaf=lambda node: isinstance(node, Space),
    )
    setup = replace(engine.setup, space=engine.setup.space.uncounted())
    return jax.tree.structure(replace(engine, setup=setup))
