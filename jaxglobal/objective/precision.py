"""The precision of a compiled search: JAX's own, or 64 bits on evidence that 32 are too few.

The choice is made before the first trial, from the bounds, the data and the trace. Under the user's
own trace the precision is not ours to choose, so what would be lost there is refused.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglobal.backend import conversions, jaxprs
from jaxglobal.base.trees import inside_a_trace, is_traced
from jaxglobal.engine.method import BaseMethod
from jaxglobal.objective import faults, indexing, ranges
from jaxglobal.objective.faults import Fault, Level
from jaxglobal.objective.functions import Functions
from jaxglobal.objective.traced import Objective, trace
from jaxglobal.space.parse import parse_bounds
from jaxglobal.space.space import Space
from jaxglobal.space.variables import NeedsMoreBits

_FINEST = 1e-4  # A proof in float32 to less than this fails with a few terms of size 10.
_HEAVY = 2**16  # With so many float32 numbers, only a sure loss is worth the time of 64 bits.


class Reading(NamedTuple):
    space: Space
    objective: Objective | None
    widened: bool = False  # It has 64 bits, though the caller has 32.


@contextlib.contextmanager
def scope(widened: bool) -> Iterator[None]:
    """The context in which to solve a problem."""
    with contextlib.ExitStack() as stack:
        if widened:
            stack.enter_context(jax.enable_x64())
            stack.enter_context(conversions.afresh())  # Derivative rules are traced late.
        yield


def choose(
    functions: Functions,
    bounds: Any,
    method: BaseMethod | None = None,
    *,
    traceable: bool = True,
    fit: bool = False,
    also_traced: Any = (),
) -> Reading:
    """Read `bounds` and trace the `functions`, in the precision that they need.

    A `fit` of 64-bit data takes 64 bits, since it may be ill-conditioned.
    `also_traced` has the call's other arguments that may belong to a transformation.
    """
    if jax.enable_x64.value:
        problem, report = _read(functions, bounds, traceable)
        _refuse_in_any_precision(report.fault)
        return problem
    with jax.enable_x64():
        exact = parse_bounds(bounds)
        coarse = faults.of_bounds(exact) or faults.of_guess(exact, getattr(bounds, "x0", None))
    narrow: Reading | None = None
    try:
        with np.errstate(over="ignore"):  # A constant that is too large is found below.
            narrow, (found, narrowed) = _read(functions, bounds, traceable)
    except (NeedsMoreBits, OverflowError) as error:
        found, narrowed = Fault(Level.LOST, str(error)), True
    staged = inside_a_trace() or is_traced((functions, bounds, narrow, method, also_traced))
    _refuse_in_any_precision(found)
    tol = getattr(method, "tol", 1) if method is not None and method.certifies() else 1
    if tol is None or (not is_traced(tol) and tol < _FINEST):
        coarse = Fault(Level.COARSE, "tol is near the rounding of float32")
    found = ranges.worst(found, coarse)

    wide: Reading | Exception | None = None
    if narrowed or (fit and not staged) or (found and not staged):
        try:
            with jax.enable_x64():
                wide, report = _read(functions, bounds, traceable)
        except Exception as error:  # The user's code may hold for 32 bits only.
            wide = error
        else:
            _refuse_in_any_precision(report.fault)
            found = ranges.worst(found, report.fault)

    lost = found is not None and found.level >= Level.LOST
    obstacle = _obstacle(wide, staged or (isinstance(wide, Reading) and is_traced(wide)))
    if lost and obstacle:
        assert found is not None
        cause = wide if isinstance(wide, Exception) else None
        raise ValueError(f"32 bits are too few: {found.cause}. {obstacle}") from cause
    if isinstance(wide, Reading) and not obstacle:
        double, single = _numbers(wide.objective)
        if lost or (found and single < _HEAVY) or (fit and double > 0 and double >= single):
            return wide._replace(widened=True)
    assert narrow is not None
    return narrow


def _read(functions: Functions, bounds: Any, traceable: bool) -> tuple[Reading, faults.Report]:
    space = parse_bounds(bounds)
    if not traceable:
        fault = faults.of_data(jax.tree.leaves(functions.args))
        return Reading(space, None), faults.Report(fault, False)
    objective, first = trace(functions, space), functions.inequalities
    indexing.check(objective, space)
    report = faults.of_program(objective, space, range(first, first + functions.equalities))
    return Reading(space, objective), report


def _refuse_in_any_precision(fault: Fault | None) -> None:
    if fault is not None and fault.level == Level.OVERFLOW:
        raise ValueError(f"{fault.cause} even in 64 bits. Convert to float first, or use jit=False")


def _obstacle(wide: Reading | Exception | None, staged: bool) -> str | None:
    """Why the problem cannot have 64 bits, with a remedy."""
    if staged:
        return (
            "Under jit, vmap or grad the precision is the caller's: subtract an offset or rescale "
            "beforehand, call it from plain Python, or enable JAX's x64 flag"
        )
    if not isinstance(wide, Reading):
        return (
            f"In 64 bits the function raises {type(wide).__name__}: let its arrays follow the "
            "dtype of x, or subtract an offset or rescale beforehand"
        )
    for equation in jaxprs.equations(wide.objective.program.jaxpr) if wide.objective else ():
        if equation.primitive.name == "random_bits" and equation.params["bit_width"] == 64:
            return "In 64 bits jax.random would draw other numbers: give it a dtype, or rescale"
        if equation.primitive.name in ("pure_callback", "io_callback"):
            return "A callback keeps JAX's global precision: use jit=False, or the x64 flag"
    return None


def _numbers(objective: Objective | None) -> tuple[int, int]:
    """How many entries the functions' arrays have in 64 bits, and in floats of fewer."""
    arrays: list[Any] = list(objective.inputs) if objective else []
    for equation in jaxprs.equations(objective.program.jaxpr) if objective else ():
        arrays += [a for each in equation.params.values() for a in getattr(each, "consts", ())]
    arrays = [a for a in arrays if np.ndim(a) and isinstance(a.dtype, np.dtype)]
    double = sum(a.size for a in arrays if a.dtype.itemsize == 8)
    return double, sum(a.size for a in arrays if a.dtype.itemsize < 8 and a.dtype.kind in "fV")
