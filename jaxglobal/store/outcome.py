"""What a trial found, and the one order in which trials are compared.

A trial's *values* are its m constraints, in order, and then the objective, with NaN for what was
not evaluated. Its *index* ν is the place, from 1, of the first violated constraint, or m + 1 if
it is feasible, or 0 if it failed. Its *value* z is the entry at that place.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxglobal.backend import first_best, staging
from jaxglobal.base.trees import arrays, indices, put

FAILED = 0
_UNROLLED = 5  # So few values are graded without a reduction, which would be a kernel of its own.
_PAIRWISE = 256  # Up to so many, comparing all pairs is quicker than a sort.


@arrays
class Grade:
    """A higher index is better; at the same index, a lower value is."""

    index: jax.Array
    value: jax.Array


@arrays
class Trial:
    """An evaluated point."""

    point: jax.Array  # [N]
    values: jax.Array  # [m + 1]
    jacobian: jax.Array | None  # [m + 1, N] By the point, if derivatives are in use.

    @property
    def grade(self) -> Grade:
        return grade(self.values)

    @property
    def fun(self) -> jax.Array:
        """The objective's value; infinite if the trial failed or is infeasible."""
        own = self.grade
        return jnp.where(own.index == self.values.shape[-1], own.value, jnp.inf)


@staging.traced_once
def grade(values: jax.Array) -> Grade:
    """The index and value of trials with `values`, [..., m + 1]."""
    count = values.shape[-1]
    if count <= _UNROLLED:
        place, value = jnp.int32(count - 1), values[..., -1]
        for at in reversed(range(count - 1)):
            holds = (values[..., at] <= 0) & jnp.isfinite(values[..., at])
            place, value = jnp.where(holds, place, at), jnp.where(holds, value, values[..., at])
    else:
        places = jnp.broadcast_to(indices(count), values.shape)
        place = jnp.where((values <= 0) & jnp.isfinite(values), count - 1, places).min(-1)
        value = jnp.where(places == place[..., None], values, 0).sum(-1)
    finite = jnp.isfinite(value)
    return Grade(index=jnp.where(finite, place + 1, FAILED), value=jnp.where(finite, value, 0))


def worst(dtype: DTypeLike) -> Grade:
    """A grade that every trial beats, even a failed one."""
    return Grade(index=jnp.int32(FAILED - 1), value=jnp.zeros((), dtype))


@staging.traced_once
def beats(a: Grade, b: Grade) -> jax.Array:
    return (a.index > b.index) | ((a.index == b.index) & (a.value < b.value))


def best(grades: Grade, among: jax.Array) -> tuple[Grade, jax.Array]:
    """The best grade `among` those marked, and its first place. If none is, it is the `worst`."""
    levels, values = jnp.where(among, grades.index, FAILED - 1), jnp.where(among, grades.value, 0)
    index, value, place = first_best(levels, values)
    return Grade(index=index, value=value), place


def best_of(grades: Grade, among: jax.Array) -> jax.Array:
    """The place of the `best`."""
    return jnp.int32(0) if len(among) == 1 else best(grades, among)[1]


def ranks(grades: Grade, among: jax.Array) -> jax.Array:
    """For each grade `among` those marked, how many of them are better, or equal and earlier."""
    if len(among) <= _PAIRWISE:
        row, column = (jax.tree.map(lambda a, k=k: jnp.expand_dims(a, k), grades) for k in (0, 1))
        ahead = beats(row, column) | (~beats(column, row) & np.tri(len(among), k=-1, dtype=bool))
        return (ahead & among[None]).sum(1, dtype=jnp.int32)
    places = indices(len(among))
    keys = jnp.where(among, -grades.index, 1), grades.value, places
    return put(places, jax.lax.sort(keys, num_keys=2)[-1], places)
