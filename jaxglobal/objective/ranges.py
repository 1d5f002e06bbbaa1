"""A quick estimate of the range of each value in a jaxpr, made in NumPy with nothing compiled.

It only finds faults, and never gives a trial's value. Unlike `intervals`, it proves nothing: it
ignores rounding, and takes whatever it has no rule for as unknown.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglobal.backend import jaxprs

_ENTRIES = 4096  # A larger array has one range for all its entries.
_TURNS = 64  # Of a loop that carries integers, so many are followed.
LOOSE = 8
"""After more arithmetic operations than this, a range may be far wider than the values."""


class Range(NamedTuple):
    """`low` and `high` have the array's shape, or are scalars."""

    low: Any = np.float64(-np.inf)
    high: Any = np.float64(np.inf)
    depth: int = LOOSE + 1
    attained: Any = np.False_  # Both ends are really taken.
    fault: Any = None  # The worst one that has an effect on this value.

    @property
    def known(self) -> bool:
        return bool(np.isfinite(self.high - self.low).all())

    @property
    def constant(self) -> bool:
        return bool((self.low == self.high).all())

    @property
    def size(self) -> float:
        """The largest magnitude."""
        return float(np.maximum(-self.low, self.high).max(initial=0))


class Checks:
    """What counts as a fault. Faults are ordered, and None is no fault."""

    harmless_if_masked = False  # Whether to forget one in a value that `where` may discard.

    def of_constant(self, value: Any, array: np.ndarray) -> Any:
        return None

    def of_equation(self, equation: Any, operands: list[Range], result: Range) -> Any:
        raise NotImplementedError


def worst(*faults: Any) -> Any:
    return max(filter(None, faults), default=None)


def estimate(jaxpr: Any, inputs: Sequence[Any], row: Range, checks: Checks) -> list[Range]:
    """The outputs of a jaxpr that takes constant `inputs` and then a `row`."""
    walker = _Walker(checks)
    with np.errstate(all="ignore"):
        return walker.run(jaxpr, [*map(walker.lift, inputs), row])


class _Walker:
    def __init__(self, checks: Checks) -> None:
        self._checks = checks

    def run(self, jaxpr: Any, given: Sequence[Range]) -> list[Range]:
        return jaxprs.walk(jaxpr, given, self._apply, self.lift)

    def lift(self, value: Any) -> Range:
        if isinstance(value, jax.Array) and not _is_quick_to_read(value):
            return Range()
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or not array.size:
            return Range()
        fault = self._checks.of_constant(value, array)
        if array.size > _ENTRIES:
            return Range(np.float64(array.min()), np.float64(array.max()), 0, np.False_, fault)
        return Range(array := array.astype(float), array, 0, np.True_, fault)

    def _apply(self, equation: Any, operands: list[Range]) -> list[Range]:
        name, params = equation.primitive.name, equation.params
        if name in jaxprs.CALLS:
            return self.run(jaxprs.callee(equation), operands)
        if name == "scan":
            return self._scan(equation, operands)
        if name == "while":
            _, fixed, first = jaxprs.while_operands(equation, operands)
            return _blurred(self.run(params["body_jaxpr"], fixed + _blurred(first)))
        if name == "cond":
            cases = [self.run(branch, operands[1:]) for branch in params["branches"]]
            return [self._select(operands[0], *each) for each in zip(*cases, strict=True)]
        if name == "select_n":
            return [self._select(*operands)]
        result = Range()
        if name in _RULES and all(var.aval.size for var in (*equation.invars, *equation.outvars)):
            result = _RULES[name](equation, *operands)
        faults = [each.fault for each in _felt(name, operands)]
        fault = worst(self._checks.of_equation(equation, operands, result), *faults)
        return [result._replace(fault=fault)] * len(equation.outvars)

    def _select(self, which: Range, *cases: Range) -> Range:
        if which.constant and which.low.min() == which.low.max():
            chosen = cases[int(np.clip(which.low.min(), 0, len(cases) - 1))]
            return chosen._replace(fault=worst(chosen.fault, which.fault))
        # A lone constant among the cases is a penalty or a mask, whose digits do not matter.
        faults = [a.fault for a in cases if not (a.constant and a.low.min() == a.low.max())]
        kept = [] if self._checks.harmless_if_masked else faults
        low = functools.reduce(np.minimum, (each.low for each in cases))
        high = functools.reduce(np.maximum, (each.high for each in cases))
        return Range(low, high, fault=worst(which.fault, *kept))

    def _scan(self, equation: Any, operands: list[Range]) -> list[Range]:
        fixed, first, tables = jaxprs.scan_operands(equation, operands)
        body, length = equation.params["jaxpr"], equation.params["length"]
        opened, carry, followed = jaxprs.opened(body), _blurred(first), []
        for place, var in enumerate(opened.invars[len(fixed) :][: len(first)]):
            if not _is_whole(var):
                continue
            if _counts(opened, var, opened.outvars[place]):
                carry[place] = first[place]._replace(high=first[place].high + length - 1)
            else:
                carry[place] = first[place]
                followed.append(place)
        entries = [
            Range(a.low.min(), a.high.max(), LOOSE + 1, a.attained.all() & _is_whole(var), a.fault)
            for a, var in zip(tables, opened.invars[len(fixed) + len(first) :], strict=True)
        ]
        for _ in range(min(length, _TURNS) if followed else 1):
            results = self.run(body, fixed + carry + entries)
            for place in followed:
                carry[place] = results[place]
        return _blurred(results) if length else [Range()] * len(equation.outvars)


def _is_quick_to_read(array: jax.Array) -> bool:
    concrete = not isinstance(array, jax.core.Tracer) and isinstance(array.dtype, np.dtype)
    return concrete and array.size <= _ENTRIES and getattr(array, "is_fully_addressable", False)


def _is_whole(var: Any) -> bool:
    return getattr(var.aval.dtype, "kind", "") in ("i", "u")


def _counts(jaxpr: Any, before: Any, after: Any) -> bool:
    """Whether a loop's body adds 1 to this part of its carry, as `fori_loop` does."""
    return any(
        each.primitive.name == "add"
        and each.outvars[0] is after
        and each.invars[0] is before
        and jaxprs.is_literal(each.invars[1])
        and np.all(each.invars[1].val == 1)
        for each in jaxpr.eqns
    )


def _blurred(values: Sequence[Range]) -> list[Range]:
    return [Range(fault=each.fault) for each in values]


def _felt(name: str, operands: list[Range]) -> list[Range]:
    """Without a term that is negligible beside the other, or a constant that only caps a value."""
    if name in ("add", "sub") and any(a.fault for a in operands) and all(a.known for a in operands):
        largest = max(each.size for each in operands)
        return [each for each in operands if each.size >= 1e-9 * largest]
    if name in ("max", "min"):
        return [each for each in operands if each.low.ndim or not each.constant]
    return operands


def _spanning(ends: Sequence[Any], *operands: Range, keeps_ends: bool = False) -> Range:
    """The range between the least and the largest of `ends`, for a function of `operands`."""
    low, high = functools.reduce(np.minimum, ends), functools.reduce(np.maximum, ends)
    varying = [each for each in operands if each.low is not each.high and not each.constant]
    depth = max(each.depth for each in operands) + bool(varying)
    attained = np.False_
    if keeps_ends and len(varying) <= 1:
        attained = functools.reduce(np.logical_and, (each.attained for each in operands))
    return Range(low, high, depth, attained)


def _at_corners(function: Callable[..., Any]) -> Callable[..., Range]:
    """The rule for a function that is monotone in each of its one or two operands."""

    def rule(equation: Any, a: Range, b: Range | None = None) -> Range:
        # A rounded real number often ends just past a table, and is meant to be clamped.
        keeps_ends = equation.primitive.name in _LINEAR or _is_whole(equation.outvars[0])
        if b is None:
            return _spanning([function(a.low), function(a.high)], a, keeps_ends=keeps_ends)
        ends = [function(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
        return _spanning(ends, a, b, keeps_ends=keeps_ends)

    return rule


def _div(equation: Any, a: Range, b: Range) -> Range:
    if not (b.low * b.high > 0).all():
        return Range()
    return _convert(equation, _at_corners(np.divide)(equation, a, b))


def _rem(equation: Any, a: Range, b: Range) -> Range:
    if a.constant and b.constant and _is_whole(equation.outvars[0]):
        return _at_corners(np.fmod)(equation, a, b)
    return Range(np.float64(-b.size) * (a.low < 0).any(), np.float64(b.size))


def _power(x: Range, exponent: float, function: Callable[..., Any] = np.power) -> Range:
    nearest = np.clip(0, x.low, x.high)
    return _spanning([function(end, exponent) for end in (x.low, nearest, x.high)], x)


def _pow(equation: Any, x: Range, y: Range) -> Range:
    if y.constant:
        return _power(x, y.low)
    return _at_corners(np.power)(equation, x, y) if (x.low > 0).all() else Range()


def _convert(equation: Any, x: Range) -> Range:
    kind = getattr(equation.outvars[0].aval.dtype, "kind", "")
    if kind == "b":
        return Range(np.float64(0), np.float64(1), 0)
    return x._replace(low=np.trunc(x.low), high=np.trunc(x.high)) if kind in ("i", "u") else x


def _below(a: Range, b: Range, test: Callable[..., Any]) -> Range:
    surely, never = test(a.high, b.low), ~test(a.low, b.high) & ~np.isnan(a.low + b.high)
    return Range(surely * np.float64(1), ~never * np.float64(1), 0)


def _unequal(a: Range, b: Range, negated: bool = False) -> Range:
    surely, never = (a.high < b.low) | (a.low > b.high), (a.low == b.high) & (a.high == b.low)
    surely, never = (never, surely) if negated else (surely, never)
    return Range(surely * np.float64(1), ~never * np.float64(1), 0)


def _and(_: Any, a: Range, b: Range) -> Range:
    highs = [np.where(each.low >= 0, each.high, np.inf) for each in (a, b)]
    high = np.minimum(*highs)
    return Range(np.where(np.isfinite(high), 0.0, -np.inf), high)


def _moved(move: Callable[..., Any]) -> Callable[..., Range]:
    """The rule for an operation that only moves entries: `move(equation, *arrays)`."""

    def rule(equation: Any, *operands: Range) -> Range:
        depth = max(each.depth for each in operands)
        small = max(var.aval.size for var in (*equation.invars, *equation.outvars)) <= _ENTRIES
        if not small or not (operands[1:] or operands[0].low.ndim):
            low, high = min(a.low.min() for a in operands), max(a.high.max() for a in operands)
            return Range(low, high, depth, operands[0].attained.all() & small)

        def each(field: str) -> Any:
            pairs = zip(operands, equation.invars, strict=True)
            return move(
                equation, *(np.broadcast_to(getattr(a, field), v.aval.shape) for a, v in pairs)
            )

        return Range(each("low"), each("high"), depth, each("attained"))

    return rule


def _slice(equation: Any, array: np.ndarray) -> np.ndarray:
    params = equation.params
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _broadcast(equation: Any, array: np.ndarray) -> np.ndarray:
    shape, kept = equation.params["shape"], equation.params["broadcast_dimensions"]
    added = tuple(axis for axis in range(len(shape)) if axis not in kept)
    return np.broadcast_to(np.expand_dims(array, added), shape)


def _reshape(equation: Any, array: np.ndarray) -> np.ndarray:
    order = equation.params.get("dimensions") if equation.primitive.name == "reshape" else None
    return (array if order is None else array.transpose(order)).reshape(_shape(equation))


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _some_entry(_: Any, table: Range, *indices: Range) -> Range:
    return Range(table.low.min(), table.high.max(), table.depth)


def _count(equation: Any) -> int:
    """How many entries go into each result of a reduction."""
    shape, params = equation.invars[0].aval.shape, equation.params
    return math.prod(shape[axis] for axis in params.get("axes", [params.get("axis")]))


def _sum(equation: Any, x: Range) -> Range:
    if x.low.ndim and "axes" in equation.params:
        return _spanning([end.sum(equation.params["axes"]) for end in (x.low, x.high)], x)
    counts = [_count(equation)] + [1] * (equation.primitive.name == "cumsum")
    return _spanning([end * n for end in (x.low.min(), x.high.max()) for n in counts], x)


def _product(equation: Any, x: Range) -> Range:
    sizes = np.maximum(-x.low, x.high)
    whole = x.low.ndim and "axes" in equation.params
    size = sizes.prod(equation.params["axes"]) if whole else sizes.max() ** _count(equation)
    return _spanning([size, -size * (x.low < 0).any()], x)


def _dot(equation: Any, a: Range, b: Range) -> Range:
    summed, batch = equation.params["dimension_numbers"]
    if not _is_whole(equation.outvars[0]):  # Through a network's layers a range means nothing.
        return Range()
    shapes = [var.aval.shape for var in equation.invars]
    sizes = [np.maximum(-each.low, each.high) for each in (a, b)]
    if batch[0] or max(*map(math.prod, shapes), math.prod(_shape(equation))) > _ENTRIES:
        size = a.size * b.size * np.prod([shapes[0][axis] for axis in summed[0]], dtype=float)
        return Range(-size, size)
    size = np.tensordot(*map(np.broadcast_to, sizes, shapes), summed)  # type: ignore[call-overload]
    return _spanning([-size, size], a, b)


def _iota(equation: Any) -> Range:
    shape, axis = _shape(equation), equation.params["dimension"]
    if math.prod(shape) > _ENTRIES:
        return Range(np.float64(0), np.float64(shape[axis] - 1), 0)
    return Range(places := np.indices(shape, float)[axis], places, 0, np.True_)


_MONOTONE = {"exp": np.exp, "exp2": np.exp2, "log": np.log, "sqrt": np.sqrt, "tanh": np.tanh}
_MONOTONE |= {"floor": np.floor, "ceil": np.ceil, "round": np.rint, "max": np.maximum}  # type: ignore[dict-item]
_MONOTONE |= {"min": np.minimum, "sign": np.sign}  # type: ignore[dict-item]
_LINEAR = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative}

_RULES: dict[str, Callable[..., Range]] = {
    **{name: _at_corners(function) for name, function in (_MONOTONE | _LINEAR).items()},
    **dict.fromkeys(("sin", "cos"), lambda *_: Range(np.float64(-1), np.float64(1), 1)),
    **dict.fromkeys(("copy", "stop_gradient"), lambda _, x: x),
    **dict.fromkeys(("reshape", "squeeze"), _moved(_reshape)),
    **dict.fromkeys(("gather", "dynamic_slice", "reduce_max", "reduce_min"), _some_entry),
    **dict.fromkeys(("reduce_sum", "cumsum"), _sum),
    **dict.fromkeys(("reduce_prod", "cumprod"), _product),
    "abs": lambda _, x: _power(x, 1, lambda end, _: abs(end)),
    "and": _and,
    "broadcast_in_dim": _moved(_broadcast),
    "concatenate": _moved(lambda e, *arrays: np.concatenate(arrays, e.params["dimension"])),
    "convert_element_type": _convert,
    "div": _div,
    "dot_general": _dot,
    "eq": lambda _, a, b: _unequal(a, b, negated=True),
    "ge": lambda _, a, b: _below(b, a, np.less_equal),
    "gt": lambda _, a, b: _below(b, a, np.less),
    "integer_pow": lambda equation, x: _power(x, equation.params["y"]),
    "iota": _iota,
    "le": lambda _, a, b: _below(a, b, np.less_equal),
    "lt": lambda _, a, b: _below(a, b, np.less),
    "ne": lambda _, a, b: _unequal(a, b),
    "pow": _pow,
    "rem": _rem,
    "shift_left": _at_corners(lambda x, bits: x * 2**bits),
    "shift_right_logical": _at_corners(lambda x, bits: np.where(x < 0, np.nan, x // 2**bits)),
    "slice": _moved(_slice),
    "square": lambda _, x: _power(x, 2),
    "stack": _moved(lambda equation, *arrays: np.stack(arrays, equation.params["axis"])),
    "transpose": _moved(lambda equation, array: array.transpose(equation.params["permutation"])),
}
