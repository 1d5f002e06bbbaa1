"""JAX's primitives, other than those of control flow, in the assembler's terms."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxglobal.interpreter import indexing
from jaxglobal.interpreter.assembler import Assembler, code_of
from jaxglobal.interpreter.formulas import FROM_LIBM
from jaxglobal.interpreter.kernels import LANES, TILE
from jaxglobal.interpreter.views import Unsupported, View, strides_of

Rule = Callable[..., Any]
"""Takes the assembler, an equation and its operands, and returns a view or a list of them."""

_FORMULAS = """and ceil div eq exp floor le lt max min ne or rem shift_left
    shift_right_arithmetic shift_right_logical sqrt xor """ + " ".join(FROM_LIBM.values())
_NO_CHANGE = "copy name optimization_barrier stop_gradient xla_metadata_value"
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}

# Giles, "Approximating the erfinv function": in float32, for the middle and for the tails.
_MIDDLE = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087)
_MIDDLE += (-0.00125372503, -0.00417768164, 0.246640727, 1.50140941)  # type: ignore[assignment]
_TAILS = (-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773)
_TAILS += (-0.0076224613, 0.00943887047, 1.00167406, 2.83297682)  # type: ignore[assignment]


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _code(equation: Any) -> str:
    return code_of(equation.outvars[0].aval.dtype)


def _formula(name: str, asm: Assembler, _: Any, *operands: View) -> View:
    return asm.map(name, *operands)


def _promoted(name: str, asm: Assembler, equation: Any, *operands: View) -> View:
    code = _code(equation)
    return asm.map(name, *[asm.convert(each, code) for each in operands])


def _sum(name: str, asm: Assembler, _: Any, a: View, b: View) -> View:
    """A product in it is worked out on the way, which rounds alike and saves a pass."""
    made_by, factors = asm.origins.get(b, ("", ()))
    if made_by == "mul" and b.code[0] == "f" and not b.buffer.fixed:
        return asm.map(f"{name}_product", a, *factors)
    return asm.map(name, a, b)


def _neg(asm: Assembler, _: Any, x: View) -> View:
    return asm.map("neg", x) if x.code[0] == "f" else asm.map("sub", 0, x)


def _abs(asm: Assembler, _: Any, x: View) -> View:
    return asm.map("abs", x) if x.code[0] == "f" else asm.map("max", x, asm.map("sub", 0, x))


def _sign(asm: Assembler, _: Any, x: View) -> View:
    if x.code[0] == "f":
        return asm.map("sign", x)
    return asm.map("min", asm.map("max", x, -1) if x.code[0] == "i" else x, 1)


def _integer_pow(asm: Assembler, equation: Any, x: View) -> View:
    exponent = equation.params["y"]
    power = x if exponent else asm.constant(1, x.code).broadcast(x.shape)
    for bit in f"{abs(exponent):b}"[1:]:
        power = asm.map("mul", power, power)
        power = asm.map("mul", power, x) if bit == "1" else power
    return asm.map("div", 1, power) if exponent < 0 else power


def _erf_inv(asm: Assembler, _: Any, x: View) -> View:
    if x.code != "f4":
        raise Unsupported("erf_inv of float64")

    def horner(coefficients: tuple[float, ...], at: View) -> View:
        step = functools.partial(asm.map, "add_product")
        return functools.reduce(lambda total, c: step(c, total, at), coefficients)  # type: ignore

    w = asm.map("neg", asm.map("log", asm.map("mul", asm.map("sub", 1, x), asm.map("add", 1, x))))
    middle = horner(_MIDDLE, asm.map("sub", w, 2.5))
    tails = horner(_TAILS, asm.map("sub", asm.map("sqrt", w), 3))
    ratio = asm.map("select", asm.map("lt", w, 5), tails, middle)
    return asm.map("mul", x, asm.map("select", asm.map("eq", w, np.inf), ratio, np.inf))


def _select_n(asm: Assembler, _: Any, which: View, *cases: View) -> View:
    if which.code == "b1":
        return asm.map("select", which, *cases)
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = asm.map("select", asm.map("eq", which, number), chosen, case)
    return chosen


def _bitcast(asm: Assembler, equation: Any, x: View) -> View:
    code, shape = _code(equation), _shape(equation)
    if code[1] == x.code[1]:
        return x._replace(code=code)
    return asm.dense(x)._replace(shape=shape, strides=strides_of(shape, int(code[1])), code=code)


def _iota(asm: Assembler, equation: Any) -> View:
    shape, axis = _shape(equation), equation.params["dimension"]
    return asm.iota(shape[axis], _code(equation)).broadcast(shape, [axis])


def _reshape(asm: Assembler, equation: Any, x: View) -> View:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        x = x.transposed(equation.params["dimensions"])
    return asm.reshape(x, _shape(equation))


def _slice(asm: Assembler, equation: Any, x: View) -> View:
    starts, steps = equation.params["start_indices"], equation.params["strides"]
    return asm.detached(x.window(starts, _shape(equation), steps or ()))


def _split(asm: Assembler, equation: Any, x: View) -> list[View]:
    axis, sizes = equation.params["axis"], [int(size) for size in equation.params["sizes"]]
    starts = itertools.accumulate(sizes, initial=0)
    return [asm.detached(x.part(axis, *each)) for each in zip(starts, sizes, strict=False)]


def _unstack(asm: Assembler, equation: Any, x: View) -> list[View]:
    axis = equation.params["axis"]
    others = [other for other in range(len(x.shape)) if other != axis]
    return [asm.detached(x.part(axis, at, 1).transposed(others)) for at in range(x.shape[axis])]


def _rev(_: Assembler, equation: Any, x: View) -> View:
    turned = [axis in equation.params["dimensions"] for axis in range(len(x.shape))]
    starts = [(size - 1) * turn for size, turn in zip(x.shape, turned, strict=True)]
    return x.window(starts, x.shape, [-1 if turn else 1 for turn in turned])


def _tile(asm: Assembler, equation: Any, x: View) -> View:
    pairs = tuple(itertools.chain(*zip(equation.params["reps"], x.shape, strict=True)))
    return asm.reshape(x.broadcast(pairs, range(1, len(pairs), 2)), _shape(equation))


def _joined(asm: Assembler, parts: Any, axis: int) -> View:
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    whole, start = asm.declare(asm.result(tuple(shape), parts[0].code, parts)), 0
    for part in parts:
        asm.copy(whole.part(axis, start, part.shape[axis]), part)
        start += part.shape[axis]
    return whole


def _stacked(asm: Assembler, parts: Any, axis: int) -> View:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return _joined(asm, [asm.reshape(part, shape) for part in parts], axis)


def _pad(asm: Assembler, equation: Any, x: View, filling: View) -> View:
    """It pads, and then crops where the padding is negative."""
    config, shape = equation.params["padding_config"], _shape(equation)
    crops = [max(-low, 0) for low, _, _ in config]
    full = tuple(n + max(-a, 0) + max(-b, 0) for n, (a, b, _) in zip(shape, config, strict=True))
    asm.copy(padded := asm.result(full, x.code, [x, filling]), filling)
    starts, steps = [max(low, 0) for low, _, _ in config], [gap + 1 for _, _, gap in config]
    asm.copy(padded.window(starts, x.shape, steps), x)
    return padded.window(crops, shape)


def _reduce(name: str, asm: Assembler, equation: Any, x: View) -> View:
    return asm.reduce(name, equation.params["axes"], x)


def _arg(name: str, asm: Assembler, equation: Any, x: View) -> View:
    """The first place of the extreme, or of a NaN."""
    (axis,) = axes = equation.params["axes"]
    others = [other for other in range(len(x.shape)) if other != axis]
    extreme = asm.reduce(name, axes, x).broadcast(x.shape, others)
    found = asm.map("eq_or_nan" if x.code[0] == "f" else "eq", x, extreme)
    places = asm.iota(x.shape[axis], _code(equation)).broadcast(x.shape, axes)
    return asm.reduce("min", axes, asm.map("select", found, x.shape[axis], places))


def _cumulative(name: str, asm: Assembler, equation: Any, x: View) -> View:
    axis, result = equation.params["axis"], asm.result(x.shape, x.code, [x])
    asm.copy(result, x)
    along, length = result, x.shape[axis]
    if equation.params["reverse"]:
        along = result.part(axis, length - 1, length)
        along = along.seen_as(
            x.shape, [-s if a == axis else s for a, s in enumerate(along.strides)]
        )
    if length > 1:
        before, after = along.part(axis, 0, length - 1), along.part(axis, 1, length - 1)
        asm.apply(f"{name}_{x.code}", after, [before, after], lanes=False)
    return result


def _dot_general(asm: Assembler, equation: Any, *operands: View) -> View:
    code, factors = _code(equation), []
    for x, summed, batch in zip(operands, *equation.params["dimension_numbers"], strict=True):
        groups = batch, [at for at in range(len(x.shape)) if at not in (*batch, *summed)], summed
        x = asm.convert(x, code)
        sizes = tuple(math.prod(x.shape[axis] for axis in group) for group in groups)
        factors.append(asm.reshape(x.transposed([*itertools.chain(*groups)]), sizes))
    a, b = factors
    shape = *a.shape[:2], *b.shape[1:]
    if code[0] == "f" and shape[0] and shape[1] >= TILE and shape[2] >= LANES:
        return asm.reshape(asm.matmul(a, b.transposed([0, 2, 1])), _shape(equation))
    a, b = a.broadcast(shape, [0, 1, 3]), b.broadcast(shape, [0, 2, 3])
    if code[0] == "f":
        return asm.reshape(asm.reduce("add_product", [3], a, b), _shape(equation))
    product, total = ("and", "or") if code == "b1" else ("mul", "add")
    return asm.reshape(asm.reduce(total, [3], asm.map(product, a, b)), _shape(equation))


def _sort(asm: Assembler, equation: Any, *columns: View) -> list[View]:
    keys, (length, *more) = columns[: equation.params["num_keys"]], columns[0].shape
    if more or any(key.code[0] == "f" for key in keys):
        raise Unsupported("a sort of floats, or of a matrix")
    words = [asm.convert(key, "i8") for key in keys] + [asm.iota(length, "i8")]
    rows = _stacked(asm, words, 1)
    asm.emit("sort", (rows, length, rows.strides[0]), rows, rows)
    order = asm.convert(rows.part(1, len(keys), 1).transposed([0]), "i4")
    windows = indexing.Windows((length,), {0: order}, (1,))
    return [indexing.read(asm, column, windows).transposed([0]) for column in columns]


RULES: dict[str, Rule] = {
    **{name: functools.partial(_formula, name) for name in _FORMULAS.split()},
    **{name: functools.partial(_promoted, name) for name in ("mul", "pow")},
    **dict.fromkeys(_NO_CHANGE.split(), lambda asm, _, *operands: list(operands)),
    **{f"reduce_{kind}": functools.partial(_reduce, name) for kind, name in _REDUCTIONS.items()},
    **{f"cum{kind}": functools.partial(_cumulative, name) for kind, name in _REDUCTIONS.items()},
    **{f"arg{name}": functools.partial(_arg, name) for name in ("max", "min")},
    "abs": _abs,
    "add": functools.partial(_sum, "add"),
    "add_any": functools.partial(_sum, "add"),
    "sub": functools.partial(_sum, "sub"),
    "clamp": lambda asm, _, low, x, high: asm.map("min", asm.map("max", x, low), high),
    "erf_inv": _erf_inv,
    "ge": lambda asm, _, a, b: asm.map("le", b, a),
    "gt": lambda asm, _, a, b: asm.map("lt", b, a),
    "integer_pow": _integer_pow,
    "is_finite": lambda asm, _, x: asm.map("lt", asm.map("abs", x), math.inf),
    "logistic": lambda asm, _, x: asm.map(
        "div", 1, asm.map("add", 1, asm.map("exp", asm.map("neg", x)))
    ),
    "neg": _neg,
    "not": lambda asm, _, x: asm.map("xor", x, ~np.zeros((), x.code)),
    "one_minus_square": lambda asm, _, x: asm.map(
        "mul", asm.map("sub", 1, x), asm.map("add", 1, x)
    ),
    "round": lambda asm, equation, x: asm.map(
        ("round_away", "round_even")[equation.params["rounding_method"]], x
    ),
    "rsqrt": lambda asm, _, x: asm.map("div", 1, asm.map("sqrt", x)),
    "select_n": _select_n,
    "sign": _sign,
    "square": lambda asm, _, x: asm.map("mul", x, x),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": lambda asm, equation, x: x.broadcast(
        _shape(equation), equation.params["broadcast_dimensions"]
    ),
    "concatenate": lambda asm, equation, *parts: _joined(asm, parts, equation.params["dimension"]),
    "convert_element_type": lambda asm, equation, x: asm.convert(x, _code(equation)),
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _rev,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda asm, equation, *parts: _stacked(asm, parts, equation.params["axis"]),
    "tile": _tile,
    "transpose": lambda asm, equation, x: x.transposed(equation.params["permutation"]),
    "unstack": _unstack,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "scatter": indexing.scatter,
    "dot_general": _dot_general,
    "sort": _sort,
}
