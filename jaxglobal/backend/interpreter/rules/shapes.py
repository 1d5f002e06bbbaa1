"""Primitives that only rearrange elements. Most give another view of the same buffer."""

import itertools
from collections.abc import Sequence
from typing import Any

from jaxglobal.backend.interpreter.assembler import Assembler
from jaxglobal.backend.interpreter.rules.equations import Rules, shape_of, type_of
from jaxglobal.backend.interpreter.views import View, strides_of

_NO_CHANGE = "copy name optimization_barrier stop_gradient xla_metadata_value"


def _bitcast(asm: Assembler, equation: Any, x: View) -> View:
    code, shape = type_of(equation), shape_of(equation)
    if code[1] == x.code[1]:
        return x._replace(code=code)
    return asm.dense(x)._replace(shape=shape, strides=strides_of(shape, int(code[1])), code=code)


def _empty(asm: Assembler, equation: Any) -> View:
    return asm.constant(0, type_of(equation)).broadcast(shape_of(equation))


def _iota(asm: Assembler, equation: Any) -> View:
    shape, axis = shape_of(equation), equation.params["dimension"]
    return asm.iota(shape[axis], type_of(equation)).broadcast(shape, [axis])


def _reshape(asm: Assembler, equation: Any, x: View) -> View:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        x = x.transposed(equation.params["dimensions"])
    return asm.reshape(x, shape_of(equation))


def _slice(asm: Assembler, equation: Any, x: View) -> View:
    starts, steps = equation.params["start_indices"], equation.params["strides"]
    return asm.detached(x.window(starts, shape_of(equation), steps or ()))


def _split(asm: Assembler, equation: Any, x: View) -> list[View]:
    axis, sizes = equation.params["axis"], [int(size) for size in equation.params["sizes"]]
    starts = itertools.accumulate(sizes, initial=0)
    return [asm.detached(x.part(axis, *each)) for each in zip(starts, sizes, strict=False)]


def _unstack(asm: Assembler, equation: Any, x: View) -> list[View]:
    axis = equation.params["axis"]
    others = [other for other in range(len(x.shape)) if other != axis]
    return [asm.detached(x.part(axis, at, 1).transposed(others)) for at in range(x.shape[axis])]


def _tile(asm: Assembler, equation: Any, x: View) -> View:
    pairs = tuple(itertools.chain(*zip(equation.params["reps"], x.shape, strict=True)))
    return asm.reshape(x.broadcast(pairs, range(1, len(pairs), 2)), shape_of(equation))


def _joined(asm: Assembler, parts: Sequence[View], axis: int) -> View:
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    whole, start = asm.declare(asm.result(tuple(shape), parts[0].code, parts)), 0
    for part in parts:
        asm.copy(whole.part(axis, start, part.shape[axis]), part)
        start += part.shape[axis]
    return whole


def stacked(asm: Assembler, parts: Sequence[View], axis: int) -> View:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return _joined(asm, [asm.reshape(part, shape) for part in parts], axis)


def _pad(asm: Assembler, equation: Any, x: View, filling: View) -> View:
    """It pads, and then crops where the padding is negative."""
    config, shape = equation.params["padding_config"], shape_of(equation)
    crops = [max(-low, 0) for low, _, _ in config]
    full = tuple(n + max(-a, 0) + max(-b, 0) for n, (a, b, _) in zip(shape, config, strict=True))
    asm.copy(padded := asm.result(full, x.code, [x, filling]), filling)
    starts, steps = [max(low, 0) for low, _, _ in config], [gap + 1 for _, _, gap in config]
    asm.copy(padded.window(starts, x.shape, steps), x)
    return padded.window(crops, shape)


def _broadcast(_: Assembler, equation: Any, x: View) -> View:
    return x.broadcast(shape_of(equation), equation.params["broadcast_dimensions"])


RULES: Rules = {
    **dict.fromkeys(_NO_CHANGE.split(), lambda asm, _, *operands: list(operands)),
    **dict.fromkeys(("empty", "empty2"), _empty),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda asm, equation, *parts: _joined(asm, parts, equation.params["dimension"]),
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda asm, equation, x: x.flipped(equation.params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda asm, equation, *parts: stacked(asm, parts, equation.params["axis"]),
    "tile": _tile,
    "transpose": lambda asm, equation, x: x.transposed(equation.params["permutation"]),
    "unstack": _unstack,
}
