"""Ordered look-up of positions, in digital search trees.

A node goes to the first free place on the path that its own bits give. The depth is therefore
about log n, at most the number of bits, whatever order the nodes arrive in, with no rebalancing.
"""

import jax
import jax.numpy as jnp

from jaxglobal.backend import staging
from jaxglobal.base.trees import put, take
from jaxglobal.curves import positions

ABSENT = -1


def empty(capacity: int, trees: int) -> jax.Array:
    """Links for `trees` trees over the same nodes: first the roots, then two for each node."""
    return jnp.full(trees + 2 * capacity, ABSENT, jnp.int32)


def insert(
    links: jax.Array, keys: jax.Array, bits: int, tree: jax.Array, node: jax.Array, do: jax.Array
) -> jax.Array:
    """Add `node`, whose position is `keys[node]`, to `tree`, if `do`."""
    path, roots = positions.digits(take(keys, node)), len(links) - 2 * len(keys)

    def descend(carry: tuple) -> tuple:
        _, at, place = carry
        slot = roots + 2 * at + take(path, place)
        return slot, take(links, slot), place - 1

    start = tree, jnp.where(do, take(links, tree), ABSENT), jnp.int32(bits)
    slot, _, _ = staging.while_loop(lambda carry: carry[1] != ABSENT, descend, start)
    return put(links, slot, node, do)


def nearest(
    links: jax.Array, keys: jax.Array, bits: int, tree: jax.Array, key: jax.Array, above: bool
) -> jax.Array:
    """The last node of `tree` at or below `key` (or the first at or `above` it), else ABSENT."""
    roots = len(links) - 2 * len(keys)
    # Complementing every position reverses the order, so one walk serves both directions.
    key, sides = (~key, (1, 0)) if above else (key, (0, 1))
    path = positions.digits(key) == 1

    def descend(carry: tuple) -> tuple:
        at, place, passed, found, highest = carry
        here = ~take(keys, at) if above else take(keys, at)
        farther = positions.less(key, here) | positions.less(here, highest)
        first, off_path = roots + 2 * at, place < 0
        low, high = (take(links, first + side) for side in sides)
        # Off the key's own path everything is lower, so keep to the high side.
        up = jnp.where(off_path, high != ABSENT, take(path, place))
        passed = jnp.where(up & ~off_path & (low != ABSENT), low, passed)
        onward = jnp.where(up, high, low)
        ended = onward == ABSENT
        return (
            jnp.where(ended, passed, onward),
            jnp.where(ended, -1, place - 1),
            jnp.where(ended, ABSENT, passed),
            jnp.where(farther, found, at),
            jnp.where(farther, highest, here),
        )

    absent = jnp.int32(ABSENT)
    start = take(links, tree), jnp.int32(bits), absent, absent, jnp.zeros_like(key)
    return staging.while_loop(lambda carry: carry[0] != ABSENT, descend, start)[3]
