"""Whether the device that runs a proof rounds as the intervals assume.

The allowances were measured on x86 CPUs. Anywhere else the proof's own program tries the functions
at sample points, beside values that NumPy has computed in a longer type.
"""

import functools
import math
import platform
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.intervals import elementary
from jaxglobal.intervals.arithmetic import Interval, point, reciprocal
from jaxglobal.intervals.enclosure import Enclosure

_SAMPLES = 512
_ALWAYS = "add", "mul", "div", "exp", "log", "rsqrt", "sin", "cos"  # Derivatives use these too.
_IN_NUMPY: dict[str, Callable[[Any], Any]] = {
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "erf": np.vectorize(math.erf),
    "erfc": np.vectorize(math.erfc),
}


def trusted(primitives: Collection[str], dtype: np.dtype) -> jax.Array:
    """For a program with these `primitives`."""
    check = functools.partial(passes, primitives, dtype)
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return check()
    return lax.platform_dependent(cpu=lambda: jnp.bool_(True), default=check)


def passes(primitives: Collection[str], dtype: np.dtype) -> jax.Array:
    verdict = jnp.bool_(True)
    for name, (enclose, exact, domain) in _functions().items():
        if name in _ALWAYS or name in primitives:
            points = _samples(domain, dtype)
            truth = exact(points.astype(np.longdouble)).astype(dtype)
            # Without the barrier, the compiler would work it out on the host.
            found = enclose(point(lax.optimization_barrier(jnp.asarray(points))))
            verdict &= ((found.lo <= truth) & (truth <= found.hi)).all()
    return verdict


def _functions() -> dict[str, tuple[Callable[[Interval], Interval], Any, tuple[float, float]]]:
    """For each primitive: its intervals, its exact values, and where it is tried."""
    line, positive = (-math.inf, math.inf), (0, math.inf)

    def on_intervals(function: Callable[..., Enclosure]) -> Callable[[Interval], Interval]:
        return lambda x: function(Enclosure(x, None, jnp.zeros(x.lo.shape, jnp.int32))).value

    monotone = {"log": elementary.log, **elementary.MONOTONE}
    table: dict[str, Any] = {
        name: (each.range, _IN_NUMPY.get(name) or getattr(np, name), each.domain)
        for name, each in monotone.items()
    }
    for name in "sin", "cos", "tan", "cosh":
        table[name] = on_intervals(getattr(elementary, name)), getattr(np, name), line
    return table | {
        "add": (lambda x: x + x[::-1], lambda x: x + x[::-1], line),
        "mul": (lambda x: x * x[::-1], lambda x: x * x[::-1], line),
        "div": (reciprocal, lambda x: 1 / x, line),
        "atan2": (
            on_intervals(lambda x: elementary.atan2(x, _reversed(x))),
            lambda x: np.arctan2(x, x[::-1]),
            line,
        ),
        "pow": (
            on_intervals(lambda x: elementary.power(x, _reversed(x))),
            lambda x: x ** x[::-1],
            positive,
        ),
    }


def _reversed(x: Enclosure) -> Enclosure:
    return Enclosure(x.value[::-1], None, x.doubt)


def _samples(domain: tuple[float, float], dtype: np.dtype) -> np.ndarray:
    """Spread over several orders of magnitude, from each finite end or else from zero."""
    generator, (low, high) = np.random.default_rng(0), domain
    sizes = np.exp(generator.uniform(-7, 2.2, _SAMPLES))
    signs = generator.choice([-1, 1], _SAMPLES)
    if high < math.inf:
        return (signs * high * sizes / (1 + sizes)).astype(dtype)
    return (signs * sizes if low == -math.inf else low + sizes).astype(dtype)
