"""A translated jaxpr: plain data, which can be stored, and linked to memory to be run."""

import enum
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxglobal.backend.interpreter import allocation, kernels
from jaxglobal.backend.interpreter.assembler import Assembler
from jaxglobal.backend.interpreter.instruction import Instruction
from jaxglobal.backend.interpreter.ir import LANES
from jaxglobal.backend.interpreter.library import Library
from jaxglobal.backend.interpreter.rules import flow
from jaxglobal.backend.interpreter.views import Buffer, Shape, Unsupported, View, code_of, fresh

Types = tuple[tuple[Shape, str], ...]
"""The shapes and NumPy's codes of some arrays."""

_MOST_SCRATCH = 2**28  # Bytes, beyond a few copies of the inputs. XLA would fuse most of it away.
_OVERRUN = 8 * LANES  # A kernel reads so many bytes even of an operand that is one element.


class Segment(enum.IntEnum):
    """What a word is counted from. After these come the kernels."""

    NUMBER, CODE, CONSTANTS, SCRATCH, FIXED, STATE, OPERANDS, OUTPUTS = range(8)


_KERNELS = {name: number for number, name in enumerate(kernels.NAMES, len(Segment))}


class Bytecode(NamedTuple):
    """A prologue and a body.

    Attributes:
        words, segments: the instructions, with each address as an offset into a segment.
        entry: the word at which the body begins.
        scratch: the bytes that its intermediate arrays take.
    """

    words: np.ndarray
    segments: np.ndarray
    entry: int
    constants: bytes
    scratch: int
    operands: Types
    outputs: Types


class Block:
    """Arrays side by side in one piece of memory."""

    def __init__(self, types: Types, values: Iterable[Any] = ()) -> None:
        self._types, (self._starts, size) = types, _layout(types)
        self._memory = np.zeros(size + allocation.CACHE_LINE + _OVERRUN, np.uint8)
        self._skip = -(start := self._memory.ctypes.data) % allocation.CACHE_LINE
        self.address = start + self._skip
        for at, value in enumerate(values):
            self.arrays[at][...] = value

    @functools.cached_property
    def arrays(self) -> list[np.ndarray]:
        return [
            np.ndarray(shape, code, self._memory, self._skip + start)
            for (shape, code), start in zip(self._types, self._starts, strict=True)
        ]


class Linked:
    """Bytecode with its own memory. A call changes the `state` in place, and sets the `outputs`."""

    def __init__(self, bytecode: Bytecode, library: Library, fixed: Block, state: Block) -> None:
        constants = np.frombuffer(bytecode.constants, np.uint8)
        self.operands, self.outputs = Block(bytecode.operands), Block(bytecode.outputs)
        self._blocks = [
            code := Block(((bytecode.words.shape, "i8"),)),
            Block(((constants.shape, "u1"),), [constants]),
            Block((((bytecode.scratch,), "u1"),)),
            *(fixed, state, self.operands, self.outputs),
        ]
        bases = np.concatenate([[0], [block.address for block in self._blocks], library.addresses])
        np.add(bytecode.words, bases[bytecode.segments], out=code.arrays[0])
        self._library, self._entry = library, code.address + 8 * bytecode.entry
        library.run(code.address)

    def __call__(self, *operands: Any) -> list[np.ndarray]:
        """The next call overwrites the arrays that it returns."""
        for array, value in zip(self.operands.arrays, operands, strict=True):
            array[...] = value
        self._library.run(self._entry)
        return self.outputs.arrays


def translate(closed: Any, fixed: int, state: int, updates: bool) -> Bytecode:
    """The inputs are so many `fixed` arrays, so many of the `state`, and then the operands.

    If it `updates` the state, the jaxpr's outputs end with the new one.
    """
    inputs, outputs = types_of(closed.in_avals), types_of(closed.out_avals)
    if updates:
        outputs, new = outputs[: len(outputs) - state], outputs[len(outputs) - state :]
        if new != inputs[fixed : fixed + state]:
            raise TypeError("a step must keep the shapes and types of the state")
    given = _views(inputs[:fixed], Segment.FIXED)
    given += (kept := _views(inputs[fixed : fixed + state], Segment.STATE))
    given += _views(inputs[fixed + state :], Segment.OPERANDS)
    targets = _views(outputs, Segment.OUTPUTS) + kept * updates

    asm = Assembler()
    with np.errstate(over="ignore"):  # A Python number may be too large for float32.
        flow.assign(asm, targets, flow.evaluate(asm, closed, given))
    results = {view.buffer for view in targets}
    body, scratch = allocation.allocate(asm.body, results, Segment.SCRATCH)
    if scratch > _MOST_SCRATCH + 4 * _layout(inputs)[1]:
        raise Unsupported("such large intermediate arrays")
    read = {buffer for each in body for buffer in each.reads if buffer.fixed}
    prologue = allocation.needed(asm.prologue, read)[0]
    constants = _place_constants(prologue + body)
    words, segments, entry = _encode(prologue, body)
    return Bytecode(words, segments, entry, constants, scratch, inputs[fixed + state :], outputs)


def types_of(arrays: Iterable[Any]) -> Types:
    return tuple((each.shape, code_of(each.dtype)) for each in arrays)


@functools.lru_cache(maxsize=256)
def _layout(types: Types) -> tuple[list[int], int]:
    starts, end = [], 0
    for shape, code in types:
        size = math.prod(shape) * int(code[1])
        starts.append(allocation.placed(end, size))
        end = starts[-1] + size
    return starts, end


def _views(types: Types, segment: Segment) -> list[View]:
    views = [fresh(shape, code, segment == Segment.FIXED) for shape, code in types]
    for view, start in zip(views, _layout(types)[0], strict=True):
        view.buffer.segment, view.buffer.start = segment, start
    return views


def _place_constants(instructions: Sequence[Instruction]) -> bytes:
    """Their bytes, with room among them for the prologue's results."""
    data = bytearray()
    used: list[Buffer | None] = [a for each in instructions for a in (each.target, *each.reads)]
    for buffer in used:
        if buffer is not None and buffer.fixed and buffer.segment is None:
            data += bytes(allocation.placed(len(data), buffer.size) - len(data))
            buffer.segment, buffer.start = Segment.CONSTANTS, len(data)
            data += buffer.data or bytes(buffer.size)
    return bytes(data)


def _encode(*routines: list[Instruction]) -> tuple[np.ndarray, np.ndarray, int]:
    """Also where the last routine begins. Each begins with a jump, and ends with a stop."""
    words: list[Any] = []
    segments: list[Any] = []
    places, jumps = {}, []
    for routine in routines:
        entry, first = len(words), Instruction()
        for each in Instruction("jump", [first]), first, *routine, Instruction("stop"):
            places[each] = 8 * len(words)
            if each.kernel is None:
                continue
            words.append(0)
            segments.append(_KERNELS[each.kernel])
            for word in each.words:
                if type(word) is View:
                    words.append(word.buffer.start + word.offset)
                    segments.append(word.buffer.segment)
                elif type(word) is Instruction:
                    jumps.append(len(words))
                    words.append(word)
                    segments.append(Segment.CODE)
                else:
                    words.append(word)
                    segments.append(0)
    for at in jumps:
        words[at] = places[words[at]]
    return np.array(words, np.int64), np.array(segments, np.int16), entry
