"""A session's state in the interpreter's memory, where its steps change it in place."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxglobal.backend import Block, Fingerprint, Linked, Trace, Translation, translation, types_of
from jaxglobal.engine.engine import Engine, State
from jaxglobal.engine.result import Result
from jaxglobal.run import wire


class Interpreted:
    """Raises `Unsupported`, and leaves the state as it was, for a step that it cannot run.

    Attributes:
        prepared: for each step of `calls`, a function from its operands to its output's leaves.
    """

    def __init__(
        self,
        structure: Any,
        types: tuple,
        leaves: list,
        blank: np.ndarray | None,
        calls: Sequence[tuple] = (),
        state: list | None = None,
    ) -> None:
        translation.begin()
        self._fixed = Block(types_of(types), leaves)
        self.programs = programs = _programs(structure, types)
        # The kernels are needed only to link, so they are compiled while all this is traced.
        init = programs.init
        calls = calls if blank is None else [(_exchange, blank)]
        steps = {call[0]: programs.step(*call) for call in calls}
        if calls:
            programs.step(_full_summary, np.int32(0))
        if state is None:
            start = init.linked(self._fixed, Block(()))
            start()
            self._state = start.outputs
        elif types_of(state) == init.code.outputs:
            self._state = Block(init.code.outputs, state)
        else:
            raise ValueError("state comes from a search with other options")
        self.prepared = {step: steps[step].linked(self._fixed, self._state) for step in steps}
        self._links: dict[Translation, Linked] = {}

    @property
    def state(self) -> State:
        """Views of the memory that the next step changes."""
        return self.programs.init.output.unflatten(self._state.arrays)

    def exchange(self, matrix: np.ndarray) -> np.ndarray:
        return self.prepared[_exchange](matrix)[0].copy()

    def call(self, step: Callable[..., Any], *operands: Any) -> Any:
        program = self.programs.step(step, *operands)
        if program not in self._links:
            self._links[program] = program.linked(self._fixed, self._state)
        outputs = self._links[program](*jax.tree.leaves(operands))
        return program.output.unflatten([array.copy() for array in outputs])

    def summary(self, trials: bool, why: np.int32) -> Result:
        if not trials:
            return self.call(_brief_summary, why)
        # Its outputs are as large as the log, so they become the result's instead of being copied.
        program = self.programs.step(_full_summary, why)
        return program.output.unflatten(program.linked(self._fixed, self._state)(why))


class _Programs:
    """The translated steps, which all engines of one structure share."""

    def __init__(self, structure: Any, types: tuple) -> None:
        self._key, self._engine = Fingerprint(structure, types), _shapes(structure, types)
        self._steps: dict[Any, Translation] = {}

    @functools.cached_property
    def init(self) -> Translation:
        return translation.stored(Fingerprint(self._key, "init"), lambda: self._traced_init)

    def step(self, step: Callable[..., Any], *operands: Any) -> Translation:
        leaves, structure = jax.tree.flatten(operands)
        kind = structure, tuple(map(jax.typeof, leaves))
        if (found := self._steps.get((step, kind))) is None:
            found = self._steps[step, kind] = translation.stored(
                Fingerprint(self._key, step.__module__, step.__name__, kind),
                lambda: Trace(step, self._engine, self._traced_init.output, *_shapes(*kind)),
            )
        return found

    @functools.cached_property
    def _traced_init(self) -> Trace:
        return Trace(lambda engine, _: (engine.init(), None), self._engine, ())


def _shapes(structure: Any, types: tuple) -> Any:
    return structure.unflatten([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types])


def _exchange(engine: Engine, state: State, matrix: jax.Array) -> tuple[jax.Array, State]:
    return wire.ask(engine, wire.tell(engine, state, matrix), matrix)


def _brief_summary(engine: Engine, state: State, why: jax.Array) -> tuple[Result, None]:
    return engine.summary(engine.halt(state, why), trials=False), None


def _full_summary(engine: Engine, state: State, why: jax.Array) -> tuple[Result, None]:
    return engine.summary(engine.halt(state, why)), None


_programs = functools.lru_cache(maxsize=64)(_Programs)
