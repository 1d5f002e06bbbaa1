"""An engine and its state, driven from Python in float64, a call at a time."""

import functools
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.control import when
from jaxglobal.base.native import as_one_kernel
from jaxglobal.drivers.compiled import on_cpu
from jaxglobal.methods.base import Status
from jaxglobal.methods.engine import Batch, Engine, State
from jaxglobal.methods.result import Result, map_x


class Session:
    """Owns a state and donates it to every call, so a call costs the same at any capacity.

    Batches travel as one float64 matrix each way, and the state's small arrays as one vector,
    because the cost of a call from Python grows with every array and pytree node in it. The x64
    flag is on only inside these methods, never around the user's code.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        with jax.enable_x64():
            self._fixed, engine_structure = jax.tree.flatten(jax.device_put(engine))
            shapes, state_structure = jax.tree.flatten(_init.eval_shape(engine))
            self._calls = _compiled(engine_structure, state_structure, tuple(shapes))
            self._state = self._calls["init"](self._fixed)
        self.status = Status.RUNNING

    def exchange(self, told: np.ndarray, most: int) -> np.ndarray:
        """Tell `told`, then ask for at `most` so many points.

        A *slip* is a vector of a row, its point and its ticket. `told` has a slip followed by its
        values on each line; what comes back has the slips of the new points.
        """
        size = self.engine.setup.batch_size
        while True:
            part, told = told[:size], told[size:]
            packed = np.zeros((size, part.shape[1] + 2))
            packed[: len(part), :-2], packed[: len(part), -2] = part, 1
            packed[:, -1] = 0 if len(told) else min(most, size)
            with jax.enable_x64():
                self._state, asked = self._calls["exchange"](self._fixed, self._state, packed)
            asked = np.asarray(asked)
            self.status = Status(int(asked[0, -1]))
            if not len(told):
                return asked[asked[:, -2] > 0, :-2]

    def nothing(self) -> np.ndarray:
        """A `told` with no lines."""
        setup = self.engine.setup
        return np.zeros((0, setup.space.width + setup.dimension + 1 + setup.outputs))

    def foreign(self, rows: np.ndarray) -> np.ndarray:
        """Slips for rows that the search did not ask for. The engine needs `setup.foreign`."""
        marks = np.full((len(rows), self.engine.setup.dimension + 1), -1.0)
        return np.concatenate([rows, marks], axis=1)

    def apply(self, change: Callable[..., State], *operands: Any) -> None:
        """Replace the state by `change(engine, state, *operands)`, compiled once per function."""
        with jax.enable_x64():
            self._state = self._calls["apply"](self._fixed, self._state, change, operands)

    def result(self, trials: bool = True) -> Result:
        """The result so far, in NumPy and Python values."""
        with jax.enable_x64():
            summary = self._calls["summary"](self._fixed, self._state, trials)
        summary = jax.tree.map(lambda array: np.array(array)[()], summary)
        kept = jax.tree.map(lambda array: array[: int(self.engine.limit)], summary.trials)
        return map_x(self.engine.setup.space.to_x, replace(summary, trials=kept))


_init = jax.jit(Engine.init)
_SMALL = 128


def _pack(state: State) -> list[jax.Array]:
    """The small arrays in one float64 vector, which holds each exactly, then the large ones."""
    leaves = jax.tree.leaves(state)
    small = [leaf.ravel().astype("float64") for leaf in leaves if leaf.size <= _SMALL]
    return [jnp.concatenate(small), *(leaf for leaf in leaves if leaf.size > _SMALL)]


def _unpack(packed: list[jax.Array], shapes: tuple[jax.ShapeDtypeStruct, ...]) -> list[jax.Array]:
    leaves, large, start = [], iter(packed[1:]), 0
    for each in shapes:
        if each.size > _SMALL:
            leaves.append(next(large))
        else:
            part = jax.lax.slice_in_dim(packed[0], start, start := start + each.size)
            leaves.append(part.reshape(each.shape).astype(each.dtype))
    return leaves


@functools.lru_cache(maxsize=64)
def _compiled(engine_structure: Any, state_structure: Any, shapes: tuple) -> dict[str, Any]:
    def rebuilt(fixed: list[Any], state: list[Any]) -> tuple[Engine, State]:
        return engine_structure.unflatten(fixed), state_structure.unflatten(_unpack(state, shapes))

    def step(fixed: list[Any], leaves: list[Any], packed: jax.Array) -> tuple[list, jax.Array]:
        engine, state = rebuilt(fixed, leaves)
        setup = engine.setup
        edges = np.cumsum([setup.space.width, setup.dimension, 1, setup.outputs, 1])
        rows, points, tickets, values, valid, most = jnp.split(packed, edges, axis=1)
        points = jnp.where(tickets < 0, engine.foreign(rows, valid).points, points)
        told = Batch(
            rows=rows, points=points, tickets=tickets[:, 0].astype("int32"), valid=valid[:, 0] > 0
        )
        batch, state = engine.ask(engine.tell(state, told, values), most[0, 0].astype("int32"))
        status = jnp.broadcast_to(engine.status(state), batch.valid.shape)
        columns = batch.rows, batch.points, batch.tickets, batch.valid, status
        return _pack(state), jnp.column_stack(columns)

    def exchange(fixed: list[Any], leaves: list[Any], packed: jax.Array) -> tuple[list, jax.Array]:
        setup = engine_structure.unflatten(fixed).setup
        blank: Any = np.zeros((setup.batch_size, setup.space.width + setup.dimension + 3))

        def once(inputs: tuple[list[Any], jax.Array], leaves: list[Any]) -> tuple[list, jax.Array]:
            fixed, packed = inputs  # A loop of one trip, as `as_one_kernel` needs one.
            return when(
                packed[0, -1] >= 0, lambda old: step(fixed, old[0], packed), (leaves, blank)
            )

        return (as_one_kernel if on_cpu() else operator.call)(once, (fixed, packed), leaves)

    def apply(fixed: list[Any], leaves: list[Any], change: Any, operands: tuple) -> list[Any]:
        return _pack(change(*rebuilt(fixed, leaves), *operands))

    def summary(fixed: list[Any], leaves: list[Any], trials: bool) -> Result:
        return Engine.summary(*rebuilt(fixed, leaves), trials)

    return {
        "init": jax.jit(lambda fixed: _pack(_init(engine_structure.unflatten(fixed)))),
        "exchange": jax.jit(exchange, donate_argnums=1),
        "apply": jax.jit(apply, donate_argnums=1, static_argnums=2),
        "summary": jax.jit(summary, static_argnums=2),
    }
