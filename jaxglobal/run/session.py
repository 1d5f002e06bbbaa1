"""An engine and its state, driven from Python a call at a time."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxglobal.base.control import produce
from jaxglobal.engine.engine import Engine, State
from jaxglobal.engine.method import EXTERNAL, Status
from jaxglobal.engine.result import Result, map_x
from jaxglobal.objective import devices
from jaxglobal.programs import kernel, relay, settings
from jaxglobal.programs.executable import Executable, quick_build
from jaxglobal.programs.fingerprint import Fingerprint
from jaxglobal.programs.packing import Packing
from jaxglobal.run import wire
from jaxglobal.space.space import Space

_SENT = 2048  # An array up to this size is cheaper sent with each call than put on the device.
_STATUSES = {int(status): status for status in Status}  # Several times faster than `Status(n)`.


class Session:
    """Owns a state and donates it to every call, so a call costs the same at any capacity.

    Its programs know neither the objective nor the user's names, so they are stored and shared.
    For an engine in float64, the x64 flag is on only inside these methods, never around the
    user's code.

    Args:
        replies: how many go in one compiled call; by default, a batch.
        fused: the state is for the fused loop, on `device`. `exchange` then asks for nothing.
    """

    def __init__(
        self, engine: Engine, replies: int | None = None, *, fused: bool = False, device: Any = None
    ) -> None:
        self.engine, self.status, self._fused = engine, Status.RUNNING, fused
        self.device = device if fused else settings.host_device()
        self._relay = relay.Relay()
        self._neutral = settings.Neutral(x64=bool(engine.setup.dtype == np.float64))
        self._blank = wire.blank(engine, replies or engine.setup.batch_size)
        with self._neutral:
            leaves, structure = _flattened(engine)
            kind = structure, tuple(map(jax.typeof, leaves)), self._blank.shape
            self._programs = programs = _programs(*kind, fused, self.device, kernel.wanted())
            fixed = programs.engine.pack_on_host(leaves)
            self._fixed = self.put(fixed) if fused else jax.device_put(fixed, self.device)
            programs.prepare(self._fixed, self._blank)
            self._state = programs.init(self._fixed)

    @property
    def shape(self) -> Hashable:
        """Equal for sessions that share their programs."""
        return self._programs

    def external(self, rows: np.ndarray, ticket: int = EXTERNAL) -> np.ndarray:
        return wire.external(self.engine.setup.space, rows, ticket)

    def exchange(
        self, replies: Any, most: int, marks: Any = None, stay: bool = False
    ) -> np.ndarray:
        """Tell `replies`, then ask for at `most` so many requests.

        `marks` has a pair for each reply: whether its row is new to the search, and whether its
        trial has finished. By default all were asked for or reserved, and have finished. To `stay`
        makes the next exchange cheaper, but the caller must `rest` in the end.
        """
        if self._fused and not len(replies):  # It would compile `tell` a second time, for nothing.
            return self._blank[:0]
        size, most = len(self._blank), min(most, self.engine.setup.batch_size)
        for first in range(0, len(replies) or 1, size):
            part, last = slice(first, first + size), first + size >= len(replies)
            matrix = wire.filled(self._blank, replies[part], marks and marks[part], most * last)
            asked = self._relay.send(self._exchange, matrix, stay)
        requests, status = wire.opened(asked)
        self.status = _STATUSES[status]
        return requests

    def rest(self) -> None:
        """End the program that an exchange has left running."""
        self._relay.close()

    def call(self, step: Callable[..., tuple[Any, State]], *operands: Any) -> Any:
        """Compile and run `step(engine, state, *operands)`: keep its state, return its output."""
        self.rest()
        with self._neutral:
            leaves, structure = jax.tree.flatten(operands)
            program = _step(self._programs, step, structure, tuple(map(jax.typeof, leaves)))
            output, self._state = program(self._fixed, self._state, leaves)
            return jax.tree.map(np.asarray, output)

    def put(self, tree: Any) -> Any:
        """`tree` with its large arrays on the device."""
        with self._neutral:
            return jax.tree.map(
                lambda a: jax.device_put(a, self.device) if np.size(a) > _SENT else a, tree
            )

    def summary(self, trials: bool = True, why: Status = Status.RUNNING) -> Result:
        """The result in NumPy values, with rows in place of `x`, if a loop stops it for `why`."""
        self.rest()
        with self._neutral:
            summary = self._programs.summary[trials](self._fixed, self._state, np.int32(why))
            summary = jax.tree.map(lambda array: np.array(array)[()], summary)
        kept = jax.tree.map(lambda array: array[: int(self.engine.limit)], summary.trials)
        return replace(summary, trials=kept)

    def result(self, trials: bool = True, why: Status = Status.RUNNING) -> Result:
        return map_x(self.engine.setup.space.to_x, self.summary(trials, why))

    def _exchange(self, matrix: np.ndarray, stay: bool) -> np.ndarray:
        with self._neutral:
            program = self._programs.exchange
            asked, self._state = program(self._fixed, self._state, matrix, np.bool_(stay))
            return np.asarray(asked)


def _flattened(engine: Engine) -> tuple[list[Any], Any]:
    """The engine's arrays, with every Python number as one, and its anonymous structure."""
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


class _Programs:
    """What all engines of one structure share. Their engine and state are packed."""

    def __init__(
        self, structure: Any, types: tuple, matrix: tuple, fused: bool, device: Any, marked: bool
    ) -> None:
        self._shapes = structure.unflatten([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types])
        self._key = Fingerprint(structure, types, matrix, fused, marked)
        self._fused, self._device = fused, device
        self._on_cpu = (device.platform if device else jax.default_backend()) == "cpu"
        self._stays = not fused and relay.possible()
        self.engine = Packing(self._shapes)
        quick = quick_build() if self._on_cpu else None
        self.init = self._executable(self._init, "init", options=quick)
        self.summary = [
            self._executable(functools.partial(self._summary, trials), trials, options=quick)
            for trials in (False, True)
        ]
        build = quick and quick_build(self._shapes.method.is_light(self._shapes.setup))
        self.exchange = self._executable(self._exchange, "exchange", donate=(1,), options=build)

    def prepare(self, fixed: list, matrix: np.ndarray) -> None:
        """Have the programs of a plain run ready. Each is built while the next is traced."""
        needed: list[tuple[Executable, Any]] = [(self.init, lambda: (fixed,))]
        if not self._fused:
            needed.append((self.exchange, lambda: (fixed, self._packed_shapes, matrix, np.True_)))
        needed.append((self.summary[True], lambda: (fixed, self._packed_shapes, np.int32(0))))
        for stage in Executable.start, Executable.wait:
            for program, arguments in needed:
                stage(program, arguments)

    def step(self, step: Callable[..., Any], structure: Any, types: tuple) -> Executable:
        def packed(fixed: list, state: list, leaves: list) -> tuple[Any, list]:
            engine, operands = self.engine.unpack(fixed), structure.unflatten(leaves)
            with kernel.only_if(self._on_cpu):
                output, new = step(engine, self._state.unpack(state), *operands)
            return output, self._state.pack(new)

        return self._executable(packed, (step.__module__, step.__name__, structure, types), (1,))

    @functools.cached_property
    def _state_shapes(self) -> State:
        with settings.only_on(self._device):
            return _init.eval_shape(self._shapes)

    @functools.cached_property
    def _state(self) -> Packing:
        return Packing(self._state_shapes)

    @property
    def _packed_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return self._state.shapes()

    def _executable(self, function: Any, name: Any, donate: Any = (), options: Any = None) -> Any:
        key = Fingerprint(self._key, name)
        if self._device is None:
            function = functools.partial(devices.on_each_device, function)
        return Executable(function, key, self._device, donate=donate, options=options)

    def _init(self, fixed: list) -> list:
        return self._state.pack(_init(self.engine.unpack(fixed)))

    def _exchange(
        self, fixed: list, state: list, matrix: jax.Array, stay: jax.Array
    ) -> tuple[jax.Array, list]:
        ask = wire.ask_nothing if self._fused else wire.ask

        def once(inputs: tuple[list, jax.Array], state: list) -> tuple[jax.Array, list]:
            engine, matrix = self.engine.unpack(inputs[0]), inputs[1]

            def step(state: list) -> tuple[jax.Array, list]:
                told = wire.tell(engine, self._state.unpack(state), matrix)
                requests, new = ask(engine, told, matrix)
                return requests, self._state.pack(new)

            return produce(matrix[0, -1] >= 0, step, state)  # Always, but a kernel needs a loop.

        def marked(matrix: jax.Array, state: list) -> tuple[jax.Array, list]:
            return kernel.as_one_kernel(once, (fixed, matrix), state)

        with kernel.only_if(self._on_cpu):
            if self._stays:
                return relay.repeated(marked, matrix, state, stay)
            return marked(matrix, state)

    def _summary(self, trials: bool, fixed: list, state: list, why: jax.Array) -> Result:
        engine = self.engine.unpack(fixed)
        return engine.summary(engine.halt(self._state.unpack(state), why), trials)


_init = jax.jit(Engine.init, inline=True)  # One trace serves both the shapes and the program.
_programs = functools.lru_cache(maxsize=64)(_Programs)
_step = functools.lru_cache(maxsize=64)(_Programs.step)
