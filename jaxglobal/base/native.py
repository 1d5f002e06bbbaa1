"""What the code that is being traced will become, for the few helpers that suit their form to it.

One CPU kernel (`programs/kernel.py`) has no scatter, sort or library. The interpreter has no
library either, but needs none of the detours that keep XLA from copying tables.
"""

import contextlib
import contextvars
import enum
from collections.abc import Iterator

import jax
import numpy as np

LIBRARY_SIZE = 4096  # XLA hands a float reduction of this size to a library.


class Target(enum.Enum):
    XLA = enum.auto()
    ONE_KERNEL = enum.auto()
    INTERPRETER = enum.auto()


_target = contextvars.ContextVar("target", default=Target.XLA)


def in_one_kernel() -> bool:
    return _target.get() is Target.ONE_KERNEL


def interpreted() -> bool:
    return _target.get() is Target.INTERPRETER


def computed_once(mask: jax.Array) -> jax.Array:
    """`mask`, for many readers. XLA would copy its whole derivation into each, and compile that."""
    drops_barriers = jax.__version_info__ < (0, 11)  # Before it fuses, so they would only cost.
    return mask if drops_barriers else jax.lax.optimization_barrier(mask)


@contextlib.contextmanager
def tracing_for(target: Target) -> Iterator[None]:
    token = _target.set(target)
    try:
        yield
    finally:
        _target.reset(token)


def materialised(array: jax.Array) -> jax.Array:
    """`computed_once` in any version, at the price of one more kernel."""
    if interpreted() or in_one_kernel():
        return array
    if jax.__version_info__ >= (0, 11):
        return jax.lax.optimization_barrier(array)
    # Earlier versions drop a barrier before they fuse, but never fuse a reduction into its readers.
    mask = array.dtype.kind == "b"
    bits = array if mask else jax.lax.bitcast_convert_type(array, f"u{array.dtype.itemsize}")
    keep = jax.lax.broadcast_in_dim(np.array([-1, 0]).astype(bits.dtype), (2, *array.shape), (0,))
    bits = jax.lax.reduce_or(bits[None] & keep, (0,))
    return bits if mask else jax.lax.bitcast_convert_type(bits, array.dtype)
