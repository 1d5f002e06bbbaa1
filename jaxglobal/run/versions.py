"""States that are immutable values, although a session changes its state in place.

The newest version of a state owns the session, and a step passes it on to the next version. The
session lists its steps since the last copy of the whole state, and every version knows its place in
that list. So an older version can be rebuilt, in a session of its own.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxglobal.backend import on_a_thread
from jaxglobal.base.trees import inside_a_trace
from jaxglobal.engine.engine import Engine
from jaxglobal.run.session import Session, StepCall

T = TypeVar("T")

# The state is copied when the steps since the last copy have paid for it. So a step's share of
# that work is the same at any capacity, and a rebuild costs a fixed multiple of a copy.
_BYTES_A_STEP = 2**13
_FIXED_COST = 2**21  # Copying some hundreds of small arrays takes as long as so many bytes.


class _Owned:
    """A session, and its steps since a copy of its state.

    They are one list: a chain of versions would keep Python's garbage collector busy.
    """

    __slots__ = "copy", "owed", "session", "steps"

    def __init__(self, session: Session, copy: Any) -> None:
        self.session, self.copy, self.owed = session, copy, _FIXED_COST + session.state_bytes
        self.steps: list[StepCall] = []


class Version:
    """One value of an engine's state.

    Args:
        calls: examples of the steps to come, which a new session prepares.
        origin: the state's arrays, which nothing may change later; by default `engine.init()`.
    """

    __slots__ = "_owned", "_source", "calls", "engine"

    def __init__(self, engine: Engine, calls: Sequence[StepCall], origin: Any = None) -> None:
        self.engine, self.calls = engine, calls
        self._source: tuple[Any, Sequence[StepCall], int] = origin, (), 0  # After so many steps.
        # It holds one session or none. Whoever uses it takes it out, so that another thread, or
        # a call after Ctrl-C, never finds a state that is half changed.
        self._owned: list[_Owned] = []

    def uses_interpreter(self) -> bool:
        """Whether a step would run on the interpreter straight away, with no help from JAX."""
        for owned in self._owned:
            return owned.session.uses_interpreter
        return False

    def after(self, call: StepCall) -> tuple[list[np.ndarray], "Version"]:
        """One of the `calls`, with operands that never change: its output, and the next version.

        The output is flat, and lasts until the next version takes a step.
        """
        owned, new = self._take(), Version(self.engine, self.calls)
        output = owned.session.call_prepared(*call)
        owned.steps.append(call)
        owned.owed -= _BYTES_A_STEP
        for operand in call[1:]:
            owned.owed -= operand.nbytes
        if owned.owed <= 0:
            owned = _Owned(owned.session, owned.session.state())
        new._source = owned.copy, owned.steps, len(owned.steps)
        new._owned.append(owned)
        return output, new

    def read(self, look: Callable[[Session], T]) -> T:
        """`look(session)`, which must leave the state as it is."""
        owned = self._take()
        found = look(owned.session)
        self._owned[:] = [owned]
        return found

    def arrays(self) -> Any:
        """The state, as a pytree of NumPy arrays."""
        state, _, count = self._source
        if state is None or count:
            # JAX may ask for them during a trace, of which another thread knows nothing.
            state = on_a_thread(self._copy).result() if inside_a_trace() else self._copy()
            self._source = state, (), 0
        return state

    def _copy(self) -> Any:
        return self.read(Session.state) if self._owned else self._rebuilt(()).state()

    def _take(self) -> _Owned:
        try:
            return self._owned.pop()
        except IndexError:
            session, (state, _, count) = self._rebuilt(self.calls), self._source
        if count:  # A state that is used twice may well be used again.
            self._source = (state := session.state()), (), 0
        return _Owned(session, state)

    def _rebuilt(self, calls: Sequence[StepCall]) -> Session:
        state, steps, count = self._source
        session = Session(self.engine, calls=calls, state=state)
        for call in steps[:count]:
            session.call_prepared(*call)
        return session


def copied(state: Any) -> Any:
    """A state for a new `Version`. Its owner may go on to donate the original."""
    return jax.tree.map(np.array, state)
