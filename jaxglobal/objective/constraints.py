"""Converts every accepted form of `constraints` and `equalities` to functions g <= 0 and h == 0."""

import dataclasses
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import checks
from jaxglobal.base.trees import is_traced, options, static

Function = Callable[..., Any]


def parse_constraints(
    constraints: Any, equalities: Any = ()
) -> tuple[tuple[Function, ...], tuple[Function, ...]]:
    """The inequalities and the equalities. SciPy's objects are copied as they are now."""
    all_g: list[Function] = []
    all_h: list[Function] = []
    for name, given, plain in (
        ("constraints", constraints, all_g),
        ("equalities", equalities, all_h),
    ):
        for each in _listed(given):
            if (scipys := _read_scipy(each, name)) is None:
                plain.append(each)
                continue
            inequality, equality = _split(*scipys, name)
            if inequality and name == "equalities":
                raise ValueError(
                    f"equalities holds an inequality; move it to constraints: {each!r}"
                )
            all_g += inequality
            all_h += equality
    return tuple(all_g), tuple(all_h)


@options
class _Product:
    matrix: Any

    def __call__(self, x: Any) -> Any:
        xp = jnp if is_traced((x, self)) else np
        vector = xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(x)])
        if self.matrix.shape[1] != len(vector):
            raise ValueError(
                f"a LinearConstraint has {self.matrix.shape[1]} columns, "
                f"but bounds has {len(vector)} variables"
            )
        if xp is np:
            return self.matrix @ vector
        # By default an accelerator rounds the factors to a few digits.
        return jnp.matmul(self.matrix, vector, precision=jax.lax.Precision.HIGHEST)


@dataclasses.dataclass(frozen=True)
class Once:
    """Caches a value that one trial needs twice, so that the function is called only once."""

    function: Function
    latest: dict[int, tuple[Any, Any]] = dataclasses.field(default_factory=dict, compare=False)

    def __call__(self, x: Any, *args: Any) -> Any:
        if is_traced(x):
            return self.function(x, *args)
        point, thread = [np.array(leaf) for leaf in jax.tree.leaves(x)], threading.get_ident()
        before, value = self.latest.pop(thread, (None, None))
        if before is None or not all(map(np.array_equal, before, point)):
            value = self.function(x, *args)
            self.latest[thread] = point, value
        return value


@options
class _Sides:
    """low - v where `below` is set and v - high where `above` is, for v = function(x, *args)."""

    function: Any
    args: tuple[Any, ...]  # As in SciPy, the function gets these and not the problem's `args`.
    low: Any
    high: Any
    below: tuple[bool, ...] = static()
    above: tuple[bool, ...] = static()

    def __call__(self, x: Any, *_: Any) -> Any:
        value = self.function(x, *self.args)
        xp = jnp if is_traced((value, self)) else np
        value = xp.ravel(xp.asarray(checks.unmasked(value)))
        if len(self.below) not in (1, len(value)):
            raise ValueError(
                f"a constraint returns {len(value)} values, but lb and ub hold {len(self.below)}"
            )
        sides = (self.low - value, self.below), (value - self.high, self.above)
        return xp.concatenate(
            [side if all(marks) else side[np.flatnonzero(marks)] for side, marks in sides]
        )


def _listed(given: Any) -> Sequence[Any]:
    if given is None:
        return ()
    return given if isinstance(given, Sequence) and not callable(given) else (given,)


def _read_scipy(given: Any, name: str) -> tuple[Function, tuple[Any, ...], Any, Any] | None:
    """The function, arguments and limits of one of SciPy's forms; None for a plain callable."""
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        unknown = set(given) - {"type", "fun", "jac", "args"}
        if kind not in ("eq", "ineq") or not callable(given.get("fun")) or unknown:
            raise ValueError(
                f"{name}: as in SciPy, a dict needs a 'type' of 'eq' or 'ineq' and a callable "
                f"'fun', and may have 'args' and 'jac', got {given!r}"
            )
        args = given.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
        return given["fun"], args, 0, 0 if kind == "eq" else np.inf
    if hasattr(given, "lb") and hasattr(given, "A"):
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else given.A
        return _Product(np.array(matrix, float, ndmin=2)), (), given.lb, given.ub
    if hasattr(given, "lb") and hasattr(given, "fun"):
        return given.fun, (), given.lb, given.ub
    if not callable(given):
        meaning = "g(x, *args) <= 0" if name == "constraints" else "h(x, *args) == 0"
        raise TypeError(
            f"{name} must be callables with {meaning}, or SciPy's NonlinearConstraint, "
            f"LinearConstraint or dicts, got {given!r}"
        )
    return None


def _split(
    function: Function, args: tuple[Any, ...], lb: Any, ub: Any, name: str
) -> tuple[list[Function], list[Function]]:
    """lb <= function(x, *args) <= ub, as at most one inequality and one equality."""
    low, high = (np.array(end, float).ravel() for end in np.broadcast_arrays(lb, ub))
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(f"{name}: no value lies between lb={lb!r} and ub={ub!r}")
    equal = low == high
    if equal.any() and not equal.all() and not isinstance(function, _Product):
        function = Once(function)
    below, above = ~equal & np.isfinite(low), ~equal & np.isfinite(high)
    low, high = (np.where(np.isfinite(end), end, 0) for end in (low, high))

    def sides(below: np.ndarray, above: np.ndarray) -> list[Function]:
        return [_Sides(function, args, low, high, tuple(below.tolist()), tuple(above.tolist()))]

    return (
        [] if equal.all() else sides(below, above),
        sides(np.zeros_like(equal), equal) if equal.any() else [],
    )
