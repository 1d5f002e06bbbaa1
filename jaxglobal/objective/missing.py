"""A missing value in a fit's data, which would fail every trial."""

import functools
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxglobal.objective.differences import Residuals
from jaxglobal.space.design import spread
from jaxglobal.space.space import Space

_PROBES = 32
_DEEPEST = 3  # Of functions and objects within each other.


def among(data: Any) -> bool:
    """Whether an array in `data`, or in what its functions and objects hold, is not finite."""
    return any(map(_has_gaps, _reachable(data, _DEEPEST)))


def refuse(at: Residuals, space: Space, most: int) -> int:
    """Raise if one residual has no value anywhere. Return the calls made, `most` at most."""
    common: Any = True
    points, seen = spread(min(_PROBES, most), space.dimension), 0
    for calls, point in enumerate(points, 1):
        if (vector := at(space.to_row(point, np).astype(space.dtype))) is None:
            continue
        common, seen = common & ~np.isfinite(vector), seen + 1
        if not common.any():
            return calls
    if seen:
        places = np.flatnonzero(common)
        others = f", as are {len(places) - 1} more" if len(places) > 1 else ""
        raise ValueError(
            f"residual {places[0]} is NaN or infinite at all {seen} points tried{others}, and the "
            "data hold a NaN, infinite or masked entry. Leave it out of the data"
        )
    return len(points)


def _reachable(tree: Any, depth: int) -> Iterator[Any]:
    for leaf in jax.tree.leaves(tree):
        if hasattr(leaf, "__array__") or isinstance(leaf, float):
            yield leaf
        elif depth and not inspect.ismodule(leaf) and not inspect.isclass(leaf):
            yield from _reachable(_held_by(leaf), depth - 1)


def _held_by(value: Any) -> list[Any]:
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, *_held_by(value.__self__)]
    if inspect.isfunction(value):
        used = inspect.getclosurevars(value)
        return [*used.nonlocals.values(), *used.globals.values(), value.__defaults__]
    return list(getattr(value, "__dict__", {}).values())


def _has_gaps(array: Any) -> bool:
    if isinstance(array, float):
        return array != array  # By itself, an infinity is a limit or a penalty.
    if isinstance(array, jax.core.Tracer | type):
        return False
    if isinstance(array, jax.Array) and array.dtype not in (np.float32, np.float64):
        return False
    if np.ma.is_masked(array):
        return True
    values = np.asarray(array)
    if values.dtype.hasobject:  # A table with columns of several types.
        return any(isinstance(each, float) and each != each for each in values.ravel())
    return values.dtype.kind == "f" and not np.isfinite(values).all()
