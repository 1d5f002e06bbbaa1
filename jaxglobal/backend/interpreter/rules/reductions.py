"""Primitives that combine the elements along an axis."""

import functools
import itertools
import math
from typing import Any

from jaxglobal.backend.interpreter.assembler import Assembler
from jaxglobal.backend.interpreter.ir import LANES
from jaxglobal.backend.interpreter.kernels import TILE
from jaxglobal.backend.interpreter.rules import indexing
from jaxglobal.backend.interpreter.rules.equations import Rules, shape_of, type_of
from jaxglobal.backend.interpreter.rules.shapes import stacked
from jaxglobal.backend.interpreter.views import Unsupported, View

_RUNNING = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
_TOTALS = _RUNNING | {"and": "and", "or": "or"}


def _reduce(name: str, asm: Assembler, equation: Any, x: View) -> View:
    return asm.reduce(name, equation.params["axes"], x)


def _arg(name: str, asm: Assembler, equation: Any, x: View) -> View:
    """The first place of the extreme, or of a NaN."""
    (axis,) = axes = equation.params["axes"]
    others = [other for other in range(len(x.shape)) if other != axis]
    extreme = asm.reduce(name, axes, x).broadcast(x.shape, others)
    found = asm.map("eq_or_nan" if x.code[0] == "f" else "eq", x, extreme)
    places = asm.iota(x.shape[axis], type_of(equation)).broadcast(x.shape, axes)
    return asm.reduce("min", axes, asm.map("select", found, x.shape[axis], places))


def _cumulative(name: str, asm: Assembler, equation: Any, x: View) -> View:
    axis, result = equation.params["axis"], asm.result(x.shape, x.code, [x])
    asm.copy(result, x)
    along, length = result.flipped([axis] * equation.params["reverse"]), x.shape[axis]
    if length > 1:
        before, after = along.part(axis, 0, length - 1), along.part(axis, 1, length - 1)
        asm.apply(name, after, [before, after], lanes=False)
    return result


def _dot_general(asm: Assembler, equation: Any, *operands: View) -> View:
    code, factors = type_of(equation), []
    for x, summed, batch in zip(operands, *equation.params["dimension_numbers"], strict=True):
        groups = batch, [at for at in range(len(x.shape)) if at not in (*batch, *summed)], summed
        x = asm.convert(x, code)
        sizes = tuple(math.prod(x.shape[axis] for axis in group) for group in groups)
        factors.append(asm.reshape(x.transposed([*itertools.chain(*groups)]), sizes))
    a, b = factors
    shape = *a.shape[:2], *b.shape[1:]
    if code[0] == "f" and shape[0] and shape[1] >= TILE and shape[2] >= LANES:
        return asm.reshape(asm.matmul(a, b.transposed([0, 2, 1])), shape_of(equation))
    a, b = a.broadcast(shape, [0, 1, 3]), b.broadcast(shape, [0, 2, 3])
    if code[0] == "f":
        return asm.reshape(asm.reduce("add_product", [3], a, b), shape_of(equation))
    product, total = ("and", "or") if code == "b1" else ("mul", "add")
    return asm.reshape(asm.reduce(total, [3], asm.map(product, a, b)), shape_of(equation))


def sort(asm: Assembler, keys: list[View], columns: tuple[View, ...]) -> list[View]:
    """The `columns` in the order of integer `keys`."""
    length, *more = columns[0].shape
    if more:
        raise Unsupported("a sort of a matrix")
    words = [asm.convert(key, "i8") for key in keys] + [asm.iota(length, "i8")]
    rows = stacked(asm, words, 1)
    asm.emit("sort", (rows, length, rows.strides[0]), rows, rows)
    order = asm.convert(rows.part(1, len(keys), 1).transposed([0]), "i4")
    windows = indexing.Windows((length,), {0: order}, (1,))
    return [indexing.read(asm, column, windows).transposed([0]) for column in columns]


RULES: Rules = {
    **{f"reduce_{kind}": functools.partial(_reduce, name) for kind, name in _TOTALS.items()},
    **{f"cum{kind}": functools.partial(_cumulative, name) for kind, name in _RUNNING.items()},
    **{f"arg{name}": functools.partial(_arg, name) for name in ("max", "min")},
    "dot_general": _dot_general,
}
