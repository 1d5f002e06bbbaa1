"""What each kernel computes for one element, in LLVM's IR. The rules for odd cases are XLA's.

A formula is a few steps, the last of which is its value. `{0}`, `{1}`, ... are the operands, and
then the steps. `{T}` is the last operand's type, `{R}` the result's and `{B}` a comparison's: all
are vectors of `{N}` elements, if only of one. `{S}` is an element of `{T}`, and `{F}` holds flags.
"""

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

TYPES = {"b1": "i8", "i4": "i32", "u4": "i32", "i8": "i64", "f4": "float", "f8": "double"}
"""LLVM's type for each of NumPy's codes."""

FROM_LIBM = {
    1: "acos asin asinh atan cos cosh erf erfc exp2 expm1 log log1p log2 sin sinh tan tanh",
    2: "atan2 pow",
}
"""By the number of operands."""


class Formula(NamedTuple):
    result: str
    operands: tuple[str, ...]
    steps: str


_LN2 = 355 / 512, -2.1219444005469058e-4  # In two parts, so that n times the first is exact.
_EXP_TERMS = {"f4": 7, "f8": 13}  # The next is below half a unit in the last place.

_TRUTH = "; zext {B} {2} to {R}"
_FLOAT = {
    "add": "fadd {T} {0}, {1}",
    "sub": "fsub {T} {0}, {1}",
    "mul": "fmul {T} {0}, {1}",
    "div": "fdiv {T} {0}, {1}",
    # Both pass a NaN on.
    "max": "fcmp ogt {T} {0}, {1}; select {B} {2}, {T} {0}, {T} {1}; "
    "fcmp uno {T} {0}, {0}; select {B} {4}, {T} {0}, {T} {3}",
    "min": "fcmp olt {T} {0}, {1}; select {B} {2}, {T} {0}, {T} {1}; "
    "fcmp uno {T} {0}, {0}; select {B} {4}, {T} {0}, {T} {3}",
}
_FLOAT_UNARY = {
    "neg": "fneg {T} {0}",
    "abs": "call {T} @llvm.fabs({T} {0})",
    "sqrt": "call {T} @llvm.sqrt({T} {0})",
    "floor": "call {T} @llvm.floor({T} {0})",
    "ceil": "call {T} @llvm.ceil({T} {0})",
    "round_away": "call {T} @llvm.round({T} {0})",
    "round_even": "call {T} @llvm.rint({T} {0})",
    "sign": "call {T} @llvm.copysign({T} splat ({S} 1.0), {T} {0}); "
    "fcmp one {T} {0}, zeroinitializer; select {B} {2}, {T} {1}, {T} {0}",
}
_FLOAT_TESTS = {
    "eq": "fcmp oeq {T} {0}, {1}" + _TRUTH,
    "ne": "fcmp une {T} {0}, {1}" + _TRUTH,
    "lt": "fcmp olt {T} {0}, {1}" + _TRUTH,
    "le": "fcmp ole {T} {0}, {1}" + _TRUTH,
    "eq_or_nan": "fcmp oeq {T} {0}, {1}; fcmp uno {T} {0}, {0}; or {B} {2}, {3}; "
    "zext {B} {4} to {R}",
}


def _formulas() -> Iterator[tuple[str, Formula]]:
    """Each under its name, which ends in the last operand's type."""
    for code in TYPES:
        floating = code[0] == "f"
        for name, formula in (_of_floats if floating else _of_integers)(code):
            yield f"{name}_{code}", formula
        choice = "icmp ne {F} {0}, zeroinitializer; select {B} {3}, {T} {2}, {T} {1}"
        yield f"select_{code}", Formula(code, ("b1", code, code), choice)
        for new in TYPES:
            yield f"to_{new}_{code}", Formula(new, (code,), _conversion(code, new))


def literal(number: float, code: str) -> str:
    if code[0] != "f":
        return str(int(number))
    return "0x" + struct.pack(">d", np.array(number, code)).hex()


def identity(name: str, code: str) -> float:
    """Where a reduction starts from."""
    if code == "b1":
        return name in ("and", "min")
    if name in ("max", "min"):
        limits = (-np.inf, np.inf) if code[0] == "f" else (np.iinfo(code).min, np.iinfo(code).max)
        return limits[name == "min"]
    return {"mul": 1, "and": int(~np.zeros((), code)) if code[0] != "f" else 0}.get(name, 0)


def _of_floats(code: str) -> Iterator[tuple[str, Formula]]:
    pair = code, code
    yield from ((name, Formula(code, pair, steps)) for name, steps in _FLOAT.items())
    yield from ((name, Formula(code, (code,), steps)) for name, steps in _FLOAT_UNARY.items())
    yield from ((name, Formula("b1", pair, steps)) for name, steps in _FLOAT_TESTS.items())
    yield "rem", Formula(code, pair, "frem {T} {0}, {1}")
    for name in "add", "sub":
        steps = f"fmul {{T}} {{1}}, {{2}}; f{name} {{T}} {{0}}, {{3}}"
        yield f"{name}_product", Formula(code, (code,) * 3, steps)
    yield "exp", Formula(code, (code,), _exp(code))
    for count, names in FROM_LIBM.items():
        elements = "".join(f"extractelement {{T}} {{{at}}}, i32 0; " for at in range(count))
        arguments = ", ".join(f"{{S}} {{{count + at}}}" for at in range(count))
        vector = f"; insertelement {{T}} poison, {{S}} {{{2 * count}}}, i32 0"
        for name in names.split():
            call = f"call {{S}} @{name}{'f' * (code == 'f4')}({arguments})"
            yield name, Formula(code, (code,) * count, elements + call + vector)


def _exp(code: str) -> str:
    """2ⁿ eʳ with |r| ≤ ln 2 / 2, by Taylor's series. The C library takes one number at a time."""
    limits, steps = np.finfo(code), list[str]()
    integers = f"<{{N}} x i{limits.bits}>"

    def step(text: str) -> str:
        steps.append(text)
        return f"{{{len(steps)}}}"

    def real(operation: str, a: str, b: str | float) -> str:
        b = b if isinstance(b, str) else f"splat ({{S}} {literal(b, code)})"
        return step(f"{operation} {{T}} {a}, {b}")

    def whole(operation: str, a: str, b: str | int) -> str:
        b = b if isinstance(b, str) else f"splat (i{limits.bits} {b})"
        return step(f"{operation} {integers} {a}, {b}")

    x, reach = "{0}", 1.5 * limits.maxexp * math.log(2)  # From there on it is 0 or infinite.
    for test, end in ("ogt", reach), ("olt", -reach):
        beyond = real(f"fcmp {test}", x, end)
        x = step(f"select {{B}} {beyond}, {{T}} splat ({{S}} {literal(end, code)}), {{T}} {x}")
    # Adding this rounds to a whole number, and leaves that in the lowest bits.
    shifted = real("fadd", real("fmul", x, 1 / math.log(2)), shift := 1.5 * 2.0**limits.nmant)
    n = real("fsub", shifted, shift)
    r = real("fsub", real("fsub", x, real("fmul", n, _LN2[0])), real("fmul", n, _LN2[1]))
    series = real("fmul", r, 1 / math.factorial(_EXP_TERMS[code]))
    for power in range(_EXP_TERMS[code] - 1, 0, -1):
        series = real("fmul", real("fadd", series, 1 / math.factorial(power)), r)
    value = real("fadd", series, 1.0)
    bits = step(f"bitcast {{T}} {shifted} to {integers}")
    exponent = whole("sub", bits, int(np.array(shift, code).view(f"i{code[1]}")))
    half = whole("ashr", exponent, 1)
    for part in half, whole("sub", exponent, half):  # 2ⁿ itself may be out of range.
        scale = whole("shl", whole("add", part, limits.maxexp - 1), limits.nmant)
        value = real("fmul", value, step(f"bitcast {integers} {scale} to {{T}}"))
    return "; ".join(steps)


def _of_integers(code: str) -> Iterator[tuple[str, Formula]]:
    pair, sign, bits = (code, code), "s" if code[0] == "i" else "u", 8 * int(code[1])
    tests = {"eq": "eq", "ne": "ne", "lt": f"{sign}lt", "le": f"{sign}le"}
    for name, test in tests.items():
        yield name, Formula("b1", pair, f"icmp {test} {{T}} {{0}}, {{1}}" + _TRUTH)
    for name, logical in ("max", "or"), ("min", "and"):
        extreme = f"call {{T}} @llvm.{sign}{name}({{T}} {{0}}, {{T}} {{1}})"
        yield name, Formula(code, pair, logical + " {T} {0}, {1}" if code == "b1" else extreme)
    for name in ("and", "or", "xor") + ("add", "sub", "mul") * (code != "b1"):
        yield name, Formula(code, pair, name + " {T} {0}, {1}")
    if code == "b1":
        return

    # A shift by the whole width or more leaves zeros, or the sign.
    beyond = f"; icmp ult {{T}} {{1}}, splat ({{S}} {bits}); "
    beyond += "select {B} {3}, {T} {2}, {T} zeroinitializer"
    yield "shift_left", Formula(code, pair, "shl {T} {0}, {1}" + beyond)
    yield "shift_right_logical", Formula(code, pair, "lshr {T} {0}, {1}" + beyond)
    most = f"call {{T}} @llvm.umin({{T}} {{1}}, {{T}} splat ({{S}} {bits - 1})); "
    yield "shift_right_arithmetic", Formula(code, pair, most + "ashr {T} {0}, {2}")

    # The processor traps at x / 0 and at the least integer over -1, so both divide by 1.
    least = -(2 ** (bits - 1))
    safe = (
        "icmp eq {T} {1}, zeroinitializer; "
        f"icmp eq {{T}} {{0}}, splat ({{S}} {least}); icmp eq {{T}} {{1}}, splat ({{S}} -1); "
        f"and {{B}} {{3}}, {'{4}' if sign == 's' else '{2}'}; or {{B}} {{2}}, {{5}}; "
        "select {B} {6}, {T} splat ({S} 1), {T} {1}; "
    )
    for name, by_zero in ("div", "splat ({S} -1)"), ("rem", "{0}"):
        steps = f"{sign}{name} {{T}} {{0}}, {{7}}; select {{B}} {{2}}, {{T}} {by_zero}, {{T}} {{8}}"
        yield name, Formula(code, pair, safe + steps)


def _conversion(old: str, new: str) -> str:
    growth = int(new[1]) - int(old[1])
    if new == "b1" and old != "b1":
        test = "fcmp une" if old[0] == "f" else "icmp ne"
        return test + " {T} {0}, zeroinitializer; zext {B} {1} to {R}"
    if old[0] == "f" and new[0] != "f":  # It saturates, and NaN becomes 0.
        return f"call {{R}} @llvm.fpto{'s' if new[0] == 'i' else 'u'}i.sat({{T}} {{0}})"
    if old[0] != "f" and new[0] == "f":
        cast = "sitofp" if old[0] == "i" else "uitofp"
    elif growth > 0:
        cast = {"f": "fpext", "i": "sext"}.get(old[0], "zext")
    else:
        cast = "bitcast" if not growth else "fptrunc" if old[0] == "f" else "trunc"
    return cast + " {T} {0} to {R}"


def _twins() -> dict[str, str]:
    first: dict[tuple[str, ...], str] = {}
    return {
        name: first.setdefault((steps, *(TYPES[code] for code in (result, *operands))), name)
        for name, (result, operands, steps) in FORMULAS.items()
    }


FORMULAS = dict(_formulas())
SAME_AS = _twins()
"""For each formula, the first that is the same to LLVM, whose integers have no sign."""
