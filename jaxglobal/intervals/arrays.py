"""Operations across the entries of arrays: moving, indexing, sums, products and matrix products."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.intervals import arithmetic
from jaxglobal.intervals.arithmetic import Interval
from jaxglobal.intervals.enclosure import (
    FINITE,
    NAN,
    NOT_FINITE,
    UNSURE,
    Enclosure,
    constant,
    jumps,
    one_of,
    slopes_among,
)

Move = Callable[..., Sequence[jax.Array]]
"""A function on plain arrays, which returns a list of them."""


def move(function: Move, *operands: Enclosure) -> list[Enclosure]:
    """Apply a function that only rearranges entries, or adds entries from `summands`."""

    each = functools.partial(_per_box, function)

    def both(intervals: list[Interval]) -> list[Any]:
        lows = each([x.lo for x in intervals])
        points = all(x.lo is x.hi for x in intervals)
        return list(map(Interval, lows, lows if points else each([x.hi for x in intervals])))

    values = both([x.value for x in operands])
    slopes, whole = [None] * len(values), [None] * len(values)
    if any(x.slopes for x in operands):
        slopes = both([x.slopes or _zeros(x) for x in operands])
    if all(x.whole is not None for x in operands):
        whole = list(each([x.whole for x in operands]))  # type: ignore[arg-type]
    return list(map(Enclosure, values, slopes, each([x.doubt for x in operands]), whole))


def add_up(function: Move, count: int, *operands: Enclosure) -> Enclosure:
    """Apply a function whose every entry is a sum of at most `count` entries of the operands."""

    def ready(x: Enclosure, doubt: Any) -> Enclosure:
        slopes = x.slopes and arithmetic.summands(x.slopes, count)
        return Enclosure(arithmetic.summands(x.value, count), slopes, doubt.astype(np.int32))

    # The doubts are added up too, so each level is counted by itself.
    sums = [
        move(function, *(ready(x, x.doubt >= level) for x in operands))[0]
        for level in (UNSURE, NOT_FINITE, NAN)
    ]
    doubt = sum(jnp.minimum(each.doubt, 1) for each in sums)
    return Enclosure(sums[0].value, sums[0].slopes, doubt)


def total(x: Enclosure, axes: tuple[int, ...]) -> Enclosure:
    slopes = x.slopes and arithmetic.total(x.slopes, axes)
    return Enclosure(arithmetic.total(x.value, axes), slopes, x.doubt.max(axes, initial=FINITE))


def product(x: Enclosure, axes: tuple[int, ...]) -> Enclosure:
    """By halves, so that the program grows only as the logarithm of the length."""
    kept = tuple(size for axis, size in enumerate(x.shape) if axis not in axes)
    count, first = math.prod(x.shape[axis] for axis in axes), range(len(axes))
    if not count:
        return constant(np.ones(kept), x.value.lo.dtype)
    x = x.map(lambda a: jnp.moveaxis(a, axes, first).reshape(count, *kept, *a.shape[-2:]))
    while (count := x.shape[0]) > 1:
        half = count // 2
        pairs = (x[:half] * x[half : 2 * half]).broadcast((half, *kept))
        x = join(0, pairs, x[-1:]) if count % 2 else pairs
    return x[0]


def running(combine: Callable[..., Enclosure], x: Enclosure, axis: int, reverse: bool) -> Enclosure:
    """A cumulative product, maximum or minimum, in steps that double (Hillis and Steele)."""
    along, count, shift = (slice(None),) * axis, x.shape[axis], 1
    flip = functools.partial(jnp.flip, axis=axis) if reverse else lambda a: a
    x = x.map(flip)
    while shift < count:
        later = x[*along, shift:]
        x = join(axis, x[*along, :shift], combine(x[*along, :-shift], later).broadcast(later.shape))
        shift *= 2
    return x.map(flip)


def dot(a: Enclosure, b: Enclosure, dimension_numbers: Any) -> Enclosure:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free, b_free = (
        [axis for axis in range(len(x.shape)) if axis not in (*summed, *batch)]
        for x, summed, batch in ((a, a_summed, a_batch), (b, b_summed, b_batch))
    )

    def arranged(x: Enclosure, order: Sequence[int], place: int, new: int) -> Enclosure:
        order, added = (*order, len(order), len(order) + 1), range(place, place + new)
        return x.map(lambda array: jnp.expand_dims(array.transpose(order), tuple(added)))

    shared = len(a_summed) + len(a_batch)
    left = arranged(a, (*a_summed, *a_batch, *a_free), shared + len(a_free), len(b_free))
    right = arranged(b, (*b_summed, *b_batch, *b_free), shared, len(a_free))
    squares = a is b and (a_summed, a_batch) == (b_summed, b_batch) and not a_free
    terms = left * (left if squares else right)
    shape = jnp.broadcast_shapes(left.shape, right.shape)
    return total(terms.broadcast(shape), tuple(range(len(a_summed))))


def pick(function: Callable[..., jax.Array], *tables: Enclosure) -> Enclosure:
    """Apply a function that copies entries, by applying it to their indices."""
    sizes = [math.prod(x.shape) for x in tables]
    numbers = np.split(np.arange(sum(sizes), dtype=np.int32), np.cumsum(sizes)[:-1])
    chosen = function(*(each.reshape(x.shape) for each, x in zip(numbers, tables, strict=True)))
    flat = join(0, *(x.map(lambda a: a.reshape(-1, *a.shape[-2:])) for x in tables))
    return flat.map(lambda a: jnp.take(a, chosen, axis=0, mode="clip"))


def look_up(read: Callable[..., jax.Array], table: Enclosure, *indices: Enclosure) -> Enclosure:
    """`read(table, *indices)`, where indices depend on x, and out of range read the nearest end.

    Each coordinate of the entry that is read is non-decreasing in each index. So it lies between
    those that the lowest and the highest indices give.
    """
    rank, limit = len(table.shape), max(table.shape)
    possible, undecided = jnp.bool_(True), jnp.bool_(False)
    for axis in range(rank):
        at = functools.partial(read, lax.broadcasted_iota(jnp.int32, table.shape, axis))
        lo, hi = _at_ends(at, indices, limit)
        places = lax.broadcasted_iota(jnp.int32, table.shape + (1,) * lo.ndim, axis)
        before = (None,) * rank
        possible &= (lo[before] <= places) & (places <= hi[before])
        undecided |= lo < hi
    table = table.map(lambda a: jnp.expand_dims(a, tuple(range(rank, rank + lo.ndim - 2))))
    return one_of([table], [possible], _index_jumps(undecided, indices), tuple(range(rank)))


def out_of_range(outside: Callable[[jax.Array], jax.Array], indices: Enclosure) -> Enclosure:
    """The Boolean `outside(indices)`. Between two indices that are in range, all are."""
    lo, hi = _at_ends(outside, [indices], 2**30)
    fixed = (indices.value.lo == indices.value.hi).all(tuple(range(len(indices.shape))))
    possibly = (lo > 0) | (hi > 0)
    surely = possibly & fixed[(None,) * (lo.ndim - 2)]
    value = Interval(surely, possibly).map(lambda end: end.astype(indices.value.lo.dtype))
    return Enclosure(value, _index_jumps(possibly & ~surely, [indices]), jnp.zeros_like(lo))


def _at_ends(
    function: Callable[..., jax.Array], indices: Sequence[Enclosure], limit: int
) -> list[jax.Array]:
    """`function` of each box's lowest indices, and of its highest."""
    ends = [x.value.clip(-1, limit).map(lambda end: end.astype(jnp.int32)) for x in indices]
    return [_per_box(function, each) for each in ([x.lo for x in ends], [x.hi for x in ends])]


def _index_jumps(where: jax.Array, indices: Sequence[Enclosure]) -> Interval | None:
    """Unbounded slopes for every variable that affects any of the indices."""

    def motion(x: Enclosure) -> Enclosure:
        axes, rank = tuple(range(len(x.shape))), (None,) * (where.ndim - 2)
        return Enclosure(x.value, slopes_among([x], [True], axes), x.doubt.max(axes))[rank]

    return jumps(where, *map(motion, indices))


def _per_box(function: Callable[..., Any], arrays: Sequence[Any]) -> Any:
    last = jnp.broadcast_shapes(*(a.shape[-2:] for a in arrays))
    arrays = [jnp.broadcast_to(a, a.shape[:-2] + last) for a in arrays]
    return jax.vmap(jax.vmap(function, -1, -1), -1, -1)(*arrays)


def join(axis: int, *parts: Enclosure) -> Enclosure:
    if len(parts) == 1:
        return parts[0]
    return move(lambda *arrays: [jnp.concatenate(arrays, axis)], *parts)[0]


def _zeros(x: Enclosure) -> Interval:
    return arithmetic.point(jnp.zeros((*x.shape, 1, 1), x.value.lo.dtype))
