"""Array operations whose best form depends on the back end. All forms agree, up to rounding."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.backend import staging
from jaxglobal.backend.target import in_one_kernel, interpreted

T = TypeVar("T")

LIBRARY_SIZE = 4096  # XLA hands a float reduction of this size to a library.
_FEW = 8  # A reduction of so many entries is unrolled.
_SMALL = 48  # For matrices up to this size, a loop is faster than a library call.
_BARRIERS = jax.__version_info__ >= (0, 11)  # Earlier versions drop barriers before they fuse.


def fold(combine: Any, array: jax.Array) -> jax.Array:
    """Reduce the last axis with a ufunc. A short one is unrolled, which XLA can fuse."""
    if array.shape[-1] == 1:
        return lax.squeeze(array, (-1,))
    if interpreted() or not 0 < array.shape[-1] <= _FEW:
        return combine.reduce(array, axis=-1).astype(array.dtype)
    return functools.reduce(combine, jnp.unstack(array, axis=-1))


def sum_over(arrays: T, axes: tuple[int, ...]) -> T:
    """The sum of every leaf over `axes`."""
    if not in_one_kernel():
        return jax.tree.map(lambda a: a.sum(axes), arrays)

    # There XLA finishes one sum before it starts the next. A loop over the terms is vectorised.
    def terms(a: jax.Array) -> jax.Array:
        a = jnp.moveaxis(a, axes, range(len(axes)))
        return a.reshape(math.prod(a.shape[: len(axes)]), *a.shape[len(axes) :])

    rows = jax.tree.map(terms, arrays)
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), rows)
    return staging.scan(lambda sums, row: (jax.tree.map(lax.add, sums, row), None), zeros, rows)[0]


def sums_before(rows: jax.Array) -> jax.Array:
    """For each of a few rows, the sum of the rows before it, as int32."""
    if interpreted():
        return jnp.cumsum(rows, 0, jnp.int32) - rows
    # This is more arithmetic, but XLA fuses it with its neighbours.
    before = np.tri(len(rows), k=-1, dtype=bool)[(..., *[None] * (rows.ndim - 1))]
    return jnp.where(before, rows[None], 0).sum(1, dtype=jnp.int32)


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b in full precision: accelerators round float32 products to fewer bits by default."""
    if b.shape[1] > _SMALL or not in_one_kernel():
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    zero = jnp.zeros((len(a), b.shape[1]), a.dtype)
    return staging.scan(lambda c, k: (c + k[0][:, None] * k[1][None], None), zero, (a.T, b))[0]


def gram(vectors: jax.Array) -> jax.Array:
    """vectors @ vectors.T. For a batch of those, XLA on a CPU copies all vectors, which is slow."""
    if len(vectors) > _FEW:
        return matmul(vectors, vectors.T)
    return jnp.hstack([matmul(vectors, each[:, None]) for each in jnp.unstack(vectors)])


def library_or_loop(library: Callable[..., T], loop: Callable[..., T], matrix: jax.Array) -> T:
    """Apply one of two equivalent functions: a LAPACK routine, or a loop of plain operations."""
    return (library if len(matrix) > _SMALL and not interpreted() else loop)(matrix)


def vmap_or_loop(vectorised: Callable[[], T], loop: Callable[[], T]) -> T:
    """Do some rows' work in one of two equivalent ways: under `vmap`, or one row at a time.

    Without `vmap`, branches stay branches and writes need no scatter. But a loop is slow wherever
    each operation is scheduled by itself.
    """
    return (loop if in_one_kernel() or interpreted() else vectorised)()


def shared_condition(mask: Any) -> Any:
    """`mask`, for many selects. In one kernel XLA would compile its derivation once for each."""
    traced = isinstance(mask, jax.core.Tracer)
    return lax.optimization_barrier(mask) if traced and in_one_kernel() and _BARRIERS else mask


def materialised(array: jax.Array) -> jax.Array:
    """`array`, computed once in a kernel of its own, and not again in each of its readers."""
    if interpreted() or in_one_kernel():
        return array
    if _BARRIERS:
        return lax.optimization_barrier(array)
    # XLA never fuses a reduction into its readers.
    mask = array.dtype.kind == "b"
    bits = array if mask else lax.bitcast_convert_type(array, f"u{array.dtype.itemsize}")
    keep = lax.broadcast_in_dim(np.array([-1, 0]).astype(bits.dtype), (2, *array.shape), (0,))
    bits = lax.reduce_or(bits[None] & keep, (0,))
    return bits if mask else lax.bitcast_convert_type(bits, array.dtype)
