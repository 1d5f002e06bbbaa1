"""A set of non-zero uint32 keys, by open addressing."""

import jax
import jax.numpy as jnp

from jaxglobal.backend import staging
from jaxglobal.base.control import loop
from jaxglobal.base.hashing import mix
from jaxglobal.base.trees import first_of_each, put, take


def empty(capacity: int) -> jax.Array:
    return jnp.zeros(1 << (2 * capacity).bit_length(), jnp.uint32)


def add(table: jax.Array, keys: jax.Array, valid: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Add the `valid` keys, and say which of them were new."""
    mask = len(table) - 1

    def probe(table: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def at(slot: jax.Array) -> tuple[jax.Array, jax.Array]:
            return slot & mask, take(table, slot & mask)

        return staging.while_loop(
            lambda here: (here[1] != 0) & (here[1] != key),
            lambda here: at(here[0] + 1),
            at((mix(key, 0) >> 1).astype(jnp.int32)),
        )

    def claim(carry: tuple) -> tuple:
        table, new, waiting = carry
        slots, held = jax.vmap(probe, (None, 0))(table, keys)
        waiting &= held == 0
        inserted = first_of_each(slots, waiting)
        return put(table, slots, keys, inserted), new | inserted, waiting & ~inserted

    return loop(lambda carry: carry[2], claim, (table, jnp.zeros_like(valid), valid))[:2]
