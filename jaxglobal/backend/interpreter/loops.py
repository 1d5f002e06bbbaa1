"""The nest of loops in which a kernel goes over some arrays of one shape."""

import functools
from typing import NamedTuple

from jaxglobal.backend.interpreter.ir import LANES
from jaxglobal.backend.interpreter.views import Shape

_ROW_COST = 5  # To begin a row takes about as long as so many elements.


class Loop(NamedTuple):
    length: int
    strides: Shape  # Of each array.


@functools.lru_cache(maxsize=4096)
def nest(shape: Shape, strides: tuple[Shape, ...], itemsizes: Shape) -> tuple[list[Loop], int]:
    """At least two loops from the innermost out, and how many of its turns can go in lanes.

    The first array is the result. Along an axis that is being reduced, its stride is 0.
    """
    loops: list[Loop] = []
    for length, steps in zip(shape[::-1], list(zip(*strides, strict=True))[::-1], strict=True):
        if loops and steps == tuple(loops[-1].length * step for step in loops[-1].strides):
            loops[-1] = Loop(loops[-1].length * length, loops[-1].strides)
        elif length > 1:
            loops.append(Loop(length, steps))

    def in_lanes(loop: Loop) -> int:
        adjacent = all(
            step in (0, size) for step, size in zip(loop.strides, itemsizes, strict=True)
        )
        return adjacent * (loop.length - loop.length % LANES)

    def cost(loop: Loop) -> float:
        return (_ROW_COST + loop.length - in_lanes(loop) * (1 - 1 / LANES)) / loop.length

    if loops:
        loops.insert(0, loops.pop(loops.index(min(loops, key=cost))))
    loops += [Loop(1, (0,) * len(strides))] * (2 - len(loops))
    return loops, in_lanes(loops[0])
