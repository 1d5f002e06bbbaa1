"""`pareto`: several objectives at once, and the front that it returns."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxglobal._keywords import with_advice
from jaxglobal._minimize import minimize
from jaxglobal.base import checks
from jaxglobal.base.trees import inside_a_trace, is_traced
from jaxglobal.engine.method import Status
from jaxglobal.engine.result import Result, Trials
from jaxglobal.methods.pareto.method import MinMax
from jaxglobal.objective.functions import Tail, parse_functions
from jaxglobal.space.parse import parse_bounds, with_guess

_MAX_WEIGHTS = 2000
_NEGLIGIBLE = 1e-3
_NOT_TRACEABLE = "pareto cannot be under jit, vmap or grad: a front has no fixed size"


class Point(NamedTuple):
    x: Any
    fun: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Front:
    """The feasible trials that no other trial dominates, in the order of the first objective.

    Attributes:
        x: the points, with the structure of `bounds` and a first axis over the front.
        fun: [points, objectives] their values.
        nfev: the number of trials.
        nfail: how many of them gave a non-finite value.
        status: why the search stopped.
        trials: all trials, as in a `Result` but with no padding; `fun` is [nfev, objectives].
    """

    x: Any
    fun: np.ndarray
    nfev: int
    nfail: int
    status: Status
    trials: Trials

    @property
    def success(self) -> bool:
        """Whether any trial was feasible, with finite values."""
        return bool(len(self.fun))

    def pick(self, weights: Any = None, *, limits: Any = None) -> Point:
        """One point of the front, as `(x, fun)`. Nothing is evaluated.

        It minimises the largest weighted objective, each scaled to [0, 1] over the front.

        Args:
            weights: the importance of each objective. By default, those with no limit count alike.
            limits: the largest acceptable value of each objective, or None where any will do.
        """
        if not self.success:
            raise ValueError("the front is empty, since no trial was feasible with finite values")
        values, count = self.fun.astype(float), self.fun.shape[1]
        caps = _for_each("limits", [None] * count if limits is None else limits, count, math.inf)
        if weights is None:
            weights = np.ones(count) if np.isfinite(caps).all() else np.isinf(caps) * 1.0
        weights = _for_each("weights", weights, count, 0)
        if not np.isfinite(weights).all() or np.any(weights < 0) or not weights.any():
            raise ValueError(f"weights must be finite, not negative and not all 0, got {weights}")
        allowed = np.flatnonzero(np.all(self.fun <= caps, axis=1))
        if not len(allowed):
            raise ValueError(
                f"limits: no point of the front meets {limits}; its objectives run from "
                f"{values.min(0)} to {values.max(0)}"
            )
        # For the scale, ignore points that lose much in one objective to gain little in another.
        shares = _scaled(values, values)
        balanced = non_dominated(shares + _NEGLIGIBLE * shares.sum(1, keepdims=True))
        shares = _scaled(values[allowed], values[balanced])
        best = allowed[np.lexsort((shares.sum(1), (shares * weights).max(1)))[0]]
        return Point(jax.tree.map(lambda leaf: leaf[best], self.x), self.fun[best])

    def __repr__(self) -> str:
        if not self.success:
            return f"Front(no feasible point, nfev={self.nfev}, nfail={self.nfail})"
        ranges = ", ".join(f"{each.min():.6g} to {each.max():.6g}" for each in self.fun.T)
        return f"Front({len(self.fun)} points, fun=[{ranges}], nfev={self.nfev})"


@with_advice
def pareto(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    constraints: Any = (),
    equalities: Any = (),
    equality_tol: float | None = None,
    ordered: bool = True,
    max_trials: int | None = None,
    batch_size: int | None = None,
    x0: Any = None,
    jit: bool = True,
    progress: bool = False,
    max_time: float | None = None,
    workers: Any = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    weights: int | None = None,
    seed: int = 0,
) -> Front:
    """Minimise several objectives at once, and return the best trade-offs among them.

    Args:
        fun: `fun(x, *args)` returns two or more numbers, on any scales. Negate one to maximise it.
        bounds, args, constraints, equalities, equality_tol, ordered, max_trials, batch_size, x0,
            jit, progress, max_time, workers, catch, checkpoint: as for `minimize`.
        weights: how many weight vectors to use at most; by default that depends on the budget.
        seed: for the local steps.
    """
    functions = parse_functions(fun, constraints, args, equalities)
    if weights is not None and (weights := checks.whole("weights", weights, 2)) > _MAX_WEIGHTS:
        raise ValueError(f"weights must be at most {_MAX_WEIGHTS}, got {weights}")
    if inside_a_trace() or is_traced((functions, bounds, x0)):
        raise TypeError(_NOT_TRACEABLE)
    bounds = with_guess(bounds, x0)
    with jax.enable_x64():
        if not parse_bounds(bounds).dimension:
            raise ValueError("bounds fixes every variable, so there is nothing to trade off")
    split = functions.inequalities
    result = minimize(
        _NoObjective(fun),
        bounds,
        args=args,
        constraints=(*functions.constraints[:split], Tail(Partial(_objectives, fun))),
        equalities=functions.constraints[split:],
        equality_tol=equality_tol,
        ordered=ordered,
        method=MinMax(weights, checks.whole("seed", seed, least=0) % 2**31),
        max_trials=max_trials,
        batch_size=batch_size,
        x0=x0,
        jit=jit,
        progress=progress,
        max_time=max_time,
        workers=workers,
        catch=catch,
        checkpoint=checkpoint,
    )
    if is_traced(result):
        raise TypeError(_NOT_TRACEABLE)
    return _front(result)


def non_dominated(values: np.ndarray) -> np.ndarray:
    """The places of the rows that no other dominates, sorted. Of equal rows, the first stays."""
    order = np.lexsort(values.T[::-1])
    if values.shape[1] == 2:
        second = values[order, 1]
        return order[second < np.minimum.accumulate(np.append(np.inf, second))[:-1]]
    kept = []
    while len(order):
        kept.append(order[0])
        order = order[np.any(values[order] < values[order[0]], axis=1)]
    return np.array(kept, int)


def _scaled(values: np.ndarray, over: np.ndarray) -> np.ndarray:
    extent = np.ptp(over, axis=0)
    return (values - over.min(0)) / np.where(extent > 0, extent, 1)


def _for_each(name: str, given: Any, count: int, blank: float) -> np.ndarray:
    """One number for each objective, with `blank` for None."""
    try:
        numbers = np.array([blank if each is None else each for each in given], float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.shape != (count,) or isinstance(given, dict | str) or np.isnan(numbers).any():
        raise ValueError(f"{name} must list {count} numbers, one for each objective, got {given!r}")
    return numbers


def _objectives(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    returned = checks.unmasked(fun(x, *args))
    xp = jnp if is_traced(returned) else np
    try:
        parts = returned if isinstance(returned, list | tuple) else [returned]
        values = xp.concatenate([xp.ravel(xp.asarray(part)) for part in parts])
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"fun must return a vector or a tuple of real numbers, got {returned!r}")
    if values.size < 2:
        raise ValueError(
            "fun must return two objectives or more, even if they are NaN; for one use jg.minimize"
        )
    return values


class _NoObjective:
    """A placeholder for `minimize`'s objective, with the name of `fun` for the journal."""

    several = True

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.__name__ = getattr(fun, "__name__", type(fun).__name__)

    def __call__(self, x: Any, *args: Any) -> float:
        return math.nan


def _front(result: Result) -> Front:
    made = jax.tree.map(lambda a: np.asarray(a)[: int(result.nfev)], result.trials)
    split = made.constraints.shape[1] - int(result.details["objectives"])
    limits, values = np.split(made.constraints, [split], axis=1)
    excess, first = limits.copy(), split - int(result.details["equalities"])
    excess[:, first:] = abs(limits[:, first:]) - np.asarray(result.details["equality_tol"])
    feasible = np.all(excess <= 0, axis=1) & np.isfinite(made.constraints).all(1)
    best = np.flatnonzero(feasible)[non_dominated(values[feasible])]
    return Front(
        x=jax.tree.map(lambda leaf: leaf[best], made.x),
        fun=values[best],
        nfev=len(values),
        nfail=int(np.sum(~feasible & ~np.any(excess > 0, axis=1))),
        status=Status(int(result.status)),
        trials=Trials(x=made.x, fun=values, constraints=limits, feasible=feasible),
    )
