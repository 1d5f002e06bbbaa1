"""What is known of an array that depends on x, over each of K boxes, and the chain rule for it.

Every array has two axes after its own: L directions, and K boxes. Either may have length 1 where
nothing varies along it. They come last so that loops over the boxes are vectorised.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import options
from jaxglobal.intervals import arithmetic
from jaxglobal.intervals.arithmetic import Interval

FINITE, UNSURE, NOT_FINITE, NAN = np.arange(4, dtype=np.int32)
"""An entry's *doubt*: whether it is NaN or infinite. All but UNSURE hold in the whole box."""


@options
class ScaledSlopes:
    """Slopes times a factor. A chain of functions then works on factors, L times fewer."""

    slopes: Interval
    factor: Interval

    def __mul__(self, factor: Interval) -> "ScaledSlopes":
        return ScaledSlopes(self.slopes, self.factor * factor)

    def __neg__(self) -> "ScaledSlopes":
        return ScaledSlopes(self.slopes, -self.factor)


@options
class Enclosure:
    """Bounds on an array's exact values. Integers and Booleans are held as real numbers.

    `slopes` bounds every difference quotient between two points of the box that differ in one
    variable. For a smooth function that is the derivative's range; a jump makes it unbounded; and
    it is exactly zero for a variable that has no effect. It says nothing unless `doubt` is FINITE.
    """

    value: Interval  # [..., 1, K] Of the values that are not NaN.
    change: (
        Interval | ScaledSlopes | None
    )  # [..., L, K] The slopes; None if all are zero, or unwanted.
    doubt: Any  # [..., 1, K]
    whole: Any = None  # [..., 1, 1] The entries that are integer variables, while that is known.
    logarithm_of: Any = None  # The enclosure whose log this is, while that is known.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.lo.shape[:-2]

    @property
    def slopes(self) -> Interval | None:
        return _multiplied(self.change)

    @property
    def maybe_nan(self) -> jax.Array:
        """Wherever it is not known to be finite, unless it is an infinite constant."""
        infinity = (self.doubt == NOT_FINITE) & (
            (self.value.lo == jnp.inf) | (self.value.hi == -jnp.inf)
        )
        return (self.doubt != FINITE) & ~infinity

    def map(self, move: Callable[[Any], Any]) -> "Enclosure":
        """Rearrange the entries."""
        change, whole = self.change, None if self.whole is None else move(self.whole)
        if isinstance(change, ScaledSlopes):
            change = ScaledSlopes(change.slopes.map(move), change.factor.map(move))
        elif change:
            change = change.map(move)
        return Enclosure(self.value.map(move), change, move(self.doubt), whole)

    def broadcast(self, shape: tuple[int, ...]) -> "Enclosure":
        def spread(a: Any) -> Any:
            return a if a.shape[:-2] == shape else jnp.broadcast_to(a, shape + a.shape[-2:])

        return dataclasses.replace(self.map(spread), logarithm_of=self.logarithm_of)

    def __getitem__(self, place: Any) -> "Enclosure":
        return self.map(lambda a: a[place])

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.value, self.change and -self.change, self.doubt)

    def __add__(self, other: "Enclosure") -> "Enclosure":
        return Enclosure(
            self.value + other.value, _sum(self.change, other.change), worst(self, other)
        )

    def __sub__(self, other: "Enclosure") -> "Enclosure":
        return self + -other

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        if self is other:
            return self**2
        slopes = chain((self, lambda: other.value), (other, lambda: self.value))
        return Enclosure(self.value * other.value, slopes, worst(self, other))

    def __truediv__(self, other: "Enclosure") -> "Enclosure":
        return self * other**-1

    def __pow__(self, exponent: int) -> "Enclosure":
        x, doubt = self.value, self.doubt
        if exponent == 0:
            return Enclosure(x**0, None, jnp.zeros_like(doubt))
        if exponent < 0:
            pole = level(unsure=x.holds(0), not_finite=(x.lo == 0) & (x.hi == 0))
            doubt = jnp.maximum(passed_on(self), pole)
        factor = constant(np.int32(exponent), x.lo.dtype).value[0, 0]
        return Enclosure(x**exponent, chain((self, lambda: x ** (exponent - 1) * factor)), doubt)


def constant(array: Any, dtype: Any) -> Enclosure:
    """An array that does not depend on x, which counts as exact."""
    xp = jnp if isinstance(array, jax.Array) else np
    array = xp.asarray(array)[..., None, None]
    if jnp.issubdtype(array.dtype, jnp.floating):
        doubt = xp.where(xp.isnan(array), NAN, xp.where(xp.isinf(array), NOT_FINITE, FINITE))
        array, exact = xp.where(doubt == NAN, xp.zeros_like(array), array), False
    else:
        doubt = np.zeros(array.shape, np.int32)
        exact = xp.abs(array.astype(dtype)) < 2.0 ** jnp.finfo(dtype).nmant
    fits = array.dtype == dtype or array.dtype.itemsize < np.dtype(dtype).itemsize
    value = arithmetic.point(jnp.asarray(array, dtype))
    if not (fits or (xp is np and np.all(exact))):
        value = arithmetic.choose(exact, value, arithmetic.outward(value.lo, value.hi))
    return Enclosure(value, None, doubt)


def level(unsure: Any, not_finite: Any = False, nan: Any = False) -> jax.Array:
    return jnp.where(nan, NAN, jnp.where(not_finite, NOT_FINITE, jnp.where(unsure, UNSURE, FINITE)))


def worst(*operands: Enclosure) -> jax.Array:
    """The doubt of a sum or a product, which is finite only if all its operands are."""
    return functools.reduce(jnp.maximum, [each.doubt for each in operands])


def passed_on(x: Enclosure) -> jax.Array:
    """The doubt of a function of `x` that keeps a NaN, but may be finite at infinity."""
    return jnp.where(x.doubt == NOT_FINITE, UNSURE, x.doubt)


def chain(*terms: tuple[Enclosure, Callable[[], Interval]]) -> Interval | ScaledSlopes | None:
    """The chain rule, from operands and the ranges of the derivatives by them."""
    present = [(x.change, derivative()) for x, derivative in terms if x.change]
    return _sum(*(a * b if isinstance(a, ScaledSlopes) else ScaledSlopes(a, b) for a, b in present))


def jumps(where: Any, *causes: Enclosure) -> Interval | None:
    """The slopes of jumps `where` marked: unbounded for each variable that may affect a cause."""
    moving = [
        (x.slopes.lo != 0) | (x.slopes.hi != 0) | (x.doubt != FINITE) for x in causes if x.slopes
    ]
    if not moving:
        return None
    steep = jnp.where(where & functools.reduce(jnp.logical_or, moving), jnp.inf, 0)
    return Interval(-steep, steep).map(lambda end: end.astype(causes[0].value.lo.dtype))


def span(
    intervals: Sequence[Interval | None], possible: Sequence[Any], axes: tuple[int, ...] = ()
) -> Interval:
    """The hull of those intervals, and of their entries along `axes`, that are `possible`."""
    pairs = list(zip([x or Interval(0.0, 0.0) for x in intervals], possible, strict=True))
    lows = [jnp.where(may, x.lo, math.inf).min(axes) for x, may in pairs]
    highs = [jnp.where(may, x.hi, -math.inf).max(axes) for x, may in pairs]
    return Interval(functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs))


def slopes_among(
    cases: Sequence[Enclosure], possible: Sequence[Any], axes: tuple[int, ...] = ()
) -> Interval | None:
    """The slopes of a continuous function that equals one of the `possible` cases at each point."""
    slopes = [case.slopes for case in cases]
    return span(slopes, possible, axes) if any(slopes) else None


def one_of(
    cases: Sequence[Enclosure],
    possible: Sequence[Any],
    steps: Interval | None,
    axes: tuple[int, ...] = (),
) -> Enclosure:
    """A function that equals one of the `possible` cases, and has `steps` between them."""
    numbers = [may & (case.doubt != NAN) for case, may in zip(cases, possible, strict=True)]
    doubts = span([arithmetic.point(case.doubt) for case in cases], possible, axes)
    slopes = slopes_among(cases, possible, axes)
    if slopes and steps:
        slopes = arithmetic.unbounded(steps.hi > 0, slopes)
    value = span([case.value for case in cases], numbers, axes)
    doubt = jnp.where(doubts.lo == doubts.hi, doubts.hi, UNSURE).astype(jnp.int32)
    return Enclosure(
        arithmetic.choose(doubt == NAN, Interval(0.0, 0.0), value), slopes or steps, doubt
    )


def _sum(*terms: Interval | ScaledSlopes | None) -> Interval | ScaledSlopes | None:
    present = [term for term in terms if term]
    if len(present) < 2:
        return present[0] if present else None
    return functools.reduce(operator.add, map(_multiplied, present))


def _multiplied(change: Interval | ScaledSlopes | None) -> Any:
    if isinstance(change, ScaledSlopes):
        return change.slopes * change.factor.map(arithmetic.stored)
    return change
