"""Interval arithmetic, rounded outwards.

XLA has no directed rounding, so each result is moved outwards by more than its error. That step
also stands between any two operations, which keeps XLA's simplifier from merging them. It allows
for subnormal results that flush to zero, and for a product and a sum that fuse.

An infinite end means that there is no bound, and 0 · ∞ is 0. No end is ever NaN or subnormal.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.backend import sum_over
from jaxglobal.base.trees import options

# One operation of IEEE arithmetic errs by half an ulp. A GPU divides to within two.
DIVISION_ULPS = 3
_FLOOR = 4  # Times the least normal number: more than any result that was flushed to zero.


@options
class Interval:
    """The numbers from `lo` to `hi`, entry by entry. A point has the same array at both ends."""

    lo: Any
    hi: Any

    @property
    def ends(self) -> tuple[Any, ...]:
        return (self.lo,) if self.lo is self.hi else (self.lo, self.hi)

    @property
    def magnitude(self) -> jax.Array:
        return larger(-self.lo, self.hi)

    def map(self, function: Callable[[Any], Any]) -> "Interval":
        """Apply a function that is exact, and non-decreasing, to both ends."""
        ends = [function(end) for end in self.ends]
        return Interval(ends[0], ends[-1])

    def clip(self, least: Any, most: Any) -> "Interval":
        x = self if _is(least, -math.inf) else self.map(lambda end: larger(end, least))
        return x if _is(most, math.inf) else x.map(lambda end: smaller(end, most))

    def holds(self, number: float) -> jax.Array:
        return (self.lo <= number) & (number <= self.hi)

    def __getitem__(self, place: Any) -> "Interval":
        return self.map(lambda end: end[place])

    def __neg__(self) -> "Interval":
        ends = [-end for end in self.ends]
        return Interval(ends[-1], ends[0])

    def __abs__(self) -> "Interval":
        return Interval(larger(larger(self.lo, -self.hi), 0), self.magnitude)

    def __add__(self, other: "Interval | float") -> "Interval":
        return _add(self, self._like(other))

    def __sub__(self, other: "Interval | float") -> "Interval":
        return self + -self._like(other)

    def __mul__(self, other: "Interval | float") -> "Interval":
        return _multiply(self.ends, self._like(other).ends)

    def __pow__(self, exponent: int) -> "Interval":
        if exponent < 0:
            return reciprocal(self**-exponent)
        if exponent < 2:
            return self if exponent else point(jnp.ones_like(self.lo))
        return _power(self, exponent)

    def _like(self, other: "Interval | float") -> "Interval":
        """A Python number counts as exact."""
        return other if isinstance(other, Interval) else point(self.lo.dtype.type(other))


def point(value: Any) -> Interval:
    return Interval(value, value)


def between(lo: jax.Array, hi: jax.Array) -> Interval:
    """An interval with any ends. Subnormal ones are found by their bits, and moved outwards."""
    info = jnp.finfo(lo.dtype)

    def normal(end: jax.Array, side: int) -> jax.Array:
        # Not a test for zero bits, which LLVM would turn back into a comparison of floats.
        bits = lax.bitcast_convert_type(end, f"{'u' * (side < 0)}int{info.bits}")
        outside = bits > bits.dtype.type((side < 0) << (info.bits - 1))
        return jnp.where(jnp.abs(end) < info.tiny, jnp.where(outside, side * info.tiny, 0), end)

    return Interval(normal(lo, -1), normal(hi, 1))


def huge(dtype: Any) -> float:
    """What overflows is at least this large, even if a library overflows a little early."""
    return float(jnp.finfo(dtype).max) / 4


def larger(a: Any, b: Any) -> jax.Array:
    """`b` if `a` is NaN. One instruction, where `jnp.maximum`, which propagates NaN, is many."""
    return jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> jax.Array:
    return jnp.where(a < b, a, b)


@jax.jit
def outward(lo: jax.Array, hi: jax.Array, ulps: Any = 1) -> Interval:
    """Move ends out by `ulps` ε: 1 for a correctly rounded result, or else its error plus 1."""
    lo, hi = larger(lo, -jnp.inf), smaller(hi, jnp.inf)  # A NaN gives no bound.
    tiny = jnp.finfo(lo.dtype).tiny
    return Interval(
        _beyond(lo, -1, lo < 0, ulps) - _FLOOR * tiny, _beyond(hi, 1, hi > 0, ulps) + _FLOOR * tiny
    )


def spanning(values: list[jax.Array], ulps: Any = 1) -> Interval:
    """The interval that holds all these rounded values."""
    lo, hi = (functools.reduce(pick, values) for pick in (jnp.minimum, jnp.maximum))
    return outward(lo, hi, ulps)


@jax.jit
def stored(array: jax.Array) -> jax.Array:
    """`array`, computed once. XLA repeats all cheap work in each of its uses, but no division."""
    return array / jnp.where(jnp.isnan(array), 2, 1)


def choose(condition: Any, chosen: Interval, otherwise: Interval) -> Interval:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def unbounded(where: jax.Array, otherwise: Interval) -> Interval:
    return choose(where, Interval(-math.inf, math.inf), otherwise)


@jax.jit
def reciprocal(x: Interval) -> Interval:
    """1 / x. A zero at an end is approached from inside, and a lone zero from above."""
    lo, hi = jnp.where(x.hi == 0, -jnp.inf, 1 / x.hi), jnp.where(x.lo == 0, jnp.inf, 1 / x.lo)
    lo = jnp.where((x.lo == 0) & (x.hi == 0), jnp.inf, lo)
    return unbounded((x.lo < 0) & (x.hi > 0), _rounded(lo, hi, x.lo < 0, x.lo >= 0, DIVISION_ULPS))


@functools.partial(jax.jit, static_argnames="count")
def summands(x: Interval, count: int) -> Interval:
    """Ends moved so far out that sums of `count` of them are bounds, in whatever order they add.

    Higham, "Accuracy and Stability of Numerical Algorithms", §4.2.
    """
    info = jnp.finfo(x.lo.dtype)
    error = math.expm1(count * float(info.eps) / 2)
    if error > 0.25:
        return unbounded(jnp.ones(x.lo.shape, bool), x)
    ulps = 1 + error / (1 - error) / float(info.eps)

    def term(end: jax.Array, side: int) -> jax.Array:
        outer = end > 0 if side > 0 else end < 0
        return _beyond(end, side, outer, ulps, count) + jnp.where(
            end != 0, side * _FLOOR * info.tiny, 0
        )

    return Interval(term(x.lo, -1), term(x.hi, 1))


def total(x: Interval, axes: tuple[int, ...]) -> Interval:
    count = math.prod(x.lo.shape[axis] for axis in axes)
    if count < 2:
        return x.map(lambda end: end.sum(axes))
    return sum_over(summands(x, count), axes)


def _is(limit: Any, number: float) -> bool:
    return isinstance(limit, float) and limit == number


def _beyond(
    end: jax.Array, side: int, outer: jax.Array, ulps: Any = 1, count: int = 1
) -> jax.Array:
    """`end` moved by `ulps` ε towards `side`, which is also its sign where it is `outer`.

    An end that overflowed inwards comes back far enough for `count` of them to be added up.
    """
    step, limit = ulps * jnp.finfo(end.dtype).eps, huge(end.dtype) / max(count, 1)
    end = larger(end, -limit) if side > 0 else smaller(end, limit)
    return end * jnp.where(outer, 1 + step, 1 - step).astype(end.dtype)


def _rounded(lo: jax.Array, hi: jax.Array, negative: Any, positive: Any, ulps: Any = 1) -> Interval:
    """`outward`, given whether the exact `lo` is `negative` and the exact `hi` `positive`.

    No end then crosses zero, which marks a variable with no effect, or the edge of a root's domain.
    """
    floor = _FLOOR * jnp.finfo(lo.dtype).tiny
    return Interval(
        _beyond(lo, -1, negative, ulps) - jnp.where(negative, floor, 0),
        _beyond(hi, 1, positive, ulps) + jnp.where(positive, floor, 0),
    )


@jax.jit
def _add(a: Interval, b: Interval) -> Interval:
    lo, hi = larger(a.lo + b.lo, -jnp.inf), smaller(a.hi + b.hi, jnp.inf)  # ∞ - ∞ gives no bound.
    return _rounded(lo, hi, a.lo < -b.lo, a.hi > -b.hi)


@jax.jit
def _multiply(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> Interval:
    first, *others = (x * y for x in a for y in b)
    # Any other 0 · ∞ can be ignored, since the remaining products then reach zero.
    lo = hi = jnp.where(jnp.isnan(first), 0, first)
    for product in others:
        lo, hi = smaller(product, lo), larger(product, hi)
    (a_below, a_above), (b_below, b_above) = ((x[0] < 0, x[-1] > 0) for x in (a, b))
    negative = (a_below & b_above) | (a_above & b_below)
    return _rounded(lo, hi, negative, (a_below & b_below) | (a_above & b_above))


@functools.partial(jax.jit, static_argnames="exponent")
def _power(x: Interval, exponent: int) -> Interval:
    x = x if exponent % 2 else abs(x)
    eps = float(jnp.finfo(x.lo.dtype).eps)
    # Each of the factors' products rounds once.
    ulps = 1 if exponent == 2 else 1 + math.expm1(min(exponent * eps, 1)) / eps
    return _rounded(x.lo**exponent, x.hi**exponent, x.lo < 0, x.hi > 0, ulps)
