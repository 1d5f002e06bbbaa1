"""An index that is out of range: NumPy refuses it, but JAX would silently read another entry."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxglobal.backend import jaxprs, settings
from jaxglobal.base.trees import is_traced
from jaxglobal.objective import ranges
from jaxglobal.objective.ranges import Range
from jaxglobal.objective.traced import Objective
from jaxglobal.space.space import Space

_READS = "dynamic_slice", "gather"


@settings.neutrally
def check(objective: Objective, space: Space) -> None:
    """Raises if an index is out of range with all integers at their low or high ends."""
    jaxpr = objective.program.jaxpr
    if not any(each.primitive.name in _READS for each in jaxprs.equations(jaxpr)):
        return
    for row in _corners(objective, space):
        outputs = ranges.estimate(jaxpr, objective.inputs, row, _IndexChecks())
        if cause := ranges.worst(*(each.fault for each in outputs)):
            raise IndexError(f"{cause}, in fun or a constraint")


def _corners(objective: Objective, space: Space) -> Iterator[Range]:
    if is_traced(space) or objective.program.widths:  # A constraint may exclude the corners.
        yield Range()
        return
    low, high = space.lower.astype(float), space.upper.astype(float)
    whole = space.columns("levels") > 0
    for corner in (low, high) if whole.any() else (low,):
        yield Range(np.where(whole, corner, low), np.where(whole, corner, high), 0, whole)


class _IndexChecks(ranges.Checks):
    harmless_if_masked = True

    def of_equation(self, equation: Any, operands: list[Range], result: Range) -> str | None:
        """Only plain indexing. A window or another `mode` may be meant to clamp."""
        if equation.primitive.name not in _READS:
            return None
        params, shape, starts = equation.params, equation.invars[0].aval.shape, operands[1:]
        axes: Sequence[int] = range(len(shape))
        if equation.primitive.name == "gather":
            if params["mode"] != GatherScatterMode.PROMISE_IN_BOUNDS:
                return None
            axes = params["dimension_numbers"].start_index_map
            starts = _columns(starts[0], equation.invars[1].aval.shape)
        for axis, start in zip(axes, starts, strict=False):
            above, below = start.high >= shape[axis], start.low < 0
            if params["slice_sizes"][axis] == 1 and (start.attained & (above | below)).any():
                index = int(start.high.max() if above.any() else start.low.min() - shape[axis])
                return f"index {index} is out of bounds for axis {axis} with size {shape[axis]}"
        return None


def _columns(indices: Range, shape: tuple[int, ...]) -> list[Range]:
    """The indices of a gather along each of its axes, unless only their common range is known."""
    if shape[-1] > 1 and not indices.low.ndim:
        return []
    low, high, attained = (
        np.moveaxis(np.broadcast_to(each, shape), -1, 0)
        for each in (indices.low, indices.high, indices.attained)
    )
    return [Range(a, b, 0, c) for a, b, c in zip(low, high, attained, strict=True)]
