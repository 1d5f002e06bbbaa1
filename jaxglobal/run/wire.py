"""How trials travel between Python and the compiled search: as the rows of one matrix.

A *request* is a vector of a row, its point and its ticket. A *reply* is a request followed by the
trial's values and, if the engine takes them, their Jacobian. What it leaves out was not evaluated.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import ordinals, put, repeat, tally
from jaxglobal.engine.engine import Batch, Engine, State
from jaxglobal.engine.method import EXTERNAL, PEER
from jaxglobal.space.space import Space

_RADIX = np.int32(2**16)  # A ticket travels as two digits, which float32 holds exactly.
_MARKS = 3  # Whether a reply is new, whether it is finished, and in the first how many to ask for.


def external(space: Space, rows: np.ndarray, ticket: int = EXTERNAL) -> np.ndarray:
    """Requests for rows that the search did not ask for. The engine needs `setup.external`."""
    requests = np.zeros((len(rows), space.width + space.dimension + 2), space.dtype)
    requests[:, : space.width], requests[:, -1] = rows, ticket
    return requests


def disowned(space: Space, request: np.ndarray) -> np.ndarray:
    """A request as another engine must see it."""
    return external(space, request[None, : space.width], min(request[-1], EXTERNAL))[0]


def blank(engine: Engine, replies: int) -> np.ndarray:
    """A matrix with room for so many replies, and none in it."""
    edges = _edges(engine)
    matrix = np.zeros((replies, edges[-1] + _MARKS), engine.setup.dtype)
    matrix[:, edges[2] : -_MARKS] = np.nan
    return matrix


def filled(blank: np.ndarray, replies: Any, marks: Any, most: int) -> np.ndarray:
    matrix = blank.copy()
    for place, reply in enumerate(replies):
        matrix[place, : len(reply)] = reply
        matrix[place, -3], matrix[place, -2] = marks[place] if marks else (0, 1)
    matrix[0, -1] = most
    return matrix


def opened(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """The requests that `ask` returned, and the search's status."""
    return matrix[: int(matrix.item(0, -2)), :-2], int(matrix.item(0, -1))


def tell(engine: Engine, state: State, matrix: jax.Array) -> State:
    setup = engine.setup
    rows, points, digits, values, slopes, marks = jnp.split(matrix, _edges(engine), axis=1)
    high, low = digits.astype(jnp.int32).T
    tickets, (new, finished, _) = high * _RADIX + low, marks.T > 0
    batch = Batch(rows=rows, points=points, tickets=tickets, valid=finished)
    jacobians = slopes.reshape(*values.shape, -1) if setup.gradients else None
    if not setup.external:
        return engine.tell(state, batch, values, jacobians)
    theirs = engine.external(rows, new & (~finished | (tickets == PEER)))
    if not setup.synchronous:
        state, new = engine.reserve(state, theirs), new & ~theirs.valid
    state = engine.expect(state, new)
    batch = replace(batch, points=jnp.where(tickets[:, None] < 0, theirs.points, points))
    if jacobians is not None:  # A trial from elsewhere may come without one.
        bare = (tickets < 0) & jnp.isnan(slopes).all(1)
        jacobians = jnp.where(bare[:, None, None], 0, jacobians)
        state = replace(state, derivatives=state.derivatives - tally(bare & finished))
    return engine.tell(state, batch, values, jacobians)


def ask(engine: Engine, state: State, matrix: jax.Array) -> tuple[jax.Array, State]:
    setup = engine.setup
    batch, state = engine.ask(state, matrix[0, -1].astype(jnp.int32))
    high, low = jax.lax.div(batch.tickets, _RADIX), jax.lax.rem(batch.tickets, _RADIX)
    totals = repeat((tally(batch.valid), engine.status(state)), setup.batch_size)
    columns = batch.rows, batch.points, high, low, *totals
    requests = jnp.column_stack([column.astype(setup.dtype) for column in columns])
    if setup.batch_size > 1:  # The valid ones go first.
        requests = put(requests, ordinals(batch.valid), requests, batch.valid)
    return requests, state


def ask_nothing(engine: Engine, state: State, matrix: jax.Array) -> tuple[jax.Array, State]:
    """`ask` for a search that does its asking in the fused loop."""
    return jnp.stack([jnp.int32(0), engine.status(state)])[None], state


def _edges(engine: Engine) -> list[int]:
    """Where a reply's row, point, ticket, values and Jacobian end."""
    setup, outputs = engine.setup, engine.outputs
    width = setup.space.width
    sizes = width, setup.dimension, 2, outputs, setup.gradients * outputs * width
    return np.cumsum(sizes).tolist()
