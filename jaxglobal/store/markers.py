"""Values such as 1e30, which simulators return to say that they have failed."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import is_traced, take

_LEAST_MARKER = 20  # As a power of ten.


def markers_to_nan(values: Any) -> Any:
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
