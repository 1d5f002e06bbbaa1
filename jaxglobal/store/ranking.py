"""Scores under a tree of maxima: the best p, and a change to a few, in logarithmic time."""

import jax
import jax.numpy as jnp

from jaxglobal.backend import peak, top
from jaxglobal.base.trees import indices, put, take

FANOUT = 16
_TOP = 1040  # A level this short is read whole, which costs no more than keeping another above it.
_TOP_FOR_ONE = 272  # The same for a batch of one, which bears the whole cost of reading it.

Ranking = tuple[jax.Array, ...]
"""Levels, from the scores up. Each entry is the maximum of FANOUT entries of the level below."""


def empty(capacity: int, batch_size: int) -> Ranking:
    """Room for `capacity` scores, all -inf, to be read `batch_size` at a time."""
    sizes = [max(capacity, batch_size)]
    while sizes[-1] > max(2 * FANOUT * batch_size, _TOP if batch_size > 1 else _TOP_FOR_ONE):
        sizes[-1] += -sizes[-1] % FANOUT
        sizes.append(sizes[-1] // FANOUT)
    return tuple(jnp.full(size, -jnp.inf, jnp.float32) for size in sizes)


def best(ranking: Ranking, count: int) -> tuple[jax.Array, jax.Array]:
    """The `count` highest scores, in falling order, and their rows."""
    scores, rows = top(ranking[-1], count)
    # The best p entries of a level lie under the best p entries of the level above.
    for level in ranking[-2::-1]:
        # A padding entry has no children, and must not read those of another entry.
        children = jnp.where(scores[:, None] > -jnp.inf, _children(level, rows), -jnp.inf)
        scores, places = top(children.ravel(), count)
        rows = take(rows, places // FANOUT) * FANOUT + places % FANOUT
    return scores, rows


def update(ranking: Ranking, rows: jax.Array, scores: jax.Array) -> Ranking:
    """Set the scores of some rows. Rows out of range are dropped."""
    return _update(ranking, rows, scores, stride=1)


def update_block(ranking: Ranking, first: jax.Array, scores: jax.Array) -> Ranking:
    """Set a run of scores, whose length is a power of two and divides `first`."""
    return _update(ranking, first + indices(len(scores)), scores, stride=FANOUT)


def _update(ranking: Ranking, rows: jax.Array, scores: jax.Array, stride: int) -> Ranking:
    levels = [put(ranking[0], rows, scores.astype(jnp.float32))]
    for level in ranking[1:]:
        rows = jax.lax.div(rows[::stride], jnp.int32(FANOUT))
        maxima = peak(_children(levels[-1], rows))[0]
        levels.append(put(level, rows, maxima, rows < len(levels[-1]) // FANOUT))
    return tuple(levels)


def _children(level: jax.Array, parents: jax.Array) -> jax.Array:
    return jax.vmap(
        lambda parent: jax.lax.dynamic_slice(
            level, (parent * FANOUT,), (FANOUT,), allow_negative_indices=False
        )
    )(parents)
