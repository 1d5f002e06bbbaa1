"""Operations on views, written down as instructions."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxglobal.backend.interpreter import loops
from jaxglobal.backend.interpreter.formulas import FORMULAS, SAME_AS, identity
from jaxglobal.backend.interpreter.instruction import Instruction
from jaxglobal.backend.interpreter.kernels import NAMES
from jaxglobal.backend.interpreter.views import Shape, Unsupported, View, fresh

SMALL = 4096  # Bytes. So much is cheap to keep permanently, or to copy.
_MOVED_AS = {1: "b1", 4: "i4", 8: "i8"}


class Assembler:
    """Writes every result to a new buffer, and leaves it to `allocation` to do without most copies.

    Attributes:
        prologue: computes, once, the small results that are the same in every call.
        body: the rest.
        origins: for each result of `map`, the formula's name and the operands.
    """

    def __init__(self) -> None:
        self.prologue: list[Instruction] = []
        self.body: list[Instruction] = []
        self.origins: dict[View, tuple[str, tuple[View, ...]]] = {}
        self._constants: dict[Any, View] = {}
        self._known: dict[Any, View] = {}

    def constant(self, value: Any, code: str) -> View:
        array = np.asarray(value, code)
        key = array.tobytes(), array.shape, code
        if (view := self._constants.get(key)) is None:
            view = self._constants[key] = fresh(array.shape, code, fixed=True)
            view.buffer.data = key[0]
        return view

    def result(self, shape: Shape, code: str, operands: Sequence[View]) -> View:
        """Room for something that depends on the `operands` alone."""
        view = fresh(shape, code)
        view.buffer.fixed = view.buffer.size <= SMALL and all(a.buffer.fixed for a in operands)
        return view

    def emit(self, kernel: str | None, words: Sequence[Any], target: View, *reads: View) -> None:
        """An instruction that overwrites `target`, unless that is among the `reads`."""
        buffers = [view.buffer for view in reads]
        self._add(Instruction(kernel, words, target.buffer, buffers, buffers))

    def declare(self, view: View) -> View:
        """Begin the life of a buffer that is then written in parts."""
        self.emit(None, (), view)
        return view

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """For instructions that may be skipped or repeated, whose results are not reused later."""
        count = len(self._known)
        yield
        while len(self._known) > count:
            self._known.popitem()

    def map(self, name: str, *operands: Any) -> View:
        """A formula for each element, with broadcasting. Numbers take the type of the last view."""
        views = [each for each in operands if type(each) is View]
        code, shape = views[-1].code, views[0].shape
        if len(views) < len(operands):
            operands = tuple(a if type(a) is View else self.constant(a, code) for a in operands)
        if (result := self._known.get(key := (name, operands))) is None:
            for view in views:
                if view.shape and view.shape != shape:
                    shape = np.broadcast_shapes(shape, view.shape) if shape else view.shape
            kind, takes, _ = FORMULAS[_full_name(name, code)]
            if takes != tuple([each.code for each in operands]):  # Its kernel would misread them.
                raise Unsupported(f"this form of {name}")
            result = self._known[key] = self.result(shape, kind, operands)
            self.origins[result] = key
            if result.buffer.size > SMALL:
                operands = tuple(self._in_order(view, shape) for view in operands)
            self.apply(name, result, operands)
        return result

    def convert(self, view: View, code: str) -> View:
        return view if view.code == code else self.map(f"to_{code}", view)

    def reduce(self, name: str, axes: Sequence[int], *operands: View) -> View:
        """Reduce `axes` of one operand, or of the product of two."""
        shape, code = operands[0].shape, operands[0].code
        if (result := self._known.get(key := (name, tuple(axes), operands))) is not None:
            return result
        kept = [axis for axis in range(len(shape)) if axis not in axes]
        result = self._known[key] = self.result(tuple(shape[at] for at in kept), code, operands)
        spread, start = result.broadcast(shape, kept), self.constant(identity(name, code), code)
        nest = self._nest(spread, [start.broadcast(shape), *operands])[0]
        outside = nest[1:] if f"fold_{SAME_AS[_full_name(name, code)]}" in NAMES else nest
        # Only a fold keeps its total in a register. Other loops keep it in the result.
        if 0 in shape or any(loop.length > 1 and not loop.strides[0] for loop in outside):
            self.copy(result, start)
            start = spread
        self.apply(name, spread, [start, *operands])
        return result

    def matmul(self, a: View, b: View) -> View:
        """[batch, m, k] times [batch, k, n], for floats and a result of at least one tile."""
        c = self.result((*a.shape[:2], b.shape[2]), a.code, [a, b])
        b = b if b.strides[2] == b.itemsize else self.packed(b)
        words = c, a, b, *c.shape[1:], a.shape[2], c.strides[1], *a.strides[1:], b.strides[1]
        first = self._write(f"matmul_{c.code}", words, c, [a, b], [a.buffer, b.buffer])
        self._repeat(first, [(c.shape[0], [view.strides[0] for view in (c, a, b)])])
        return c

    def iota(self, length: int, code: str) -> View:
        if length <= SMALL:
            return self.constant(np.arange(length), code)
        high = self.constant(np.arange(0, length, SMALL)[:, None], code)
        both = self.map("add", high, self.iota(SMALL, code))
        return self.reshape(both, (both.size,)).part(0, 0, length)

    def copy(self, target: View, source: View) -> None:
        if source.shape != target.shape:
            source = source.broadcast(target.shape)
        if target.nbytes in _MOVED_AS and target.dense and source.dense:
            code = _MOVED_AS[target.nbytes]
            self._write(f"one_to_{code}_{code}", (target, source), target, [source], ())
        elif target.nbytes and target.dense and source.dense:
            self._write("move", (target, source, target.nbytes), target, [source], ())
        else:
            self.apply(f"to_{source.code}", target, [source])
            return
        if target.whole and source.whole and not source.buffer.fixed:
            self.body[-1].source = source.buffer

    def copied(self, view: View) -> View:
        """A copy to write to."""
        self.copy(result := fresh(view.shape, view.code), view)
        return result

    def packed(self, view: View) -> View:
        """`view` in a buffer of its own."""
        if view.whole:
            return view
        if (result := self._known.get(view)) is None:
            result = self._known[view] = self.result(view.shape, view.code, [view])
            self.copy(result, view)
        return result

    def dense(self, view: View) -> View:
        return view if view.dense else self.packed(view)

    def detached(self, view: View) -> View:
        """`view`, or a copy if it would keep a large table from being written in place."""
        large = view.buffer.size > max(SMALL, 4 * view.nbytes) and not view.buffer.fixed
        return self.packed(view) if large else view

    def reshape(self, view: View, shape: Shape) -> View:
        return view.reshaped(shape) or self.reshape(self.packed(view), shape)

    def apply(self, name: str, target: View, operands: Sequence[View], lanes: bool = True) -> None:
        """Write a formula's values. Where `target` is broadcast, they are reduced."""
        formula = SAME_AS[_full_name(name, operands[-1].code)]
        if (size := target.size) == 1:
            self._write(f"one_{formula}", (target, *operands), target, operands, ())
        if size <= 1:
            return
        operands = [a if a.shape == target.shape else a.broadcast(target.shape) for a in operands]
        nest, in_lanes = self._nest(target, operands)
        kernel = f"{'map' if nest[0].strides[0] else 'fold'}_{formula}"
        words: list[Any] = [target, *operands]
        if kernel in NAMES:
            inner, rows, *nest = nest
            words += rows.length, in_lanes * lanes, inner.length
            words += itertools.chain(*zip(rows.strides, inner.strides, strict=True))
        else:
            kernel = f"one_{formula}"
        # An element may overwrite the one that it was made from, but no other.
        apart = [a.buffer for a in operands if a[1:4] != target[1:4]]
        self._repeat(self._write(kernel, words, target, operands, apart), nest)

    def _repeat(self, first: Instruction, nest: Iterable[tuple]) -> None:
        """To `allocation` these loops are a part of `first`, which has named all that they read."""
        assert first.target is not None
        for length, strides in nest:
            if length > 1:
                words = first, length, 0, len(strides), *strides
                self._add(Instruction("again", words, first.target, [first.target]))

    def _in_order(self, view: View, shape: Shape) -> View:
        """An operand that is read many times over is worth a copy that can be read in lanes."""
        axes = [axis for axis, stride in enumerate(view.strides) if stride]
        distinct = view.transposed(axes)
        if 4 * distinct.size > math.prod(shape) or distinct.strides[-1:] in ((), (view.itemsize,)):
            return view
        return self.packed(distinct).broadcast(view.shape, axes)

    def _nest(self, target: View, operands: Sequence[View]) -> tuple[list[loops.Loop], int]:
        views = target, *operands
        strides, sizes = tuple([a.strides for a in views]), tuple([a.itemsize for a in views])
        return loops.nest(target.shape, strides, sizes)

    def _write(
        self, kernel: str, words: Sequence[Any], target: View, operands: Sequence[View], apart: Any
    ) -> Instruction:
        reads = [view.buffer for view in operands]
        if target.nbytes < target.buffer.size:
            reads.append(target.buffer)
        return self._add(Instruction(kernel, words, target.buffer, reads, apart))

    def _add(self, instruction: Instruction) -> Instruction:
        assert instruction.target is not None
        (self.prologue if instruction.target.fixed else self.body).append(instruction)
        return instruction


def _full_name(name: str, code: str) -> str:
    if (formula := f"{name}_{code}") not in FORMULAS:
        raise Unsupported(f"{name} of {np.dtype(code)}")
    return formula
