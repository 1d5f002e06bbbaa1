"""Every accepted form of `bounds`, read into a `Space`."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import is_traced
from jaxglobal.space.guess import Guessed, around, refuse_infinite
from jaxglobal.space.options import variables_in
from jaxglobal.space.space import Leaf, Space
from jaxglobal.space.variables import (
    FEWEST_STEPS,
    VARIABLES,
    Box,
    Choice,
    Integer,
    NeedsMoreBits,
    Real,
    check_range,
)

MAX_DIMENSION = 2048

_FORMS = (
    "give a sequence of (low, high) pairs, an (N, 2) array, a dict of pairs, "
    "jg.Box(lower, upper), or a pytree of jg.Real, jg.Integer and jg.Choice"
)


def parse_bounds(bounds: Any) -> Space:
    """Check `bounds` and describe it in JAX's current precision."""
    if isinstance(bounds, Guessed):
        return around(parse_unbounded(bounds.bounds), bounds.x0, bounds.spread)
    refuse_infinite(space := parse_unbounded(bounds), "an infinite end needs a starting guess, x0")
    return space


def with_guess(bounds: Any, x0: Any, spread: Any = None, box_for: str | None = None) -> Any:
    """The argument of `parse_bounds` for a call. `box_for` names a method that needs a box."""
    if isinstance(bounds, Guessed):
        return bounds
    if x0 is None and (bounds is None or spread is not None):
        wrong = "without bounds, the search" if bounds is None else "spread"
        raise ValueError(f"{wrong} needs a starting guess, x0")
    bounds = _broadcast_to_start(Box(-np.inf, np.inf) if bounds is None else bounds, x0)
    if box_for is None:
        return bounds if x0 is None else Guessed(bounds, x0, spread)
    with jax.enable_x64():
        reason = f"{box_for} covers a box and so needs one. Use the default method"
        refuse_infinite(parse_unbounded(bounds), reason)
    if spread is not None:
        raise ValueError(f"{box_for} covers the whole box, so it takes no spread")
    return bounds


def parse_unbounded(bounds: Any) -> Space:
    """A space that may have infinite ends, and then cannot be searched as it is."""
    dtype = jnp.result_type(float)
    named, structure = jax.tree.flatten_with_path(_variables(bounds))
    described = [_describe(_name(path), variable, dtype) for path, variable in named]
    conditions = _add_inner_variables(described, dtype)
    if not sum(leaf.size for leaf, _, _ in described):
        raise ValueError(f"bounds has no variables: {_FORMS}")
    leaves, lows, highs = zip(*described, strict=True)
    xp = jnp if is_traced((lows, highs)) else np
    lower, upper = (xp.concatenate([end.ravel() for end in ends]) for ends in (lows, highs))
    fixed = np.concatenate(
        [
            np.zeros(leaf.size, bool) if is_traced((low, high)) else np.ravel(low == high)
            for leaf, low, high in described
        ]
    )
    free = tuple(np.flatnonzero(~fixed).tolist())
    if len(free) > MAX_DIMENSION:
        raise ValueError(
            f"bounds has {len(free)} free variables, past the limit of {MAX_DIMENSION}: each "
            f"local stage would need {len(free) ** 2 * dtype.itemsize / 2**20:,.0f} MiB of memory "
            "for every matrix that it updates. Fix some variables, or use a local optimiser"
        )
    return Space(lower, upper, leaves, structure, free, conditions)


def _broadcast_to_start(bounds: Any, x0: Any) -> Any:
    """An end of a `Box`, or of SciPy's `Bounds`, that is one number holds for all of `x0`."""
    if x0 is not None and hasattr(bounds, "lb") and np.size(bounds.lb) * np.size(bounds.ub) == 1:
        bounds = Box(np.ravel(bounds.lb)[0], np.ravel(bounds.ub)[0])
        x0 = [x0] if _is_number(x0) and not np.ndim(x0) else x0
    if x0 is None or not isinstance(bounds, Box):
        return bounds

    def stretched(end: Any, part: Any) -> Any:
        if np.ndim(end := _as_array(end)):
            return end
        xp = jnp if is_traced(end) else np
        return jax.tree.map(
            lambda leaf: xp.broadcast_to(end, _as_array(leaf).shape), part, is_leaf=_is_array
        )

    try:
        ends = bounds.lower, bounds.upper
        return Box(*(jax.tree.map(stretched, end, x0, is_leaf=_is_array) for end in ends))
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must have the structure of bounds: {error}") from None


def from_scipys_pair(bounds: Any, x0: Any) -> Any:
    """SciPy's `least_squares` takes `(lower, upper)`. With two variables that is also two pairs."""
    if type(bounds) not in (tuple, list) or len(bounds) != 2 or is_traced(bounds):
        return bounds
    try:
        ends = [np.asarray(end, float) for end in bounds]
        lower, upper = np.broadcast_arrays(*ends)
    except (TypeError, ValueError):
        return bounds
    if lower.ndim > 1 or (not lower.ndim and x0 is None):
        return bounds
    if any(end.shape != (2,) for end in ends):
        return Box(lower, upper)
    pairs = all(low <= high for low, high in ends)
    # A list of tuples is how pairs are written, and so is a list of lists that fixes no variable.
    as_pairs = type(bounds) is list and (
        all(type(end) is tuple for end in bounds)
        or (all(type(end) is list for end in bounds) and all(low < high for low, high in ends))
    )
    if (pairs and as_pairs) or not np.all(lower < upper):
        return bounds
    first, second = (end.tolist() for end in ends)
    raise ValueError(
        f"bounds={bounds!r} is ambiguous. For SciPy's (lower, upper), write "
        f"jg.Box({first}, {second}); for a (low, high) pair for each variable, write "
        f"{[*map(tuple, (first, second) if pairs else zip(first, second, strict=True))]}"
    )


def _add_inner_variables(
    described: list[tuple[Leaf, Any, Any]], dtype: np.dtype
) -> tuple[tuple[int, int, int], ...]:
    """Append the variables inside options, to any depth, and return `Space.conditions`."""
    needs = []
    for number, (leaf, low, high) in enumerate(described):  # It grows meanwhile.
        inner = []
        for place, option in enumerate(leaf.choice.options if leaf.choice else ()):
            first = len(described)
            for path, variable in variables_in(option):
                key = jax.tree_util.keystr(path, simple=True, separator=".")
                described.append(
                    _describe(f"{leaf.name}[{place}].{key}".rstrip("."), variable, dtype)
                )
            inner.append(tuple(range(first, len(described))))
            needs += [(each, number, place) for each in inner[-1]]
        if any(inner):
            described[number] = replace(leaf, inner=tuple(inner)), low, high
    starts = [*itertools.accumulate((leaf.size for leaf, _, _ in described), initial=0)]
    return tuple(
        (column, starts[choice], place)
        for number, choice, place in needs
        for column in range(starts[number], starts[number + 1])
    )


def _variables(bounds: Any) -> Any:
    """`bounds` as a pytree of variables."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = Box(bounds.lb, bounds.ub)
    if isinstance(bounds, Box):
        try:
            return jax.tree.map(_real, bounds.lower, bounds.upper, is_leaf=_is_array)
        except ValueError as error:
            raise ValueError(f"bounds: Box(lower, upper) is not a box: {error}") from None
    if isinstance(bounds, Mapping) or any(
        isinstance(leaf, VARIABLES) for leaf in jax.tree.leaves(bounds)
    ):
        return jax.tree.map_with_path(
            lambda path, leaf: _from_pairs(leaf, f"bounds of {_name(path)}", (1, 2)),
            dict(bounds) if isinstance(bounds, Mapping) else bounds,
            is_leaf=_is_array,
        )
    return _from_pairs(bounds, "bounds", (2,))


def _is_array(value: Any) -> bool:
    """Lists and tuples of plain numbers, at any depth, are arrays and not pytrees."""
    if not isinstance(value, list | tuple) or hasattr(value, "_fields"):
        return False
    return all(
        each is None or _is_array(each) or (_is_number(each) and not np.ndim(each))
        for each in value
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.ndarray | jax.Array)


def _as_array(value: Any) -> Any:
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def _real(low: Any, high: Any, name: str = "bounds") -> Real:
    low, high = _as_array(low), _as_array(high)
    np.broadcast_shapes(low.shape, high.shape)
    check_range(name, low, high)
    return Real(low, high)


def _from_pairs(pairs: Any, name: str, ranks: tuple[int, ...]) -> Any:
    if isinstance(pairs, VARIABLES):
        return pairs
    try:
        array = _as_array(pairs)
        if array.dtype == object and array.shape[-1:] == (2,):  # SciPy's None is an infinite end.
            array = np.where(np.equal(array, None), [-np.inf, np.inf], array).astype(float)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise ValueError(f"{name}: {_FORMS}; got {pairs!r}") from None
    if not array.size:
        raise ValueError(f"{name} has no variables: {_FORMS}")
    if array.ndim not in ranks or array.shape[-1] != 2:
        raise ValueError(f"{name}: {_FORMS}; got {pairs!r}. {_hint(array, ranks)}")
    return _real(array[..., 0], array[..., 1], name)


def _hint(array: Any, ranks: tuple[int, ...]) -> str:
    """What was probably meant by an array that is not of pairs."""
    if array.ndim == 2 and len(array) == 2:
        return "For all the lower and then all the upper bounds, write jg.Box(lower, upper)"
    if array.shape == (2,) or (ranks == (2,) and array.dtype.kind in "iuf"):
        return "For one variable, write [(low, high)]"
    return "For one of several options, write jg.Choice([...])"


def _name(path: Any) -> str:
    if path and not isinstance(path[0], jax.tree_util.SequenceKey):
        return jax.tree_util.keystr(path, simple=True, separator=".")
    return "x" + jax.tree_util.keystr(path)


def _describe(name: str, variable: Any, dtype: np.dtype) -> tuple[Leaf, Any, Any]:
    remedy = ", so it needs float64" if dtype == np.float32 else "; use a narrower range"
    if isinstance(variable, Choice):
        leaf = Leaf(name, levels=len(variable.options), choice=variable)
        whole = [each for each in variable.options if type(each) is int]
        if max(map(abs, whole), default=0) >= 2**31 and dtype == np.float32 and variable.numeric:
            raise NeedsMoreBits(
                f"bounds of {name}: an option is too large for int32, so it needs 64 bits, as with "
                "jit=False"
            )
        return leaf, np.zeros((), dtype), np.asarray(leaf.levels - 1, dtype)
    low, high = _as_array(variable.low), _as_array(variable.high)
    shape = np.broadcast_shapes(low.shape, high.shape)
    leaf = Leaf(name, shape, variable.log)
    if isinstance(variable, Integer):
        leaf = Leaf(name, shape, variable.log, variable.high - variable.low + 1)
        if max(-variable.low, variable.high) > (limit := 2 ** (np.finfo(dtype).nmant - 1)):
            raise NeedsMoreBits(f"bounds of {name}: {dtype} holds integers up to {limit}{remedy}")
    if is_traced((low, high)):
        return leaf, *(jnp.broadcast_to(jnp.asarray(end, dtype), shape) for end in (low, high))  # type: ignore[return-value]
    with np.errstate(over="ignore", invalid="ignore"):
        lower, upper = (np.broadcast_to(end.astype(dtype), shape) for end in (low, high))
        finite = np.isfinite(low) & np.isfinite(high)
        lost = (finite & ~np.isfinite(upper - lower)) | ((lower == upper) & (low < high))
        if dtype == np.float32 and not leaf.levels:
            step = np.finfo(dtype).eps * np.maximum(abs(lower), abs(upper))
            lost |= (low < high) & (upper - lower < FEWEST_STEPS * step + np.finfo(dtype).tiny)
    if np.any(lost) or (variable.log and np.any(lower < np.finfo(dtype).tiny)):
        raise NeedsMoreBits(
            f"bounds of {name}: {dtype} cannot hold the range from {low} to {high}{remedy}"
        )
    return leaf, lower, upper
