"""The trials on one curve: a linked list in curve order, stored in order of arrival.

Row i is also the interval from node i to its successor, so a split appends one row and changes
one. Rows 0 and 1 are the curve's ends.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxglobal.base.control import loop, plan
from jaxglobal.base.trees import NOWHERE, arrays, indices, ordinals, put, take, tally
from jaxglobal.curves import positions
from jaxglobal.store import order
from jaxglobal.store.outcome import FAILED, Grade

PENDING = FAILED - 1
"""The index of a node whose trial is still running."""
START, END = 0, 1


@arrays
class Nodes:
    position: jax.Array  # [capacity, words]
    grade: Grade  # [capacity]
    label: jax.Array | None  # [capacity] A hash of the choices made, if the space has any.
    before: jax.Array  # [capacity]
    after: jax.Array  # [capacity]
    count: jax.Array  # []
    # The search's own points know their interval, so the look-up tree catches up only when used.
    links: jax.Array | None
    linked: jax.Array  # [] Rows below this are in the tree.


def empty(capacity: int, bits: int, dtype: DTypeLike, labels: bool, lookup: bool) -> Nodes:
    position = jnp.zeros((capacity, positions.word_count(bits)), jnp.uint32)
    return Nodes(
        position=position.at[END].set(positions.from_int(2 ** (bits + 1), bits)),
        grade=Grade(
            index=jnp.where(jnp.arange(capacity) <= END, FAILED, jnp.int32(PENDING)),
            value=jnp.zeros(capacity, dtype),
        ),
        label=jnp.zeros(capacity, jnp.uint32) if labels else None,
        before=jnp.full(capacity, START, jnp.int32),
        after=jnp.full(capacity, END, jnp.int32),
        count=jnp.int32(2),
        links=order.empty(capacity, 1).at[0].set(START) if lookup else None,
        linked=jnp.int32(2),
    )


def split(
    nodes: Nodes, position: jax.Array, left: jax.Array, right: jax.Array, valid: jax.Array
) -> tuple[Nodes, jax.Array]:
    """Add pending nodes between `left` and `right`, and return their rows."""
    rows = jnp.where(valid, nodes.count + ordinals(valid), NOWHERE)
    both = jnp.concatenate([valid, valid])
    nodes = replace(
        nodes,
        position=put(nodes.position, rows, position),
        before=put(nodes.before, jnp.concatenate([rows, right]), jnp.append(left, rows), both),
        after=put(nodes.after, jnp.concatenate([rows, left]), jnp.append(right, rows), both),
        count=nodes.count + tally(valid),
    )
    return nodes, rows


def enter(
    nodes: Nodes, bits: int, position: jax.Array, valid: jax.Array
) -> tuple[Nodes, jax.Array]:
    """Find or add the node of each position, wherever it falls, and return their rows."""
    assert nodes.links is not None
    tree, capacity = jnp.int32(0), len(nodes.after)

    def place_next(carry: tuple) -> tuple:
        nodes, rows, waiting = carry
        turn = jnp.argmax(waiting)
        do, key = take(waiting, turn), take(position, turn)

        def link_next(carry: tuple) -> tuple:
            links, row = carry
            behind = row < nodes.count
            return order.insert(links, nodes.position, bits, tree, row, behind), row + behind

        links, linked = loop(
            lambda carry: carry[1] < nodes.count, link_next, (nodes.links, nodes.linked)
        )

        def locate() -> tuple[jax.Array, ...]:
            left = order.nearest(links, nodes.position, bits, tree, key, jnp.bool_(False))
            return left, take(nodes.after, left), jnp.all(take(nodes.position, left) == key)

        left, right, known = plan(do, locate)
        new = do & ~known & (nodes.count < capacity)
        nodes = replace(nodes, links=links, linked=linked)
        nodes, row = split(nodes, key[None], left[None], right[None], new[None])
        served = waiting & (indices(len(rows)) == turn)
        return nodes, jnp.where(served, jnp.where(known, left, row[0]), rows), waiting & ~served

    rows = jnp.full(len(valid), NOWHERE, jnp.int32)
    return loop(lambda carry: carry[2], place_next, (nodes, rows, valid))[:2]
