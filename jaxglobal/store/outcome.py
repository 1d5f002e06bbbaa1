"""What a trial found, and the one order in which trials are compared.

A trial's *values* are its m constraints, in order, and then the objective, with NaN for what was
not evaluated. Its *index* ν is the place, from 1, of the first violated constraint, or m + 1 if
it is feasible, or 0 if it failed. Its *value* z is the entry at that place.
"""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxglobal.base import staging
from jaxglobal.base.trees import argmax, arrays, indices

FAILED = 0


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


@staging.traced_once
def grade(values: jax.Array) -> Grade:
    """The index and value of trials with `values`, [..., m + 1]."""
    count = values.shape[-1]
    if count == 1:
        place, value = jnp.int32(0), values[..., 0]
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


def best_of(grades: Grade, among: jax.Array) -> jax.Array:
    """The first place of the best grade, `among` those marked."""
    if len(among) == 1:
        return jnp.int32(0)
    top = jnp.where(among, grades.index, FAILED - 1).max()
    return argmax(jnp.where(among & (grades.index == top), -grades.value, -jnp.inf))
