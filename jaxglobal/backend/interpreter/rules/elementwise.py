"""Primitives that take each element by itself."""

import functools
from typing import Any

import numpy as np

from jaxglobal.backend.interpreter.assembler import Assembler
from jaxglobal.backend.interpreter.formulas import FROM_LIBM
from jaxglobal.backend.interpreter.rules.equations import Rules, type_of
from jaxglobal.backend.interpreter.views import Unsupported, View

_AS_THEY_ARE = """and ceil div eq exp floor le lt max min ne or rem shift_left
    shift_right_arithmetic shift_right_logical sqrt xor """ + " ".join(FROM_LIBM.values())

# Giles, "Approximating the erfinv function": in float32, for the middle and for the tails.
_MIDDLE = [2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087]
_MIDDLE += [-0.00125372503, -0.00417768164, 0.246640727, 1.50140941]
_TAILS = [-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773]
_TAILS += [-0.0076224613, 0.00943887047, 1.00167406, 2.83297682]


def _formula(name: str, asm: Assembler, _: Any, *operands: View) -> View:
    return asm.map(name, *operands)


def _promoted(name: str, asm: Assembler, equation: Any, *operands: View) -> View:
    code = type_of(equation)
    return asm.map(name, *[asm.convert(each, code) for each in operands])


def _mul(asm: Assembler, equation: Any, a: View, b: View) -> View:
    """As in XLA, a false flag times anything is 0, even times NaN."""
    for factor, other in (a, b), (b, a):
        made_by, (flag, *_) = asm.origins.get(factor, ("", (factor,)))
        if made_by.startswith("to_f") and flag.code == "b1":
            return asm.map("select", flag, 0, asm.convert(other, type_of(equation)))
    return _promoted("mul", asm, equation, a, b)


def _sum(name: str, asm: Assembler, _: Any, a: View, b: View) -> View:
    """A product among its operands is computed in the same pass, with the same rounding."""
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


def _one_minus_square(asm: Assembler, _: Any, x: View) -> View:
    return asm.map("mul", asm.map("sub", 1, x), asm.map("add", 1, x))


def _logistic(asm: Assembler, _: Any, x: View) -> View:
    return asm.map("div", 1, asm.map("add", 1, asm.map("exp", asm.map("neg", x))))


def _round(asm: Assembler, equation: Any, x: View) -> View:
    return asm.map(("round_away", "round_even")[equation.params["rounding_method"]], x)


def _erf_inv(asm: Assembler, equation: Any, x: View) -> View:
    if x.code != "f4":
        raise Unsupported("erf_inv of float64")

    def horner(coefficients: list[float], at: View) -> View:
        total = asm.constant(coefficients[0], x.code)
        for coefficient in coefficients[1:]:
            total = asm.map("add_product", coefficient, total, at)
        return total

    w = asm.map("neg", asm.map("log", _one_minus_square(asm, equation, x)))
    middle = horner(_MIDDLE, asm.map("sub", w, 2.5))
    tails = horner(_TAILS, asm.map("sub", asm.map("sqrt", w), 3))
    ratio = asm.map("select", asm.map("lt", w, 5), tails, middle)
    return asm.map("mul", x, asm.map("select", asm.map("eq", w, np.inf), ratio, np.inf))


def select_n(asm: Assembler, _: Any, which: View, *cases: View) -> View:
    if which.code == "b1" and len(cases) == 2:
        return asm.map("select", which, *cases)
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = asm.map("select", asm.map("eq", which, number), chosen, case)
    return chosen


RULES: Rules = {
    **{name: functools.partial(_formula, name) for name in _AS_THEY_ARE.split()},
    **{name: functools.partial(_sum, name[:3]) for name in ("add", "add_any", "sub")},
    "abs": _abs,
    "clamp": lambda asm, _, low, x, high: asm.map("min", asm.map("max", x, low), high),
    "convert_element_type": lambda asm, equation, x: asm.convert(x, type_of(equation)),
    "erf_inv": _erf_inv,
    "ge": lambda asm, _, a, b: asm.map("le", b, a),
    "gt": lambda asm, _, a, b: asm.map("lt", b, a),
    "integer_pow": _integer_pow,
    "is_finite": lambda asm, _, x: asm.map("lt", asm.map("abs", x), np.inf),
    "logistic": _logistic,
    "mul": _mul,
    "neg": _neg,
    "not": lambda asm, _, x: asm.map("xor", x, ~np.zeros((), x.code)),
    "one_minus_square": _one_minus_square,
    "pow": functools.partial(_promoted, "pow"),
    "round": _round,
    "rsqrt": lambda asm, _, x: asm.map("div", 1, asm.map("sqrt", x)),
    "sign": _sign,
    "square": lambda asm, _, x: asm.map("mul", x, x),
}
