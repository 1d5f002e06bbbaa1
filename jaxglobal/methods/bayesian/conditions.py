"""Variables that a trial uses only for some values of others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import indices, is_traced, options, take
from jaxglobal.space.space import Space


@options
class Conditions:
    """Rules of one form: a child is unused where its parent lies from `low` to `high`.

    An unused variable is fixed at its value in `rest`. So it does not affect the model, and two
    points that differ only in it are equal.
    """

    children: Any  # [rules] Coordinates of a point; -1 in a rule that is padding.
    parents: Any  # [rules] Columns of a row.
    low: Any  # [rules] In the parent's own units.
    high: Any  # [rules]
    rest: Any  # [width] A row.

    @classmethod
    def of(cls, space: Space) -> "Conditions | None":
        """Those of the variables inside a choice's options. They rest at their centres."""
        needs: dict[int, list[tuple[int, int]]] = {}
        for column, choice, option in space.conditions:
            needs[column] = [*needs.get(choice, ()), (choice, option)]
        rules = [
            (child, choice, *others)
            for child, column in enumerate(space.free)
            for choice, option in needs.get(column, ())
            for others in ((-1, option - 1), (option + 1, np.inf))
        ]
        if not rules:
            return None
        children, parents, low, high = np.array(rules, space.dtype).T
        centre = np.full(space.dimension, 0.5, space.dtype)
        rest = space.to_row(centre, jnp if is_traced(space) else np)
        return cls(children.astype(np.int32), parents.astype(np.int32), low, high, rest)


def settled(space: Space, conditions: Conditions | None, points: jax.Array) -> jax.Array:
    """`points`, [k, N], with their unused variables fixed."""
    if conditions is None:
        return points
    parents = take(jax.vmap(space.to_row)(points).T, conditions.parents)
    applies = (conditions.low[:, None] <= parents) & (parents <= conditions.high[:, None])
    named = conditions.children[:, None] == indices(space.dimension)[None]
    unused = (applies[:, :, None] & named[:, None]).any(0)
    return jnp.where(unused, space.to_point(conditions.rest)[None], points)
