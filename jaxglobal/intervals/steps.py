"""Operations with kinks and jumps: maxima, comparisons, selection, rounding and integers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.intervals.arithmetic import Interval, choose, unbounded
from jaxglobal.intervals.enclosure import (
    FINITE,
    NAN,
    NOT_FINITE,
    Enclosure,
    chain,
    jumps,
    one_of,
    passed_on,
    slopes_among,
)


def maximum(*cases: Enclosure, axes: tuple[int, ...] = ()) -> Enclosure:
    """The largest of some arrays, and of their entries along `axes`."""

    def largest(arrays: list[jax.Array]) -> jax.Array:
        return functools.reduce(jnp.maximum, [a.max(axes, keepdims=True) for a in arrays])

    value = Interval(largest([x.value.lo for x in cases]), largest([x.value.hi for x in cases]))
    slopes = slopes_among(cases, [x.value.hi >= value.lo for x in cases], axes)
    # A constant -inf is a mask or a starting value, so it does not count as infinite.
    doubt = largest(
        [jnp.where(~x.maybe_nan & (x.value.hi == -jnp.inf), FINITE, passed_on(x)) for x in cases]
    )
    doubt = jnp.where((doubt == FINITE) & (value.hi == -jnp.inf), NOT_FINITE, doubt)
    return Enclosure(value.map(lambda end: end.squeeze(axes)), slopes, doubt.squeeze(axes))


def minimum(*cases: Enclosure, axes: tuple[int, ...] = ()) -> Enclosure:
    return -maximum(*(-case for case in cases), axes=axes)


def argmax(x: Enclosure, axis: int) -> Enclosure:
    doubted = (x.doubt != FINITE).any(axis, keepdims=True)
    possible = doubted | (x.value.hi >= x.value.lo.max(axis, keepdims=True))
    count, dtype = x.shape[axis], x.value.lo.dtype
    places = jax.lax.broadcasted_iota(dtype, possible.shape, axis)
    value = Interval(
        jnp.where(possible, places, count).min(axis), jnp.where(possible, places, 0).max(axis)
    )
    steps = jumps(jnp.expand_dims(value.lo < value.hi, axis), x)
    slopes = steps and Interval(steps.lo.min(axis), steps.hi.max(axis))
    return Enclosure(value, slopes, _no_doubt(value))


def less(a: Enclosure, b: Enclosure, strictly: bool) -> Enclosure:
    below = jnp.less if strictly else jnp.less_equal
    return _comparison(below(a.value.hi, b.value.lo), below(a.value.lo, b.value.hi), a, b)


def equal(a: Enclosure, b: Enclosure) -> Enclosure:
    if a is b:  # As in `isnan`.
        return _comparison(np.True_, np.True_, a, b)
    x, y = a.value, b.value
    same, meet = (x.lo == y.hi) & (x.hi == y.lo), (x.lo <= y.hi) & (y.lo <= x.hi)
    # An end that is infinite because no bound is known does not equal an infinite constant.
    apart = ((a.doubt == FINITE) & (b.doubt >= NOT_FINITE)) | (
        (b.doubt == FINITE) & (a.doubt >= NOT_FINITE)
    )
    return _comparison(same, meet & ~apart, a, b)


def is_finite(x: Enclosure) -> Enclosure:
    return _truth(x.doubt == FINITE, x.doubt < NOT_FINITE, x)


def negation(x: Enclosure) -> Enclosure:
    return Enclosure(Interval(1 - x.value.hi, 1 - x.value.lo), x.slopes and -x.slopes, x.doubt)


def select(which: Enclosure, *cases: Enclosure) -> Enclosure:
    index = which.value.clip(0, len(cases) - 1)
    possible = [index.holds(number) for number in range(len(cases))]
    return one_of(cases, possible, jumps(index.lo < index.hi, which))


def staircase(function: Callable[[jax.Array], jax.Array], x: Enclosure) -> Enclosure:
    """An exact, non-decreasing step function, such as floor."""
    value = x.value.map(function)

    def rise() -> Interval:
        flat = jnp.zeros_like(value.lo)
        return Interval(flat, jnp.where(value.lo < value.hi, jnp.inf, flat))

    return Enclosure(value, chain((x, rise)), passed_on(x))


def truncate(x: Enclosure) -> Enclosure:
    """Towards zero. An integer variable stays as it is, and so keeps its slope."""
    steps = staircase(jnp.trunc, x)
    if x.whole is None or x.slopes is None or steps.slopes is None:
        return steps
    return Enclosure(steps.value, choose(x.whole, x.slopes, steps.slopes), steps.doubt)


def quotient(a: Enclosure, b: Enclosure, whole: bool) -> Enclosure:
    """a / b, towards zero. Half a unit more keeps a quotient of `whole` numbers from a jump."""
    if whole:
        half = a.value.map(lambda end: jnp.sign(end) / 2)
        a = Enclosure(a.value + half, jumps(np.True_, a), a.doubt)
    return staircase(jnp.trunc, a / b)


def remainder(a: Enclosure, b: Enclosure, whole: bool) -> Enclosure:
    """With the sign of `a`, and smaller than `b`."""
    rest, most = a - b * quotient(a, b, whole), b.value.magnitude
    known = jnp.where(a.value.lo < 0, -most, 0), jnp.where(a.value.hi > 0, most, 0)
    value = unbounded(b.doubt != FINITE, rest.value).clip(*known)
    return Enclosure(value, rest.slopes, passed_on(rest))


def as_integer(x: Enclosure, dtype: Any) -> Enclosure:
    """A result that is whole, without its rounding. One that may wrap around may be anything."""
    first, past = float(jnp.iinfo(dtype).min), float(jnp.iinfo(dtype).max + 1)
    value = Interval(jnp.ceil(x.value.lo), jnp.floor(x.value.hi))
    wild = (value.lo < first) | (value.hi >= past) | (x.doubt != FINITE)
    value = choose(wild, Interval(first, past), value)
    return Enclosure(value, x.slopes and unbounded(wild, x.slopes), _no_doubt(value))


def _comparison(surely: Any, possibly: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    """A comparison with NaN is false."""
    surely &= ~a.maybe_nan & ~b.maybe_nan
    return _truth(surely, possibly & (a.doubt != NAN) & (b.doubt != NAN), a, b)


def _truth(surely: jax.Array, possibly: jax.Array, *causes: Enclosure) -> Enclosure:
    dtype = causes[0].value.lo.dtype
    value = Interval(*(end.astype(dtype) for end in jnp.broadcast_arrays(surely, possibly)))
    return Enclosure(value, jumps(possibly & ~surely, *causes), _no_doubt(value))


def _no_doubt(value: Interval) -> jax.Array:
    return jnp.zeros((*value.lo.shape[:-1], 1), jnp.int32)
