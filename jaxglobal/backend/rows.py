"""A function of many rows, to which a `vmap` adds rows instead of an axis.

So the function itself decides where that axis lies among its own. A CPU takes the rows in pieces
that stay in its cache. The function is traced only once, when the platform is known.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxglobal.backend import settings
from jaxglobal.backend.primitive import by_platform
from jaxglobal.backend.target import in_one_kernel

_PIECE = 2**22  # Bytes. Smaller pieces spend their time on starting kernels.


class _RowFunction(NamedTuple):
    function: Callable[..., Sequence[jax.Array]]
    structure: Any
    has_rows: tuple[bool, ...]  # For each leaf.
    shapes: tuple[tuple[int, ...], ...]
    nbytes: int
    x64: bool  # It may have changed by the time that the function is traced.


def over_rows(
    function: Callable[[Any, Any, jax.Array], Sequence[jax.Array]],
    shared: Any,
    rows: jax.Array,
    shapes: tuple[tuple[int, ...], ...],
    nbytes: int,
) -> Sequence[jax.Array]:
    """`function(axes, shared, rows)`, where `axes` are the `in_axes` of `shared` along the rows.

    For each row it returns arrays of these `shapes` and the rows' type, and needs about `nbytes` of
    temporary memory. It must have no effects.
    """
    leaves, structure = jax.tree.flatten((shared, rows))
    has_rows = (False,) * (len(leaves) - 1) + (True,)
    call = _RowFunction(function, structure, has_rows, shapes, nbytes, jax.enable_x64.value)
    return _whole(*leaves, call=call) if in_one_kernel() else _merging(call)(*leaves)


def _merging(call: _RowFunction) -> Callable[..., Sequence[jax.Array]]:
    @custom_vmap
    def run(*leaves: jax.Array) -> Sequence[jax.Array]:
        return list(_primitive(*leaves, call=call))

    @run.def_vmap
    def _(size: int, batched: Sequence[bool], *leaves: jax.Array) -> tuple[Any, list[bool]]:
        count, kinds = leaves[-1].shape[-2], list(zip(leaves, batched, call.has_rows, strict=True))

        def merge(array: jax.Array, has_axis: bool, has_rows: bool) -> jax.Array:
            if not has_axis and not has_rows:
                return array
            array = jnp.expand_dims(array, [0] * (not has_axis) + [1] * (not has_rows))
            array = jnp.broadcast_to(array, (size, count, *array.shape[2:]))
            return array.reshape(size * count, *array.shape[2:])

        repeated = (math.prod(a.shape[1:]) * a.dtype.itemsize for a, v, r in kinds if v and not r)
        if sum(repeated) > call.nbytes:  # A copy of such data for each row would be the main cost.
            axes = [0 if has else None for has in batched]
            outputs = jax.vmap(functools.partial(_whole, call=call), axes)(*leaves)
        else:
            wider = call._replace(has_rows=tuple(v or r for _, v, r in kinds))
            merged = _merging(wider)(*(merge(*kind) for kind in kinds))
            outputs = [a.reshape(size, count, *a.shape[1:]) for a in merged]
        return outputs, [True] * len(outputs)

    return run


def _whole(*leaves: jax.Array, call: _RowFunction) -> list[jax.Array]:
    axes, _ = call.structure.unflatten([0 if has else None for has in call.has_rows])
    with settings.Neutral(call.x64):
        return list(call.function(axes, *call.structure.unflatten(leaves)))


def _in_pieces(*leaves: jax.Array, call: _RowFunction) -> list[jax.Array]:
    """The last piece overlaps the one before it, since one of another length would compile anew."""
    count = len(leaves[-1])
    if (pieces := math.ceil(count * call.nbytes / _PIECE)) < 2:
        return _whole(*leaves, call=call)
    length = math.ceil(count / pieces)

    def fill(outputs: list[jax.Array], start: Any) -> tuple[list[jax.Array], None]:
        own = (
            lax.dynamic_slice_in_dim(a, start, length) if has else a
            for a, has in zip(leaves, call.has_rows, strict=True)
        )
        pairs = zip(outputs, _whole(*own, call=call), strict=True)
        return [lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in pairs], None

    with settings.Neutral(call.x64):
        blank = [jnp.zeros(a.shape, a.dtype) for a in _shapes(*leaves, call=call)]
        return lax.scan(fill, blank, np.arange(0, count, length, dtype=np.int32))[0]


def _shapes(*leaves: Any, call: _RowFunction) -> list[jax.ShapeDtypeStruct]:
    rows = leaves[-1]
    return [jax.ShapeDtypeStruct((rows.shape[0], *shape), rows.dtype) for shape in call.shapes]


_primitive = by_platform("over_rows", _shapes, _whole, _in_pieces)
