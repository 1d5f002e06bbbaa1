"""Values such as 1e30, which simulators return to say that they have failed."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import fold
from jaxglobal.base.trees import is_traced, take

_LEAST_MARKER = 20  # As a power of ten.
_MOST_NINES = 7


def markers_to_nan(values: Any) -> Any:
    """`values` with NaN for a marker: the largest float, 1e30, 9.99e29 or the like."""
    xp, dtype = jnp if is_traced(values) else np, np.dtype(values.dtype)
    table = _powers_of_ten(dtype)
    size = xp.where(values > table[0, 0], xp.minimum(values, table[-1, 0]), table[0, 0])
    place = xp.floor(xp.log(size) / dtype.type(np.log(10)) + 0.5).astype(np.int32) - _LEAST_MARKER
    nearest = take(table, place) if xp is jnp else table[place]
    equal = values[..., None] == nearest
    marked = fold(jnp.logical_or, equal) if xp is jnp else equal.any(-1)
    marked |= (values == np.finfo(dtype).max) | (values == dtype.type(np.finfo(np.float32).max))
    return xp.where(marked, np.nan, values)


@functools.cache
def _powers_of_ten(dtype: np.dtype) -> np.ndarray:
    """A line for each: itself, and the runs of nines below it. Also as float32 rounds them."""
    powers = range(_LEAST_MARKER, int(np.log10(np.finfo(dtype).max)) + 1)
    digits = ["1", *(f"0.{'9' * count}" for count in range(1, _MOST_NINES + 1))]
    exact = np.array([[float(f"{each}e{power}") for each in digits] for power in powers])
    narrowed = np.where(exact < 3e38, exact, 0).astype(np.float32)
    both = [exact, np.where(narrowed > 0, narrowed, exact)]
    return np.hstack(both[: 1 + (dtype == np.float64)]).astype(dtype)
