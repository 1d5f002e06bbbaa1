"""Variables that a trial uses only for some values of others."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import indices, options, take
from jaxglobal.space.space import Space


@options
class Conditions:
    """Rules of one form: a child is unused where its parent lies from `low` to `high`.

    An unused variable is fixed at its value in `rest`. So it does not affect the model, and two
    points that differ only in it are equal. All variables of the space must be free.
    """

    children: Any  # [rules] Columns of a row; -1 in a rule that is padding.
    parents: Any  # [rules]
    low: Any  # [rules] In the parent's own units.
    high: Any  # [rules]
    rest: Any  # [width] A row.


def settled(space: Space, conditions: Conditions | None, points: jax.Array) -> jax.Array:
    """`points`, [k, N], with their unused variables fixed."""
    if conditions is None:
        return points
    parents = take(jax.vmap(space.to_row)(points).T, conditions.parents)
    applies = (conditions.low[:, None] <= parents) & (parents <= conditions.high[:, None])
    named = conditions.children[:, None] == indices(space.dimension)[None]
    unused = (applies[:, :, None] & named[:, None]).any(0)
    return jnp.where(unused, space.to_point(conditions.rest)[None], points)
