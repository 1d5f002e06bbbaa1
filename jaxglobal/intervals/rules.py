"""Which rule bounds which of JAX's primitives."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.backend import jaxprs
from jaxglobal.intervals import arrays, elementary, steps
from jaxglobal.intervals.enclosure import Enclosure, constant


@dataclasses.dataclass(frozen=True)
class Call:
    """An equation with its operands: enclosures, and plain arrays where they do not depend on x."""

    equation: Any
    given: list[Any]
    dtype: Any  # Of the bounds.

    def __getitem__(self, name: str) -> Any:
        return self.equation.params[name]

    @property
    def result(self) -> Any:
        return self.equation.outvars[0].aval

    @property
    def integer(self) -> bool:
        return jnp.issubdtype(self.result.dtype, jnp.integer)

    def operand(self, place: int = 0) -> Enclosure:
        given = self.given[place]
        return given if isinstance(given, Enclosure) else constant(given, self.dtype)

    def operands(self, first: int = 0) -> list[Enclosure]:
        return [self.operand(place) for place in range(first, len(self.given))]

    def aligned(self) -> list[Enclosure]:
        """The operands with the result's rank, which only a scalar may lack."""
        rank = len(self.result.shape)
        return [x if len(x.shape) == rank else x[(None,) * rank] for x in self.operands()]


def _number(value: int, like: Enclosure) -> Enclosure:
    return constant(np.full((1,) * len(like.shape), value), like.value.lo.dtype)


def _entrywise(function: Callable[..., Enclosure]) -> Callable[[Call], Enclosure]:
    return lambda call: function(*call.aligned())


def _convert(call: Call) -> Enclosure:
    x, source = call.operand(), call.equation.invars[0].aval.dtype
    if call.result.dtype == bool:
        return steps.negation(steps.equal(x, _number(0, x)))
    return steps.truncate(x) if call.integer and jnp.issubdtype(source, jnp.floating) else x


def _divide(call: Call) -> Enclosure:
    a, b = call.aligned()
    return steps.quotient(a, b, whole=True) if call.integer else a / b


def _remainder(call: Call) -> Enclosure:
    a, b = call.aligned()
    return steps.remainder(a, b, whole=call.integer)


def _move(call: Call) -> list[Enclosure]:
    return arrays.move(functools.partial(jaxprs.run, call.equation), *call.operands())


def _slice(call: Call) -> Enclosure:
    def read(table: Any, *starts: Any) -> Any:
        return jaxprs.run(call.equation, table, *starts)[0]

    if any(isinstance(start, Enclosure) for start in call.given[1:]):
        return arrays.look_up(read, call.operand(), *call.operands(1))
    return arrays.move(lambda table: [read(table, *call.given[1:])], call.operand())[0]


def _update_slice(call: Call) -> list[Enclosure]:
    def write(table: Any, update: Any) -> list[Any]:
        return jaxprs.run(call.equation, table, update, *call.given[2:])

    return arrays.move(write, call.operand(0), call.operand(1))


def _gather(call: Call) -> Enclosure:
    table, indices = call.operand(), call.given[1]
    promises = {"unique_indices": False, "indices_are_sorted": False, "fill_value": None}

    def read(table: Any, indices: Any) -> Any:
        return jaxprs.run(
            call.equation, table, indices, mode=lax.GatherScatterMode.CLIP, **promises
        )[0]

    if isinstance(indices, Enclosure):
        found = arrays.look_up(read, table, indices)
    else:
        found = arrays.pick(lambda numbers: read(numbers, indices), table)
    if call["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found

    def outside(indices: Any) -> Any:
        inside = np.zeros(table.shape, np.int32)
        return jaxprs.run(call.equation, inside, indices, **promises | {"fill_value": 1})[0]

    fill = np.full((1,) * len(found.shape), call["fill_value"], call.result.dtype)
    if isinstance(indices, Enclosure):
        which = arrays.out_of_range(outside, indices)
    else:
        which = constant(outside(indices) > 0, call.dtype)
    return steps.select(which, found, constant(fill, call.dtype))


def _scatter(call: Call) -> Enclosure:
    """Where an index repeats, XLA lets any update win; on a CPU it is always the last."""
    dimensions, indices = call["dimension_numbers"], call.given[1]

    def write(table: Any, updates: Any) -> Any:
        return lax.scatter(table, indices, updates, dimensions, mode=call["mode"])

    return arrays.pick(write, call.operand(0), call.operand(2))


def _scatter_add(call: Call, sign: Callable[[Enclosure], Enclosure]) -> Enclosure:
    dimensions, indices = call["dimension_numbers"], call.given[1]

    def add(table: Any, updates: Any) -> list[Any]:
        return [lax.scatter_add(table, indices, updates, dimensions, mode=call["mode"])]

    count = 2 if call["unique_indices"] else 1 + math.prod(indices.shape[:-1])
    return arrays.add_up(add, count, call.operand(0), sign(call.operand(2)))


def _cumsum(call: Call) -> Enclosure:
    count = call.result.shape[call["axis"]]
    return arrays.add_up(functools.partial(jaxprs.run, call.equation), count, call.operand())


def _running(combine: Callable[..., Enclosure]) -> Callable[[Call], Enclosure]:
    return lambda call: arrays.running(combine, call.operand(), call["axis"], call["reverse"])


def _reduction(rule: Callable[..., Enclosure]) -> Callable[[Call], Enclosure]:
    return lambda call: rule(call.operand(), axes=tuple(call["axes"]))


def _differ(a: Enclosure, b: Enclosure) -> Enclosure:
    return steps.negation(steps.equal(a, b))


def _horner(x: Enclosure, *coefficients: Enclosure) -> Enclosure:
    """They begin with the constant term. As in `jnp.polyval`, even that is NaN where x is."""
    return functools.reduce(lambda y, c: y * x + c, reversed(coefficients), _number(0, x))


_SMOOTH: dict[str, Callable[..., Enclosure]] = {
    **elementary.MONOTONE,
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": elementary.multiply,
    "neg": operator.neg,
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: a * b + c),
    "polynomial": _horner,
    "square": lambda x: x**2,
    "one_minus_square": lambda x: _number(1, x) - x**2,
    "log": elementary.logarithm,
    "pow": elementary.power,
    "sin": elementary.sin,
    "cos": elementary.cos,
    "tan": elementary.tan,
    "cosh": elementary.cosh,
    "atan2": elementary.atan2,
}
_PIECEWISE: dict[str, Callable[..., Enclosure]] = {
    "abs": elementary.absolute,
    "max": steps.maximum,
    "min": steps.minimum,
    "clamp": lambda least, x, most: steps.minimum(steps.maximum(x, least), most),
    "select_n": steps.select,
    "floor": functools.partial(steps.staircase, jnp.floor),
    "ceil": functools.partial(steps.staircase, jnp.ceil),
    "sign": functools.partial(steps.staircase, jnp.sign),
    "lt": lambda a, b: steps.less(a, b, strictly=True),
    "le": lambda a, b: steps.less(a, b, strictly=False),
    "gt": lambda a, b: steps.less(b, a, strictly=True),
    "ge": lambda a, b: steps.less(b, a, strictly=False),
    "eq": steps.equal,
    "ne": _differ,
    "is_finite": steps.is_finite,
    "and": steps.minimum,
    "or": steps.maximum,
    "xor": _differ,
    "not": steps.negation,
}

ENTRYWISE = frozenset({*_SMOOTH, *_PIECEWISE, "div", "rem", "integer_pow", "round"})
COPIES = frozenset({"copy", "name", "optimization_barrier", "stage", "stop_gradient"})
_MOVES = (
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack"
)
MOVES = frozenset(_MOVES.split())
BOOLEAN_ONLY = frozenset({"and", "or", "xor", "not", "reduce_and", "reduce_or"})
FIXED_INDICES = {
    "dynamic_update_slice": slice(2, None),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(1, 2)),
}
"""The operands that must not depend on x."""

RULES: dict[str, Callable[[Call], Enclosure | list[Enclosure]]] = {
    **{name: _entrywise(rule) for name, rule in (_SMOOTH | _PIECEWISE).items()},
    **dict.fromkeys(COPIES, Call.operands),
    **dict.fromkeys(MOVES, _move),
    "convert_element_type": _convert,
    "div": _divide,
    "rem": _remainder,
    "integer_pow": lambda call: call.operand() ** call["y"],
    "round": lambda call: steps.staircase(
        lambda a: jaxprs.run(call.equation, a)[0], call.operand()
    ),
    "dot_general": lambda call: arrays.dot(
        call.operand(0), call.operand(1), call["dimension_numbers"]
    ),
    "reduce_sum": _reduction(arrays.total),
    "reduce_prod": _reduction(arrays.product),
    "reduce_max": _reduction(steps.maximum),
    "reduce_or": _reduction(steps.maximum),
    "reduce_min": _reduction(steps.minimum),
    "reduce_and": _reduction(steps.minimum),
    "argmax": lambda call: steps.argmax(call.operand(), *call["axes"]),
    "argmin": lambda call: steps.argmax(-call.operand(), *call["axes"]),
    "cumsum": _cumsum,
    "cumprod": _running(operator.mul),
    "cummax": _running(steps.maximum),
    "cummin": _running(steps.minimum),
    "dynamic_slice": _slice,
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": functools.partial(_scatter_add, sign=lambda x: x),
    "scatter-sub": functools.partial(_scatter_add, sign=operator.neg),
}
