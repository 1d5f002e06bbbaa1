"""NumPy arrays converted afresh, in the precision in force.

While a trace that holds a NumPy array is alive, JAX reuses that array's conversion in every other
trace, whatever the x64 flag says. A user's earlier `jit` would thus narrow the data of our 64-bit
trace, and ours would widen the data of their next one. JAX knows an array by its identity, so it is
given a view instead. That needs a private name. Without it, we drop the other traces.
"""

import contextlib
import gc
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxglobal.backend import private

_lock = threading.Lock()
_users: list[None] = []
# So that an array that is used twice is one input. It is kept beside its view, which holds only
# the owner of its memory: a slice could be freed, and leave its id to another array.
_views: dict[tuple[int, bool], tuple[np.ndarray, np.ndarray]] = {}


def view(value: Any) -> Any:
    """`value`, under another identity if JAX might narrow it."""
    return value.view() if type(value) is np.ndarray and value.itemsize >= 8 else value


def afresh() -> contextlib.AbstractContextManager[None]:
    """A context in which to trace the user's functions."""
    return _with_views() if private.canonicalize_value else _without_other_traces()


def constants(closed: Any) -> list[Any]:
    """Those of a trace that was made `afresh`, in a form that is safe to keep."""
    if private.canonicalize_value:
        return closed.consts
    return [np.array(a) if isinstance(a, np.ndarray) else a for a in closed.consts]


@contextlib.contextmanager
def _without_other_traces() -> Iterator[None]:
    def drop() -> None:
        if jax.enable_x64.value != jax.enable_x64.get_global():
            jax.clear_caches()
            gc.collect()

    drop()
    try:
        yield
    finally:
        drop()


@contextlib.contextmanager
def _with_views() -> Iterator[None]:
    with _lock:
        _users.append(None)
        private.dtypes.canonicalize_value = _through_a_view
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            _views.clear()
            if not _users:
                private.dtypes.canonicalize_value = private.canonicalize_value


def _through_a_view(value: Any) -> Any:
    if (other := view(value)) is not value:
        _, value = _views.setdefault((id(value), jax.enable_x64.value), (value, other))
    return private.canonicalize_value(value)
