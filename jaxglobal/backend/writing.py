"""Writing rows of a table in place: by a scatter, or in one kernel, which has none, by a loop."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxglobal.backend import staging
from jaxglobal.backend.target import in_one_kernel, interpreted

T = TypeVar("T")


def write_rows(table: T, rows: jax.Array, values: T) -> T:
    """Set `rows` of every leaf to `values`, which have full shapes. Rows past the end drop out."""
    return (_one_by_one(0) if in_one_kernel() else _scatter)(table, rows, values)


def _scatter(table: T, rows: jax.Array, values: T) -> T:
    if len(rows) == 1 and not interpreted():
        # XLA would fold a write of one row into the next read, and copy the table to keep its
        # old state. With a second row, which is dropped, the write stays an operation.
        rows = jnp.append(rows, jnp.iinfo(jnp.int32).max)
        values = jax.tree.map(lambda v: jnp.broadcast_to(v, (2, *v.shape[1:])), values)
    starts = lax.expand_dims(rows, (1,))

    def write(a: jax.Array, v: jax.Array) -> jax.Array:
        numbers = lax.ScatterDimensionNumbers(tuple(range(1, a.ndim)), (0,), (0,))
        return lax.scatter(a, starts, v, numbers, mode="drop")

    return jax.tree.map(write, table, values)


@functools.cache
def _one_by_one(depth: int) -> Any:
    """`write_rows` as a loop, on operands that `vmap` has given `depth` more axes."""

    @custom_vmap
    def write_all(table: T, rows: jax.Array, values: T) -> T:
        def write(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            turn, table = carry
            source = jnp.unravel_index(turn, rows.shape) if depth else (turn,)
            row = _block(rows, source).reshape(())
            target = (*source[:-1], row)

            def one(a: jax.Array, v: jax.Array) -> jax.Array:
                new = jnp.where(row < a.shape[depth], _block(v, source), _block(a, target))
                return lax.dynamic_update_slice(
                    a, new, _start(a, target), allow_negative_indices=False
                )

            return turn + 1, jax.tree.map(one, table, values)

        # XLA must not see the trip count, or it would fold one write as `_scatter` describes.
        count = jnp.where(rows.ravel()[0] < 0, 0, jnp.int32(rows.size))
        return staging.while_loop(lambda carry: carry[0] < count, write, (jnp.int32(0), table))[1]

    @write_all.def_vmap
    def _(size: int, batched: Any, *operands: Any) -> tuple[Any, Any]:
        written = _one_by_one(depth + 1)(*with_batch_axis(size, batched, operands))
        return written, jax.tree.map(lambda _: True, written)

    return write_all


def with_batch_axis(size: int, batched: Any, operands: tuple[Any, ...]) -> tuple[Any, ...]:
    """Give every operand of a `custom_vmap` rule the batch axis."""
    return jax.tree.map(
        lambda has, a: a if has else jnp.broadcast_to(a, (size, *jnp.shape(a))),
        tuple(batched),
        operands,
    )


def _start(array: jax.Array, place: tuple) -> tuple:
    return (*place, *[np.int32(0)] * (array.ndim - len(place)))


def _block(array: jax.Array, place: tuple) -> jax.Array:
    sizes = (1,) * len(place) + array.shape[len(place) :]
    return lax.dynamic_slice(array, _start(array, place), sizes, allow_negative_indices=False)
