"""States that are immutable values, although a session changes its state in place.

The newest version of a state owns the session, and a step passes it on to the next version. Every
version also remembers the step that made it, back to the last copy of the whole state. So an older
version can be rebuilt, in a session of its own.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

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


class _Change(NamedTuple):
    before: "Version"
    call: StepCall
    paid: int  # The bytes that the steps since the last copy have paid for.


class Version:
    """One value of an engine's state.

    Args:
        calls: examples of the steps to come, which a new session prepares.
        origin: the state's arrays, which nothing may change later; by default `engine.init()`.
    """

    __slots__ = "_origin", "_sessions", "calls", "engine"

    def __init__(self, engine: Engine, calls: Sequence[StepCall], origin: Any = None) -> None:
        self.engine, self.calls, self._origin = engine, calls, origin
        # It holds one session or none. Whoever uses it takes it out, so that another thread, or
        # a call after Ctrl-C, never finds a state that is half changed.
        self._sessions: list[Session] = []

    def uses_interpreter(self) -> bool:
        """Whether a step would run on the interpreter straight away, with no help from JAX."""
        for session in self._sessions:
            return session.uses_interpreter
        return False

    def after(self, call: StepCall) -> tuple[list[np.ndarray], "Version"]:
        """One of the `calls`, with operands that never change: its output, and the next version.

        The output is flat, and lasts until the next version takes a step.
        """
        session, last = self._take_session(), self._origin
        output = session.call_prepared(*call)
        paid = _BYTES_A_STEP + (last.paid if type(last) is _Change else 0)
        for operand in call[1:]:
            paid += operand.nbytes
        if paid >= _FIXED_COST + session.state_bytes:
            new = Version(self.engine, self.calls, session.state())
        else:
            new = Version(self.engine, self.calls, _Change(self, call, paid))
        new._sessions.append(session)
        return output, new

    def read(self, look: Callable[[Session], T]) -> T:
        """`look(session)`, which must leave the state as it is."""
        session = self._take_session()
        found = look(session)
        self._sessions[:] = [session]
        return found

    def arrays(self) -> Any:
        """The state, as a pytree of NumPy arrays."""
        if self._origin is None or type(self._origin) is _Change:
            # JAX may ask for them during a trace, of which another thread knows nothing.
            copy = self._copy
            self._origin = on_a_thread(copy).result() if inside_a_trace() else copy()
        return self._origin

    def _copy(self) -> Any:
        return self.read(Session.state) if self._sessions else self._rebuilt(()).state()

    def _take_session(self) -> Session:
        try:
            return self._sessions.pop()
        except IndexError:
            session = self._rebuilt(self.calls)
        if type(self._origin) is _Change:  # A state that is used twice may well be used again.
            self._origin = session.state()
        return session

    def _rebuilt(self, calls: Sequence[StepCall]) -> Session:
        origin, replayed = self._origin, []
        while type(origin) is _Change:
            replayed.append(origin.call)
            origin = origin.before._origin
        session = Session(self.engine, calls=calls, state=origin)
        for call in reversed(replayed):
            session.call_prepared(*call)
        return session


def copied(state: Any) -> Any:
    """A state for a new `Version`. Its owner may go on to donate the original."""
    return jax.tree.map(np.array, state)
