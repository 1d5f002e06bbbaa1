"""What a trial found, and the one order in which trials are compared.

A trial's *values* are its m constraints, in order, and then the objective, with NaN for what was
not evaluated. Its *index* ν is the place, from 1, of the first violated constraint, or m + 1 if
it is feasible, or 0 if it failed. Its *value* z is the entry at that place.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxglobal.base import staging
from jaxglobal.base.trees import argmax, arrays, indices, is_traced, take

FAILED = 0
_LEAST_MARKER = 20  # As a power of ten.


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


def unmarked(values: Any) -> Any:
    """`values` with NaN for a marker of failure: the largest float, or a huge power of ten."""
    xp, dtype = jnp if is_traced(values) else np, np.dtype(values.dtype)
    table = _powers_of_ten(dtype)
    size = xp.where(values > table[0, 0], xp.minimum(values, table[-1, 0]), table[0, 0])
    place = xp.floor(xp.log(size) / dtype.type(np.log(10)) + 0.5).astype(np.int32) - _LEAST_MARKER
    nearest = take(table, place) if xp is jnp else table[place]
    marked = (values == nearest[..., 0]) | (values == nearest[..., 1])
    marked |= (values == np.finfo(dtype).max) | (values == dtype.type(np.finfo(np.float32).max))
    return xp.where(marked, np.nan, values)


@functools.cache
def _powers_of_ten(dtype: np.dtype) -> np.ndarray:
    """Each beside its value in float32, which a function may have computed in."""
    powers = range(_LEAST_MARKER, int(np.log10(np.finfo(dtype).max)) + 1)
    exact = np.array([float(f"1e{power}") for power in powers])
    narrowed = np.where(exact < 1e39, exact, 0).astype(np.float32)
    return np.column_stack([exact, np.where(narrowed > 0, narrowed, exact)]).astype(dtype)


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
