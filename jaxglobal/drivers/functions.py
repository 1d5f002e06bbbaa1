"""The user's objective and constraints, read into one form."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import is_traced, options, static

_EQUALITY = (
    "constraints: an equality constraint is not supported, since no trial would ever meet it. "
    "Use it to remove a variable, or allow a band: abs(h(x)) - tolerance <= 0"
)


@options
class Functions:
    """`fun` and `constraints`, each called as `function(x, *args)`."""

    fun: Callable[..., Any]
    constraints: tuple[Callable[..., Any], ...]
    args: tuple[Any, ...]
    ordered: bool = static(default=True)  # A violated constraint ends the trial.
    catch: tuple[type[Exception], ...] = static(default=())  # These make a failed trial.


@dataclasses.dataclass(frozen=True)
class _Band:
    """One of SciPy's constraints, lb <= g(x) <= ub, as values that must not be positive."""

    source: Any

    def __call__(self, x: Any, *args: Any) -> Any:
        source = self.source
        if hasattr(source, "A"):
            matrix = source.A.toarray() if hasattr(source.A, "toarray") else source.A
            xp = jnp if is_traced(x) else np
            value = xp.asarray(matrix) @ xp.concatenate([xp.ravel(a) for a in jax.tree.leaves(x)])
        else:
            value = source.fun(x)
        xp = jnp if is_traced(value) else np
        value = xp.ravel(xp.asarray(value))
        low, high = (np.broadcast_to(end, value.shape) for end in (source.lb, source.ub))
        below, above = np.flatnonzero(low > -np.inf), np.flatnonzero(high < np.inf)
        return xp.concatenate([low[below] - value[below], value[above] - high[above]])


def parse_functions(fun: Any, constraints: Any, args: Any) -> Functions:
    if not callable(fun):
        raise TypeError(f"fun must be callable as fun(x, *args), got {fun!r}")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple; write args=(value,), got {type(args).__name__}")
    if constraints is None:
        constraints = ()
    if callable(constraints) or not isinstance(constraints, Sequence):
        constraints = (constraints,)
    return Functions(fun, tuple(map(_constraint, constraints)), args)


def _constraint(constraint: Any) -> Callable[..., Any]:
    if hasattr(constraint, "lb") and (hasattr(constraint, "A") or hasattr(constraint, "fun")):
        if np.any(np.equal(constraint.lb, constraint.ub)):
            raise ValueError(_EQUALITY)
        return _Band(constraint)
    if isinstance(constraint, dict) and constraint.get("type") == "eq":
        raise ValueError(_EQUALITY)
    if not callable(constraint):
        raise TypeError(
            "constraints must be callables with g(x, *args) <= 0, or SciPy's "
            f"NonlinearConstraint or LinearConstraint, got {constraint!r}"
        )
    return constraint


def as_values(returned: Any, dtype: Any, xp: Any, constraint: int | None = None) -> Any:
    """What `fun`, or the constraint with this number, returned, as a vector of `dtype`."""
    if xp is np and isinstance(returned, float):  # The host loop's usual case.
        return np.array([returned], dtype)
    name = "fun" if constraint is None else f"constraints[{constraint}]"
    try:
        value = xp.asarray(returned)
    except (TypeError, ValueError):
        value = np.asarray(None)
    # A constraint that returns True or False has no slope, and True would mean "violated".
    if not (
        jnp.issubdtype(value.dtype, jnp.floating)
        or jnp.issubdtype(value.dtype, jnp.integer)
        or (value.dtype == bool and constraint is None)
    ):
        wanted = "one real number" if constraint is None else "real numbers, <= 0 where it holds"
        raise TypeError(f"{name} must return {wanted}, got {returned!r}")
    if constraint is None and value.size != 1:
        raise ValueError(
            f"fun must return one number (a scalar), got a vector of shape {value.shape}; "
            "for several objectives use jg.pareto"
        )
    return value.astype(dtype).ravel()
