"""The trials on one curve: a linked list in curve order, stored in order of arrival.

Row i is also the interval from node i to its successor, so a split appends one row and changes
one. Rows 0 and 1 are the curve's ends.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxglobal.base.control import compute_if, for_each, loop
from jaxglobal.base.trees import NOWHERE, arrays, indices, ordinals, put, repeat, take, tally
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
    length: jax.Array  # [capacity] Δ, up to the node `after`.
    count: jax.Array  # []
    # The search tree of `order`. Only points from outside need it, so it is updated when one comes.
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
        length=jnp.ones(capacity, dtype),
        count=jnp.int32(2),
        links=order.empty(capacity, 1).at[0].set(START) if lookup else None,
        linked=jnp.int32(2),
    )


def split(
    nodes: Nodes,
    bits: int,
    dimension: int,
    position: jax.Array,
    left: jax.Array,
    right: jax.Array,
    valid: jax.Array,
) -> tuple[Nodes, jax.Array]:
    """Add pending nodes between `left` and `right`, and return their rows."""
    rows = jnp.where(valid, nodes.count + ordinals(valid), NOWHERE)
    table, both = put(nodes.position, rows, position), jnp.concatenate([valid, valid])
    starts, ends = jnp.concatenate([left, rows]), jnp.concatenate([rows, right])

    def measure(a: jax.Array, b: jax.Array) -> jax.Array:
        return positions.length(a, b, bits, dimension, nodes.length.dtype)

    lengths = jax.vmap(measure)(take(table, starts), take(table, ends))
    after, length = put((nodes.after, nodes.length), starts, (ends, lengths), both)
    nodes = replace(
        nodes,
        position=table,
        before=put(nodes.before, ends, starts, both),
        after=after,
        length=length,
        count=nodes.count + tally(valid),
    )
    return nodes, rows


def enter(
    nodes: Nodes, bits: int, dimension: int, position: jax.Array, valid: jax.Array
) -> tuple[Nodes, jax.Array]:
    """Find or add the node of each position, wherever it falls, and return their rows."""
    assert nodes.links is not None
    tree, capacity = jnp.int32(0), len(nodes.after)

    def place(turn: jax.Array, do: jax.Array, carry: tuple) -> tuple:
        (nodes, rows), key = carry, take(position, turn)

        def link_next(carry: tuple) -> tuple:
            links, row = carry
            behind = row < nodes.count
            return order.insert(links, nodes.position, bits, tree, row, behind), row + behind

        links, linked = loop(
            lambda carry: carry[1] < nodes.count, link_next, (nodes.links, nodes.linked)
        )

        def locate() -> tuple[jax.Array, ...]:
            left = order.nearest(links, nodes.position, bits, tree, key, above=False)
            return left, take(nodes.after, left), jnp.all(take(nodes.position, left) == key)

        left, right, known = compute_if(do, locate)
        new = do & ~known & (nodes.count < capacity)
        nodes = replace(nodes, links=links, linked=linked)
        nodes, row = split(nodes, bits, dimension, *repeat((key, left, right, new), 1))
        served = do & (indices(len(rows)) == turn)
        return nodes, jnp.where(served, jnp.where(known, left, row), rows)

    return for_each(valid, place, (nodes, jnp.full(len(valid), NOWHERE, jnp.int32)))
