"""Finding rows in a table by their values."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, indices, put, take

_FEW_ROWS = 64  # Up to here, comparing every pair is cheaper than a sort.


def match(
    table: jax.Array, in_use: jax.Array, rows: jax.Array, valid: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Pair the `valid` rows with equal entries of the table that are `in_use`.

    An entry is paired once at most: the k-th copy of a row gets the k-th equal entry.

    Returns:
        For each row: its entry's place, whether it got one, and whether any entry equals it.
    """
    if len(rows) > _FEW_ROWS:
        return _by_sorting(table, in_use, rows, valid)
    equal = jnp.all(rows[:, None] == table[None], -1) & in_use[None] & valid[:, None]
    copies_so_far = jnp.cumsum(equal, 0, dtype=jnp.int32)
    paired = equal & (jnp.cumsum(equal, 1, dtype=jnp.int32) == copies_so_far)
    return argmax(paired, 1), paired.any(1), equal.any(1)


def _by_sorting(
    table: jax.Array, in_use: jax.Array, rows: jax.Array, valid: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    both, wanted = jnp.concatenate([table, rows]), jnp.concatenate([in_use, valid])
    # Two hashes, since among so many rows some would share one.
    keys = [jnp.where(wanted, hashing.fingerprint(a) | 1, 0) for a in (both, -both[:, ::-1])]
    places = indices(len(both))
    first_key, second_key, order = lax.sort((*keys, places), num_keys=3)
    # Equal rows now stand together in a group, with the table's entries first.
    changes = (first_key[1:] != first_key[:-1]) | (second_key[1:] != second_key[:-1])
    opens, is_row = jnp.append(True, changes), order >= len(table)
    group = jnp.cumsum(opens, dtype=jnp.int32) - 1
    opens_the_rows = is_row & (opens | jnp.append(False, ~is_row[:-1]))
    start = take(put(places, group, places, opens), group)
    first_row = take(put(places, group, places, opens_the_rows), group)
    partner = start + places - first_row
    found = take(order, partner), partner < first_row, take(order, start)
    blank = jax.tree.map(lambda a: jnp.zeros(len(rows), a.dtype), found)
    slots, paired, first = put(blank, order - len(table), found, is_row)

    def holds(slots: jax.Array) -> jax.Array:
        return valid & (slots < len(table)) & jnp.all(take(table, slots) == rows, 1)

    return slots, paired & holds(slots), holds(first)
