"""The elementary functions on enclosures: their ranges, domains, derivatives and errors.

XLA's functions are not correctly rounded. Each `ulps` is at least twice the largest error that was
measured on a CPU, in either precision, plus 1; the tests compare them with mpmath.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.intervals.arithmetic import (
    Interval,
    choose,
    outward,
    point,
    reciprocal,
    spanning,
    unbounded,
)
from jaxglobal.intervals.enclosure import (
    FINITE,
    NAN,
    UNSURE,
    Enclosure,
    chain,
    jumps,
    level,
    passed_on,
    span,
    worst,
)

_LINE, _POSITIVE, _UNIT = (-math.inf, math.inf), (0, math.inf), (-1, 1)
_ULPS = 4  # For a function that was measured to err by at most 1.5.


@dataclasses.dataclass(frozen=True)
class Monotone:
    """A function that is monotonic on its `domain`."""

    function: Callable[[jax.Array], jax.Array]
    derivative: Callable[[Interval, Interval], Interval]  # From the argument and the value.
    ulps: float | Callable[[jax.Array], Any] = _ULPS  # Or a function of the argument.
    domain: tuple[float, float] = _LINE
    image: tuple[float, float] = _LINE
    poles: bool = False  # It is infinite at the finite ends of its domain.
    falls: bool = False

    def range(self, x: Interval) -> Interval:
        x = x.clip(*self.domain)
        ends = x.ends[::-1] if self.falls else x.ends
        values = [self.function(end) for end in ends]
        if not callable(self.ulps):
            return outward(values[0], values[-1], self.ulps).clip(*self.image)
        lo, hi = (outward(values[at], values[at], self.ulps(ends[at])) for at in (0, -1))
        return Interval(lo.lo, hi.hi).clip(*self.image)

    def __call__(self, x: Enclosure) -> Enclosure:
        value, doubt = self.range(x.value), passed_on(x)
        if self.domain != _LINE:
            (first, last), lo, hi = self.domain, x.value.lo, x.value.hi
            unsure, nan, infinite = lo < first, hi < first, False
            if self.poles:
                unsure, infinite = lo <= first, hi <= first
            if last < math.inf:
                unsure, nan = unsure | (hi >= last if self.poles else hi > last), nan | (lo > last)
                infinite |= self.poles and lo >= last
            doubt = jnp.maximum(doubt, level(unsure, infinite, nan))
        return Enclosure(value, chain((x, lambda: self.derivative(x.value, value))), doubt)


def _about(number: float, like: Interval) -> Interval:
    """An irrational constant."""
    rounded = jnp.asarray(number, like.lo.dtype)
    return outward(rounded, rounded, 2)


def _through_exp(x: jax.Array) -> jax.Array:
    """The ulps of a function that XLA computes as exp of a rounded argument."""
    return 8 + jnp.minimum(jnp.abs(x), 2000)


def _through_log1p(x: jax.Array) -> int:
    """The ulps of log1p, which in float64 errs by 120 near -0.414."""
    return 256 if x.dtype == jnp.float64 else 5


def _cosh_range(x: Interval) -> Interval:
    return _cosh.range(abs(x))


def _bell(x: Interval) -> Interval:
    """The derivative of erf."""
    return exp.range(-(x**2)) * _about(2 / math.sqrt(math.pi), x)


def _arc(x: Interval) -> Interval:
    """The derivative of asin."""
    return rsqrt.range(-(x**2) + 1)


exp = Monotone(lax.exp, lambda x, y: y, image=_POSITIVE)
log = Monotone(lax.log, lambda x, y: reciprocal(x), 3, _POSITIVE, poles=True)
rsqrt = Monotone(
    lax.rsqrt, lambda x, y: y**3 * -0.5, _ULPS, _POSITIVE, _POSITIVE, poles=True, falls=True
)
_cosh = Monotone(lax.cosh, lambda x, y: sinh.range(x), _through_exp, image=(1, math.inf))
sinh: Monotone = Monotone(lax.sinh, lambda x, y: _cosh_range(x), _through_exp)

MONOTONE = {
    "exp": exp,
    "exp2": Monotone(
        lax.exp2, lambda x, y: y * _about(math.log(2), x), _through_exp, image=_POSITIVE
    ),
    "expm1": Monotone(lax.expm1, lambda x, y: exp.range(x), 7, image=(-1, math.inf)),
    "log1p": Monotone(
        lax.log1p, lambda x, y: reciprocal(x + 1), _through_log1p, (-1, math.inf), poles=True
    ),
    "log2": Monotone(
        jnp.log2, lambda x, y: reciprocal(x * _about(math.log(2), x)), 6, _POSITIVE, poles=True
    ),
    "sqrt": Monotone(lax.sqrt, lambda x, y: reciprocal(y) * 0.5, 2, _POSITIVE, _POSITIVE),
    "rsqrt": rsqrt,
    "cbrt": Monotone(lax.cbrt, lambda x, y: reciprocal(y**2 * 3), 7),
    "asin": Monotone(lax.asin, lambda x, y: _arc(x), domain=_UNIT),
    "acos": Monotone(lax.acos, lambda x, y: -_arc(x), domain=_UNIT, image=_POSITIVE, falls=True),
    "atan": Monotone(lax.atan, lambda x, y: reciprocal(x**2 + 1), 6),
    "sinh": sinh,
    "tanh": Monotone(lax.tanh, lambda x, y: (-(y**2) + 1).clip(0, 1), 8, image=_UNIT),
    "asinh": Monotone(lax.asinh, lambda x, y: rsqrt.range(x**2 + 1), 5),
    "acosh": Monotone(lax.acosh, lambda x, y: rsqrt.range(x**2 - 1), 6, (1, math.inf), _POSITIVE),
    "atanh": Monotone(
        lax.atanh, lambda x, y: reciprocal(-(x**2) + 1), _through_log1p, _UNIT, poles=True
    ),
    "logistic": Monotone(
        lax.logistic, lambda x, y: (-((y - 0.5) ** 2) + 0.25).clip(0, 1), image=(0, 1)
    ),
    "erf": Monotone(lax.erf, lambda x, y: _bell(x), 6, image=_UNIT),
    "erfc": Monotone(
        lax.erfc,
        lambda x, y: -_bell(x),
        lambda x: 24 + jnp.clip(x, 0, 30) ** 2,  # Through exp(-x²).
        image=(0, 2),
        falls=True,
    ),
}


def logarithm(x: Enclosure) -> Enclosure:
    return dataclasses.replace(log(x), logarithm_of=x)


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    """x log x, as in an entropy, is bounded as one function: near zero its factors are 0 and ∞."""
    x, y = (b, a) if a.logarithm_of is b else (a, b)
    if y.logarithm_of is not x:
        return a * b
    domain, least = x.value.clip(*_POSITIVE), _about(1 / math.e, x.value)
    ends = span(
        [log.range(point(end)) * point(end) for end in domain.ends], [True] * len(domain.ends)
    )
    bottom = (domain.lo <= least.hi) & (least.lo <= domain.hi)
    value = Interval(jnp.where(bottom, -least.hi, ends.lo), ends.hi)
    return Enclosure(value, chain((x, lambda: y.value + 1)), worst(x, y))


def cosh(x: Enclosure) -> Enclosure:
    return Enclosure(_cosh_range(x.value), chain((x, lambda: sinh.range(x.value))), x.doubt)


def absolute(x: Enclosure) -> Enclosure:
    def sign() -> Interval:
        one = jnp.ones_like(x.value.lo)
        return Interval(jnp.where(x.value.lo > 0, one, -one), jnp.where(x.value.hi < 0, -one, one))

    return Enclosure(abs(x.value), chain((x, sign)), x.doubt)


def sin(x: Enclosure) -> Enclosure:
    slopes = chain((x, lambda: _wave(lax.cos, x.value, 0.0)))
    return Enclosure(_wave(lax.sin, x.value, 0.25), slopes, x.doubt)


def cos(x: Enclosure) -> Enclosure:
    slopes = chain((x, lambda: -_wave(lax.sin, x.value, 0.25)))
    return Enclosure(_wave(lax.cos, x.value, 0.0), slopes, x.doubt)


def tan(x: Enclosure) -> Enclosure:
    pole = _meets(x.value, math.pi, 0.5)
    value = unbounded(pole, outward(lax.tan(x.value.lo), lax.tan(x.value.hi), _ULPS))
    return Enclosure(value, chain((x, lambda: value**2 + 1)), jnp.maximum(x.doubt, level(pole)))


def atan2(y: Enclosure, x: Enclosure) -> Enclosure:
    cut = y.value.holds(0) & (x.value.lo <= 0)
    corners = spanning([jnp.arctan2(a, b) for a in y.value.ends for b in x.value.ends], 8)
    half_turn = _about(math.pi, corners).hi
    value = unbounded(cut, corners).clip(-half_turn, half_turn)
    scale = reciprocal(x.value**2 + y.value**2)
    slopes = chain((y, lambda: x.value * scale), (x, lambda: -y.value * scale))
    smooth = Enclosure(value, slopes, jnp.maximum(passed_on(x), passed_on(y)))
    if (steps := jumps(cut, x, y)) and (slopes := smooth.slopes):
        return Enclosure(value, unbounded(steps.hi > 0, slopes), smooth.doubt)
    return smooth


def power(x: Enclosure, y: Enclosure) -> Enclosure:
    """x ** y, which for a negative x is defined only where y is whole."""
    base, exponent, doubted = x.value, y.value, (x.doubt != FINITE) | (y.doubt != FINITE)
    value, doubt = _power(base, exponent, doubted)

    def by_base() -> Interval:
        exact = _is_whole(exponent) & (exponent.magnitude < 2.0 ** jnp.finfo(base.lo.dtype).nmant)
        less = choose(exact, point(exponent.lo - 1), exponent - 1)
        return _power(base, less, doubted)[0] * exponent

    slopes = chain((x, by_base), (y, lambda: value * log.range(abs(base))))
    # Even NaN ** 0 and 1 ** NaN are 1.
    one = doubted & (exponent.holds(0) | base.holds(1))
    value = span([value, Interval(1.0, 1.0)], [True, one])
    nan = ((x.doubt == NAN) | (y.doubt == NAN)) & ~one
    return Enclosure(value, slopes, jnp.where(nan, NAN, jnp.where(doubted, UNSURE, doubt)))


def _power(x: Interval, y: Interval, doubted: jax.Array) -> tuple[Interval, jax.Array]:
    """The range of x ** y, and its doubt if neither is `doubted`."""
    whole, mirrored = _is_whole(y), (jnp.floor(y.hi) >= y.lo) | doubted
    base = choose(mirrored, abs(x), x.clip(*_POSITIVE)).map(jnp.abs)
    size = spanning([jnp.power(a, b) for a in base.ends for b in y.ends], _ULPS).clip(*_POSITIVE)
    odd = whole & (y.lo % 2 == 1)
    signed = mirrored & (x.lo < 0) & (odd | ~whole)
    value = choose(odd & (x.hi < 0), -size, choose(signed, Interval(-size.hi, size.hi), size))
    return value, level(
        unsure=((x.lo < 0) & ~whole) | ((base.lo == 0) & (y.lo < 0)),
        not_finite=(base.hi == 0) & (y.hi < 0),
        nan=(x.hi < 0) & ~mirrored,
    )


def _is_whole(x: Interval) -> jax.Array:
    return (x.lo == x.hi) & (jnp.floor(x.lo) == x.lo)


def _wave(function: Callable[[jax.Array], jax.Array], x: Interval, crest: float) -> Interval:
    """The range of sin or cos, whose maximum is at `crest` periods."""
    ends = spanning([function(end) for end in x.ends], 3).clip(-1, 1)
    return Interval(
        jnp.where(_meets(x, 2 * math.pi, crest + 0.5), -1, ends.lo),
        jnp.where(_meets(x, 2 * math.pi, crest), 1, ends.hi),
    )


def _meets(x: Interval, period: float, phase: float) -> jax.Array:
    """Whether `x` may hold a point (n + phase) · period, for a whole n."""
    turns = x.map(lambda end: end * (1 / period))
    slack = 4 * jnp.finfo(x.lo.dtype).eps * (turns.magnitude + 1)
    return ~(jnp.floor(turns.hi + (slack - phase)) < turns.lo - (slack + phase))
