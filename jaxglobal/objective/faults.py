"""What JAX would silently lose in 32 bits."""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglobal.backend import settings
from jaxglobal.base.trees import is_traced
from jaxglobal.objective import ranges
from jaxglobal.objective.ranges import LOOSE, Range
from jaxglobal.objective.traced import Objective
from jaxglobal.space.space import Space
from jaxglobal.space.variables import FEWEST_STEPS
from jaxglobal.store.markers import markers_to_nan

_FLOAT32 = np.finfo(np.float32)
_LARGEST, _SMALLEST = float(_FLOAT32.max), float(_FLOAT32.tiny)
_WHOLE = 2.0**24  # Beyond this, float32 steps over whole numbers.
_TINY = 1e-15  # Its square is near the end of float32's range, and so is that of its inverse.
_OFFSET = 1e4  # Added to a term of size 1, it leaves three digits.
_NARROW = 2.0**-8  # A spread of this share of the offset leaves 16 of float32's 24 bits.
_SCALING = {"mul", "div", "square", "integer_pow", "pow", "exp", "exp2", "reduce_prod", "cumprod"}
_GROWING = _SCALING | {"add", "sub", "reduce_sum", "cumsum", "dot_general", "shift_left"}


class Level(enum.IntEnum):
    COARSE = enum.auto()  # 32 bits may cost digits that matter.
    LOST = enum.auto()  # In 32 bits it is another function.
    OVERFLOW = enum.auto()  # In 64 bits too.


class Fault(NamedTuple):
    level: Level
    cause: str


class Report(NamedTuple):
    fault: Fault | None  # The worst.
    narrowed: bool  # The trace has constants that may have been 64-bit.


def of_bounds(space: Space) -> Fault | None:
    """For a space in 64 bits. `parse_bounds` itself refuses a range that float32 cannot hold."""
    if is_traced(space):
        return None
    (low, high), log = _likely(space), space.columns("log")
    size, real = np.maximum(-low, high), space.columns("levels") == 0
    least = np.where(log, low, size)
    coarse = (size > _WHOLE) | ((least > 0) & (least < _TINY))
    coarse |= np.where(real, (low < high) & (high - low < _NARROW * size), log & (size > 1e5))
    return (
        Fault(Level.COARSE, "float32 has too few digits for the bounds") if coarse.any() else None
    )


def _likely(space: Space) -> tuple[Any, Any]:
    """The bounds, or where they are vast, the surroundings of the guess."""
    if space.stretch is None:
        return space.lower, space.upper
    centre, span = space.stretch.centre, space.span(xp=np)
    return np.maximum(space.lower, centre - span), np.minimum(space.upper, centre + span)


def of_guess(space: Space, x0: Any) -> Fault | None:
    """An answer far from the guess has fewer digits. A guess in float32 asks for that type."""
    if space.stretch is None:
        return None
    if any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(x0)):
        return None
    return Fault(Level.COARSE, "float32 has too few digits far from the guess")


def of_data(leaves: Sequence[Any]) -> Fault | None:
    """For functions that cannot be traced yet."""
    numbers = [a for a in leaves if isinstance(a, int | float | np.ndarray | np.generic)]
    arrays = [a for a in map(np.asarray, numbers) if a.size and a.dtype.kind in "iuf"]
    return ranges.worst(*map(_of_numbers, arrays))


def too_fine(values: Any) -> bool:
    """Whether float32 would spoil an objective of which these are the first values."""
    if isinstance(values, jax.Array) or (array := np.asarray(values)).dtype != np.float64:
        return False
    array = markers_to_nan(array)
    sizes = abs(array[np.isfinite(array) & (array != 0)])
    if not len(sizes) or sizes.max() < _TINY or sizes.max() > _LARGEST:
        return bool(len(sizes))
    return bool(sizes.min() > _WHOLE and np.ptp(sizes) < _NARROW * sizes.min())


@settings.neutrally
def of_program(objective: Objective, space: Space, equalities: range) -> Report:
    """`equalities` are the places of those among the program's outputs."""
    row, checks = Range(), _PrecisionChecks(wide=space.dtype == np.float64)
    if not is_traced(space):
        low, high = _likely(space)
        row = Range(low.astype(float), high.astype(float), 0)
    outputs = ranges.estimate(objective.program.jaxpr, objective.inputs, row, checks)
    faults = [each.fault for each in outputs]
    if (fun := outputs[-1]).known and 0 < (fun.high - fun.low).max() < 2**-20 * fun.size:
        faults.append(Fault(Level.LOST, f"fun varies too little beside its size of {fun.size:.3g}"))
    for h in (outputs[place] for place in equalities if outputs[place].known):
        side = abs(np.minimum(-h.low, h.high))
        if np.any((side < np.minimum(1e-3 * (h.high - h.low), 0.1)) | (side > 200)):
            faults.append(Fault(Level.COARSE, "an equality's tolerance is within its rounding"))
    return Report(ranges.worst(*faults), checks.narrowed)


class _PrecisionChecks(ranges.Checks):
    """A `wide` trace shows the user's 64-bit constants, but also those that JAX picks by dtype."""

    def __init__(self, wide: bool) -> None:
        self._wide, self.narrowed = wide, False

    def of_constant(self, value: Any, array: np.ndarray) -> Fault | None:
        if array.dtype.kind == "b":
            return None
        if self._wide and not array.ndim:
            fault = None if _is_of_the_type(array.item()) else _of_numbers(array)
            return fault if fault and fault.level >= Level.LOST else None
        if array.itemsize < 8 and not isinstance(value, jax.Array):
            self.narrowed |= array.size > 1 or not abs(float(array.ravel()[0])) < _WHOLE
        of_the_type = array.dtype.kind == "f" and not array.ndim and _is_of_the_type(array.item())
        return None if of_the_type else _of_numbers(array)

    def of_equation(self, equation: Any, operands: list[Range], result: Range) -> Fault | None:
        name = equation.primitive.name
        if name not in _GROWING and name != "convert_element_type":
            return None
        kinds = [
            getattr(var.aval.dtype, "kind", "") for var in (*equation.invars, *equation.outvars)
        ]
        if name in _SCALING:
            self.narrowed |= any(not (a.low.ndim or a.low or a.high) for a in operands)
        if kinds[-1] == "i" and equation.outvars[0].aval.dtype.itemsize >= 4:
            return _of_integers(result) if name in _GROWING else None
        if kinds[-1] != "f":
            return None
        if name == "convert_element_type":
            return _of_conversion(result) if kinds[0] in ("i", "u") else None
        if name in _SCALING:
            fault = _of_scaling(operands if name in ("mul", "div") else [], result)
            return None if fault and self._wide and fault.level < Level.LOST else fault
        return _of_sum(name, operands, result) if name in ("add", "sub") else None


def _is_of_the_type(number: float) -> bool:
    """Whether it is a bit pattern or a type's limit or its root, as JAX's own functions use."""
    if isinstance(number, int):
        return (number + 1) % 2**32 <= 1
    mantissa, exponent = math.frexp(abs(number))
    limit = abs(exponent) > 250 or any(abs(abs(exponent) - each) <= 3 for each in (64, 128))
    return limit and min(mantissa - 0.5, 1 - mantissa) < 1e-12


def _of_numbers(array: np.ndarray) -> Fault | None:
    if array.dtype.kind != "f":
        low, high = int(array.min()), int(array.max())
        if low < -(2**31) or high >= (2**32 if array.dtype.kind == "u" else 2**31):
            return Fault(Level.LOST, f"the integer {max(low, high, key=abs)} does not fit in int32")
        return None
    size = float(abs(array).max())
    if not size < np.inf:
        array = array[np.isfinite(array)]
        size = float(abs(array).max(initial=0))
    many = array.size > 1  # A tiny number by itself is often there to avoid a division by zero.
    if size > _LARGEST or (many and 0 < size < _SMALLEST):
        return Fault(Level.LOST, f"{size:.3g} is beyond the range of float32")
    if size * _TINY > 1 or (many and 0 < size < _TINY):
        return Fault(Level.COARSE, f"the square of {size:.3g} is near the end of float32's range")
    return _of_rounding(array, size) if array.itemsize == 8 else None


def _of_rounding(array: np.ndarray, size: float) -> Fault | None:
    if not (size > _WHOLE or array.size > 1) or (array.astype(np.float32) == array).all():
        return None
    share = _least_spread(array)
    lost = share < FEWEST_STEPS * float(_FLOAT32.eps)
    if size > _WHOLE and not lost:
        distinct = np.unique(array)
        lost = len(np.unique(distinct.astype(np.float32))) < 0.75 * len(distinct)
    if lost and size > _WHOLE**0.5:
        return Fault(Level.LOST, f"float32 cannot tell apart the data near {size:.9g}")
    if size > _WHOLE or share < _NARROW:
        return Fault(Level.COARSE, f"float32 has too few digits for {size:.9g}")
    return None


def _least_spread(array: np.ndarray) -> float:
    """As a share of the offset: of the whole array, or of one column of a table."""
    if array.ndim == 2 and min(array.shape) <= 32 and max(array.shape) >= 8:
        array = array if len(array) >= array.shape[1] else array.T
    else:
        array = array.reshape(-1, 1)
    spread, size = np.ptp(array, axis=0), abs(array).max(0)
    varies = spread > 1e-13 * size  # More than the rounding of equal numbers.
    return float((spread[varies] / size[varies]).min(initial=1))


def _of_integers(result: Range) -> Fault | None:
    if not result.known or result.size < 2**31:
        return None
    cause = f"integer arithmetic may reach {result.size:.3g}, and overflow"
    # `2 ** n` squares its base into overflow, and then discards that.
    if result.depth > LOOSE or (result.constant and not result.low.ndim):
        return Fault(Level.COARSE, cause)
    return Fault(Level.OVERFLOW if result.size >= 2**63 else Level.LOST, cause)


def _of_conversion(result: Range) -> Fault | None:
    if not result.known or result.size <= _WHOLE:
        return None
    if result.constant:
        return _of_rounding(np.asarray(result.low), result.size)
    return Fault(Level.COARSE, f"float32 has too few digits for integers of {result.size:.3g}")


def _of_sum(name: str, terms: list[Range], result: Range) -> Fault | None:
    size = max(each.size for each in terms if each.known) if any(a.known for a in terms) else 0
    absorbed = 0 < (result.high - result.low).max() < _NARROW * result.size
    cancelled = size > _WHOLE and result.size < _NARROW * size
    for offset, other in terms, terms[::-1]:
        if not offset.low.ndim and offset.constant and _OFFSET <= offset.size < np.inf:
            # Where the other term is least, it is lost, unless it can cancel the offset.
            sign = np.sign(offset.low) * (1 if name == "add" else -1)
            one_way = (sign * other.low >= 0).all() and (sign * other.high >= 0).all()
            absorbed |= not other.known or (one_way and not other.constant)
    if absorbed or cancelled:
        return Fault(Level.COARSE, f"a small term is added to {size:.3g}")
    return None


def _of_scaling(factors: list[Range], result: Range) -> Fault | None:
    # A constant matters only once it is a factor itself.
    if result.constant or any(_is_of_the_type(each.size) for each in factors):
        return None
    for size in (each.size for each in (result, *factors)):
        if 0 < size < _TINY:
            level = Level.LOST if size < _SMALLEST else Level.COARSE
            return Fault(level, f"a value of at most {size:.3g} underflows in float32")
    if result.depth <= LOOSE and _TINY**-2 < result.size < np.inf:
        return Fault(Level.COARSE, f"a value of up to {result.size:.3g} overflows in float32")
    return None
