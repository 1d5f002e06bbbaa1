"""NumPy arrays converted afresh, in the precision in force.

While a trace that holds a NumPy array is alive, JAX reuses that array's conversion in every other
trace, whatever the x64 flag says. A user's earlier `jit` would thus narrow the data of our 64-bit
trace, and ours would widen the data of their next one. JAX knows an array by its identity, so it is
given a view instead.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax._src import dtypes

_convert: Any = getattr(dtypes, "canonicalize_value", None)
_lock = threading.Lock()
_users: list[None] = []
_views: dict[tuple[int, bool], np.ndarray] = {}  # So that an array that is used twice is one input.


def view(value: Any) -> Any:
    """`value`, under another identity if JAX might narrow it."""
    return value.view() if type(value) is np.ndarray and value.itemsize >= 8 else value


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """A context in which to trace the user's functions."""
    with _lock:
        _users.append(None)
        dtypes.canonicalize_value = _through_a_view  # type: ignore[assignment]
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            _views.clear()
            if not _users:
                dtypes.canonicalize_value = _convert


def _through_a_view(value: Any) -> Any:
    if (other := view(value)) is not value:
        value = _views.setdefault((id(value), jax.enable_x64.value), other)
    return _convert(value)
