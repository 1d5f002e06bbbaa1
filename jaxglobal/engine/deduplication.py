"""Never evaluate a point twice: a repeat is exchanged for an untried point near it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base import hashing
from jaxglobal.base.control import loop
from jaxglobal.base.trees import arrays, indices, ordinals, select, tally
from jaxglobal.space.space import Space, reflect
from jaxglobal.store import seen

_ATTEMPTS = 32
_UNCOUNTABLE = 2**30
# With variables inside options, most numbered points are the same `x`. So only a small space is
# gone through in order, and chance gets more attempts.
_CONDITIONAL_ATTEMPTS, _CONDITIONAL_SIZE = 2048, 2**16


@arrays
class Tried:
    table: jax.Array
    count: jax.Array  # [] Distinct points, tried or pending.
    cursor: jax.Array  # [] In a finite space, every point numbered below this is in the table.


def init(capacity: int) -> Tried:
    return Tried(table=seen.empty(capacity), count=jnp.int32(0), cursor=jnp.int32(0))


def grow(tried: Tried, capacity: int) -> Tried:
    keys = tried.table
    return replace(tried, table=seen.add(seen.empty(capacity), keys, keys != 0)[0])


def note(space: Space, tried: Tried, rows: jax.Array, valid: jax.Array) -> tuple[Tried, jax.Array]:
    """Remember the `valid` rows, and say which were new."""
    table, new = seen.add(tried.table, _keys(space, space.canonical(rows)), valid)
    return replace(tried, table=table, count=tried.count + tally(new)), new


def exhausted(space: Space, tried: Tried) -> jax.Array:
    return tried.count >= _size(space) if space.levels.all() else jnp.bool_(False)


def ensure(
    space: Space, tried: Tried, points: jax.Array, valid: jax.Array, rows: Any = None
) -> tuple[Tried, jax.Array, jax.Array, jax.Array]:
    """New points and their rows, and `valid` without those that have no substitute."""
    attempts = _CONDITIONAL_ATTEMPTS if space.conditions else _ATTEMPTS

    def attempt(carry: tuple) -> tuple:
        tried, moved, rows, waiting, found, number = carry
        tried, new = note(space, tried, rows, waiting)
        waiting &= ~new
        keys = hashing.mix(hashing.mix(tried.count, number), indices(len(valid)))
        in_order = (number >= _ATTEMPTS) & _countable(space)

        def substitute() -> tuple[jax.Array, jax.Array]:
            others = jax.vmap(lambda point, key: _near(space, point, key, number))(points, keys)
            if space.levels.all():
                # When chance no longer finds a gap, go through the points in order.
                numbered = jax.vmap(lambda n: _numbered(space, n))(tried.cursor + ordinals(waiting))
                others = jnp.where(in_order, numbered, others)
            return select(waiting, (others, jax.vmap(space.to_row)(others)), (moved, rows))

        moved, rows = jax.lax.cond(waiting.any(), substitute, lambda: (moved, rows))
        cursor = tried.cursor + jnp.where(in_order, tally(waiting), 0)
        waiting &= jnp.where(in_order, tried.cursor < _size(space), number < attempts)
        waiting &= ~exhausted(space, tried)
        tried = replace(tried, cursor=cursor)
        return tried, moved, rows, waiting, found | new, number + 1

    rows = jax.vmap(space.to_row)(points) if rows is None else rows
    start = tried, points, rows, valid, jnp.zeros_like(valid), jnp.int32(0)
    tried, points, rows, _, found, _ = loop(lambda carry: carry[3], attempt, start)
    return tried, points, rows, found


def _countable(space: Space) -> jax.Array:
    """Whether the points can be numbered. Sizes are traced, so a new range does not recompile."""
    limit = _CONDITIONAL_SIZE if space.conditions else _UNCOUNTABLE
    return jnp.prod(space.counts()) < limit if space.levels.all() else jnp.bool_(False)


def _digits(space: Space) -> tuple[jax.Array, jax.Array]:
    """The base and the weight of each column in a point's number."""
    bases = jnp.where(_countable(space), space.counts(), 1).astype(jnp.int32)
    return bases, jnp.cumprod(bases, dtype=jnp.int32) // bases


def _size(space: Space) -> jax.Array:
    return jnp.where(_countable(space), _digits(space)[0].prod(dtype=jnp.int32), _UNCOUNTABLE)


def _keys(space: Space, rows: jax.Array) -> jax.Array:
    # A collision only passes over one point among very many.
    hashed = jnp.maximum(hashing.fingerprint(rows), 1)
    if not space.levels.all():
        return hashed
    digits = (rows - space.lower[None]).astype(jnp.int32)
    numbers = (digits * _digits(space)[1][None]).sum(1, dtype=jnp.int32)
    return jnp.where(_countable(space), (numbers + 1).astype(jnp.uint32), hashed)


def _numbered(space: Space, number: jax.Array) -> jax.Array:
    bases, weights = _digits(space)
    return space.to_point(space.lower + (number // weights % bases).astype(space.dtype))


def _near(space: Space, point: jax.Array, key: jax.Array, attempt: jax.Array) -> jax.Array:
    """A random neighbour, farther away with each attempt."""
    dtype, levels, growth = space.dtype, space.levels, attempt.astype(space.dtype)
    steps = 0.4 * space.grain()
    spread = jnp.where(levels > 0, steps * 1.2**growth, jnp.finfo(dtype).eps * 3**growth)
    moved = point + jnp.minimum(spread, 1) * hashing.normal(key, point.shape, dtype)
    # A choice has no neighbours: it stays, or is drawn afresh.
    chance, fresh = hashing.uniform(key + 1, (2, len(point)), dtype)
    redrawn = jnp.where(chance * len(point) < 0.5 + growth / 4, fresh, point)
    return jnp.where(space.unordered, redrawn, reflect(moved))
