"""Reading and writing windows of a table, at places that are known only when the program runs."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from jaxglobal.backend.interpreter.assembler import Assembler
from jaxglobal.backend.interpreter.kernels import SHORT_RUNS
from jaxglobal.backend.interpreter.rules.equations import Rules, shape_of
from jaxglobal.backend.interpreter.views import Shape, Unsupported, View


class Windows(NamedTuple):
    """One of these `sizes` for each element of a `batch`.

    Attributes:
        starts: by the table's axis, integers that broadcast to the batch. Along others it is 0.
    """

    batch: Shape
    starts: dict[int, View]
    sizes: Shape


def read(asm: Assembler, table: View, windows: Windows) -> View:
    """The windows as [*batch, *sizes]. One that extends past the table is moved inside."""
    if min(table.strides, default=0) < 0 or (
        not table.dense and table.size <= math.prod(windows.batch + windows.sizes)
    ):
        table = asm.packed(table)
    operands = [table, *windows.starts.values()]
    rows = asm.result(windows.batch + windows.sizes, table.code, operands)
    if rows.size:
        kernel, indices, words = _runs(asm, table, windows, clipped=True)
        words = [indices.size, rows, table, indices, *words]
        asm.emit(f"gather_{kernel}", words, rows, table, indices)
    return rows


def write(asm: Assembler, table: View, windows: Windows, values: View) -> None:
    """Set the windows of a dense `table` in place. One that extends past it is dropped."""
    if values.size and table.size:
        rows = asm.dense(values)
        kernel, indices, words = _runs(asm, table, windows, clipped=False)
        words = [indices.size, rows, table, indices, *words]
        asm.emit(f"scatter_{kernel}", words, table, table, rows, indices)


def _gather(asm: Assembler, equation: Any, table: View, indices: View) -> View:
    numbers, shape = equation.params["dimension_numbers"], shape_of(equation)
    batching = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    starts = _starts(asm, indices, numbers.start_index_map, *batching)
    windows = Windows(indices.shape[:-1], starts, equation.params["slice_sizes"])
    found = read(asm, table, windows)
    if equation.params["mode"] == GatherScatterMode.FILL_OR_DROP and starts:
        inside = _inside(asm, table, windows).broadcast(found.shape, range(len(windows.batch)))
        found = asm.map("select", inside, equation.params["fill_value"], found)
    order = _batch_first(len(shape), numbers.offset_dims)
    return asm.reshape(found, tuple(shape[at] for at in order)).transposed(
        np.argsort(order).tolist()
    )


def _scatter(asm: Assembler, equation: Any, table: View, indices: View, values: View) -> View:
    numbers = equation.params["dimension_numbers"]
    batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    starts = _starts(asm, indices, numbers.scatter_dims_to_operand_dims, *batching)
    flat = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    lengths = (values.shape[axis] for axis in numbers.update_window_dims)
    sizes = tuple(1 if axis in flat else next(lengths) for axis in range(len(table.shape)))
    windows = Windows(indices.shape[:-1], starts, sizes)
    if equation.params["mode"] == GatherScatterMode.CLIP:
        windows = _clipped(asm, table, windows)
    values = values.transposed(_batch_first(len(values.shape), numbers.update_window_dims))
    write(asm, table := asm.copied(table), windows, values)
    return table


def _dynamic_slice(asm: Assembler, equation: Any, table: View, *starts: View) -> View:
    return read(asm, table, _one_window(table, starts, equation.params["slice_sizes"]))


def _dynamic_update_slice(asm: Assembler, _: Any, table: View, values: View, *starts: View) -> View:
    windows = _clipped(asm, table, _one_window(table, starts, values.shape))
    write(asm, table := asm.copied(table), windows, values)
    return table


def _one_window(table: View, starts: Sequence[View], sizes: Shape) -> Windows:
    moving = {axis: at for axis, at in enumerate(starts) if sizes[axis] < table.shape[axis]}
    return Windows((), moving, sizes)


def _starts(
    asm: Assembler, indices: View, axes: Shape, paired: Shape, partners: Shape
) -> dict[int, View]:
    """The last axis of `indices` is for `axes`, and `paired` axes go with theirs in the batch."""
    batch = indices.shape[:-1]
    starts = {
        axis: indices.part(len(batch), column, 1).transposed(range(len(batch)))
        for column, axis in enumerate(axes)
    }
    for axis, partner in zip(paired, partners, strict=True):
        starts[axis] = asm.iota(batch[partner], "i4").broadcast(batch, [partner])
    return starts


def _batch_first(rank: int, window_axes: Shape) -> list[int]:
    return [axis for axis in range(rank) if axis not in window_axes] + list(window_axes)


def _clipped(asm: Assembler, table: View, windows: Windows) -> Windows:
    starts = {
        axis: asm.map("min", asm.map("max", start, 0), table.shape[axis] - windows.sizes[axis])
        for axis, start in windows.starts.items()
    }
    return windows._replace(starts=starts)


def _inside(asm: Assembler, table: View, windows: Windows) -> View:
    moved = _clipped(asm, table, windows).starts
    flags = [asm.map("eq", start, moved[axis]) for axis, start in windows.starts.items()]
    return functools.reduce(functools.partial(asm.map, "and"), flags).broadcast(windows.batch)


def _runs(asm: Assembler, table: View, windows: Windows, clipped: bool) -> tuple[int, View, list]:
    """The windows as runs of adjacent bytes: a kernel's suffix, its indices and its last words."""
    batch, starts, sizes = windows
    run, outer = table.itemsize, [axis for axis, size in enumerate(sizes) if size > 1]
    while outer and table.strides[outer[-1]] == run:
        run *= sizes[outer.pop()]

    if not outer and [start.code for start in starts.values()] == ["i4"]:
        ((axis, indices),) = starts.items()
        last, stride = table.shape[axis] - sizes[axis], table.strides[axis]
    else:  # Each index is then an element's.
        last, stride = np.iinfo(np.int32).max, table.itemsize
        if table.buffer.size // stride > last:
            raise Unsupported("an index beyond int32")
        shape = batch + tuple(sizes[axis] for axis in outer)
        terms = [
            (axis, asm.convert(start, "i4").broadcast(batch + (1,) * len(outer), range(len(batch))))
            for axis, start in _clipped(asm, table, windows).starts.items()
        ]
        for place, axis in enumerate(outer, len(batch)):
            terms.append((axis, asm.iota(sizes[axis], "i4").broadcast(shape, [place])))
        scales = [(term, table.strides[axis] // stride) for axis, term in terms]
        offsets = [term if by == 1 else asm.map("mul", term, by) for term, by in scales]
        add = functools.partial(asm.map, "add")
        indices = functools.reduce(add, offsets or [asm.constant(0, "i4")]).broadcast(shape)
        if starts and not clipped:
            inside = _inside(asm, table, windows).broadcast(shape, range(len(batch)))
            indices = asm.map("select", inside, -1, indices)
    indices = asm.reshape(indices, (indices.size,))
    return run * (run in SHORT_RUNS), indices, [indices.strides[0], last, stride, run]


RULES: Rules = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter,
}
