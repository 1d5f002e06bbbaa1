"""The state that `Search` hands out, and the two ways in which it is stepped.

Called from Python, a step runs in a session, and the state is a `Version`. Under a trace, the state
is arrays, and the step is traced. A version turns into arrays whenever JAX flattens it.
"""

import operator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import indices, inside_a_trace, is_traced
from jaxglobal.engine.engine import Batch, Engine
from jaxglobal.run import ask_tell
from jaxglobal.run.ask_tell import AskTellState, HandedOut
from jaxglobal.run.session import StepCall
from jaxglobal.run.versions import Version, copied


class Counts(NamedTuple):
    """What a step in a session reports, so that Python needs no other look at the state."""

    done: int
    trials: int
    stray: int  # Points told outside the bounds.
    lost: int  # Points told past the budget.
    probes: int  # Repeats that were asked for to find noise, and have been told.


class Receipt(NamedTuple):
    """The latest batch, so that it need not be looked up if it is told back at once, unchanged."""

    leaves: list[Any]  # Of its `x`. They are JAX's arrays, which cannot be changed.
    rows: Any
    batch: Batch | None = None  # Under a trace: with the tickets, so `tell` needs no look-up.
    before: HandedOut | None = None

    def covers(self, x: Any) -> bool:
        leaves = jax.tree.leaves(x)
        return len(leaves) == len(self.leaves) and all(map(operator.is_, leaves, self.leaves))


@jax.tree_util.register_pytree_node_class
class SearchState:
    """The state of a `Search`: an immutable pytree.

    `counts` and `receipt` only save work, and are dropped when JAX rebuilds the state.
    """

    __slots__ = "contents", "counts", "noisy", "receipt", "widened"

    def __init__(
        self,
        contents: Any,  # A `Version` or a `AskTellState`.
        widened: bool,  # Its first values needed 64 bits.
        counts: Counts | None = None,
        receipt: Receipt | None = None,
        noisy: bool = False,  # Its values have turned out to be.
    ) -> None:
        self.contents, self.widened, self.counts, self.receipt = contents, widened, counts, receipt
        self.noisy = noisy

    def next(
        self, contents: Any, counts: Counts | None = None, receipt: Receipt | None = None
    ) -> "SearchState":
        """A later state of the same engine."""
        return SearchState(contents, self.widened, counts, receipt, self.noisy)

    @property
    def arrays(self) -> AskTellState:
        return self.contents.arrays() if type(self.contents) is Version else self.contents

    def belongs_to(self, engine: Engine) -> bool:
        """Whether this very engine has made it, in a session."""
        return type(self.contents) is Version and self.contents.engine is engine

    def version(self, engine: Engine, *, load: bool) -> Version | None:
        """This state in a session, or None if it must be traced. Arrays go there only to `load`."""
        if type(found := self.contents) is Version and found.engine is engine:
            return found if found.uses_interpreter() or not inside_a_trace() else None
        if not load or is_traced((engine, self)) or inside_a_trace():
            return None
        return Version(engine, _calls(engine), copied(self.arrays))

    def tree_flatten(self) -> tuple[tuple[AskTellState], tuple[bool, bool]]:
        return (self.arrays,), (self.widened, self.noisy)

    @classmethod
    def tree_unflatten(cls, flags: tuple[bool, bool], children: Any) -> "SearchState":
        return cls(children[0], flags[0], noisy=flags[1])

    def __reduce__(self) -> tuple[type, tuple]:
        return SearchState, (self.arrays, self.widened, None, None, self.noisy)


def first_version(engine: Engine) -> Version:
    return Version(engine, _calls(engine))


def counts_of(version: Version) -> Counts:
    return Counts(*version.read(lambda session: session.call(_count)).tolist())


def ask(version: Version) -> tuple[np.ndarray, Version, Counts]:
    (rows, counts), version = version.after((_ask,))
    return rows.copy(), version, Counts(*counts.tolist())


def tell(
    version: Version, rows: np.ndarray, values: np.ndarray, jacobians: np.ndarray | None
) -> tuple[Version, Counts]:
    """The trials go a batch at a time, so that one program serves any number of them."""
    blank, (count, width) = version.calls[1][1], rows.shape
    size, end, stray, lost = len(blank), width + values.shape[1], 0, 0
    for first in range(0, count, size):
        matrix, part, length = blank.copy(), slice(first, first + size), min(size, count - first)
        matrix[:length, :width], matrix[:length, width:end] = rows[part], values[part]
        matrix[0, -2] = length
        if jacobians is not None:
            matrix[0, -1] = True
            if version.engine.setup.gradients:
                matrix[:length, end:-2] = jacobians[part].reshape(length, -1)
        (counts,), version = version.after((_tell, matrix))
        done, trials, more_stray, more_lost, probes = counts.tolist()
        stray, lost = stray + more_stray, lost + more_lost
    return version, Counts(done, trials, stray, lost, probes)


def _calls(engine: Engine) -> list[StepCall]:
    """`_tell` takes a padded matrix, with a row, its values and its Jacobian in each line.

    The first line ends with the number of trials, and with whether they came with Jacobians.
    """
    setup, outputs, width = engine.setup, engine.outputs, engine.setup.space.width
    length = width + outputs + setup.gradients * outputs * width
    return [(_ask,), (_tell, np.zeros((setup.batch_size, length + 2), setup.dtype))]


def _count(engine: Engine, state: AskTellState, dropped: Any = (0, 0)) -> tuple[jax.Array, Any]:
    counts = engine.done(state), state.log.count, *dropped, state.probes.told if state.probes else 0
    return jnp.stack([jnp.int32(each) for each in counts]), state


def _ask(engine: Engine, state: AskTellState) -> tuple[tuple[jax.Array, jax.Array], AskTellState]:
    _, state = ask_tell.ask(engine, state)
    return (state.handed_out.latest, _count(engine, state)[0]), state


def _tell(engine: Engine, old: AskTellState, matrix: jax.Array) -> tuple[jax.Array, AskTellState]:
    width = engine.setup.space.width
    rows, values, slopes = jnp.split(matrix[:, :-2], [width, width + engine.outputs], axis=1)
    given = indices(len(matrix)) < matrix[0, -2].astype(jnp.int32)
    jacobians = slopes.reshape(*values.shape, width) if engine.setup.gradients else None
    dropped, state = ask_tell.tell(engine, old, rows, values, jacobians, given)
    with_jacobians = jnp.where(matrix[0, -1] > 0, state.log.count - old.log.count, 0)
    return _count(engine, replace(state, derivatives=old.derivatives + with_jacobians), dropped)
