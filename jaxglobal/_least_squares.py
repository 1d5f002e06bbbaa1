"""`least_squares`: `minimize` on a sum of squares, with descents that see the residuals."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal._keywords import with_advice
from jaxglobal._minimize import minimize, parse_catch
from jaxglobal.engine import assemble
from jaxglobal.engine.covariance import covariance, estimated
from jaxglobal.engine.method import Method
from jaxglobal.engine.result import Result
from jaxglobal.methods import choose_method
from jaxglobal.methods.hybrid import Hybrid
from jaxglobal.objective import trial
from jaxglobal.objective.constraints import Once
from jaxglobal.objective.functions import Functions, Tail, parse_functions
from jaxglobal.objective.residuals import Flat, Halves, SumOfSquares, flatten, parameter_count
from jaxglobal.objective.traced import Objective, trace
from jaxglobal.programs import settings
from jaxglobal.space.parse import broadcast_to_start, parse_bounds
from jaxglobal.space.space import Space

_STEP = np.finfo(float).eps ** 0.5  # Of a difference, as a share of the parameter,
_SMALLEST = 1e-3  # or of this share of its range if that is more.


@with_advice
def least_squares(
    residuals: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    constraints: Any = (),
    equalities: Any = (),
    equality_tol: float | None = None,
    ordered: bool = True,
    method: Method | None = None,
    max_trials: int | None = None,
    target: Any = None,
    patience: int | None = None,
    batch_size: int | None = None,
    x0: Any = None,
    jac: bool | None = None,
    jit: bool = True,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    max_time: float | None = None,
    workers: int | Executor | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    warm_start: Any = None,
    comm: Any = None,
    asynchronous: bool = False,
) -> Result:
    """Find the global minimum of a sum of squares within `bounds`. No starting point is needed.

    `residuals(x, *args)` returns an array or a pytree, and the other arguments are `minimize`'s.
    `target` and the result's `fun` are the sum of squares, not halved. `result.details` holds the
    "residuals" at `x`, and the parameters' "covariance" as SciPy's `curve_fit` defines it.

    >>> import jax.numpy as jnp, jaxglobal as jg
    >>> t = jnp.linspace(0, 5, 50)
    >>> result = jg.least_squares(lambda p: jnp.sin(p[0] * t) - jnp.sin(13 * t), [(0, 20)])
    >>> round(float(result.x[0]), 3)
    13.0
    """
    options = dict(locals())
    del options["residuals"], options["bounds"]
    if not callable(residuals):
        raise TypeError(f"residuals must be callable as residuals(x, *args), got {residuals!r}")
    functions = parse_functions(residuals, constraints, args, equalities, equality_tol, ordered)
    with settings.Neutral(x64=None if jit else True):
        space = parse_bounds(broadcast_to_start(bounds, x0))
    method = choose_method(method)
    if getattr(method, "costly", None) is not None:
        raise ValueError("least_squares takes no costly part; give minimize the sum of squares")
    # Under constraints the descents are SQP's, which need only the sum.
    tailed = isinstance(method, Hybrid) and method.local == "quasi-newton"
    tailed = tailed and not functions.constraints and len(estimated(space)) > 0
    if jit and space.numeric:
        return _compiled(functions, space, bounds, tailed, options)
    return _in_python(replace(functions, catch=parse_catch(catch)), space, bounds, tailed, options)


def _compiled(
    functions: Functions, space: Space, bounds: Any, tailed: bool, options: dict[str, Any]
) -> Result:
    layouts = []

    def noted(residuals: Any, x: Any, *args: Any) -> jax.Array:
        layouts.append(_layout(returned := residuals(x, *args)))
        return flatten(returned)

    alone = jax.tree_util.Partial(noted, functions.fun)
    objective = trace(Functions(lambda *_: 0.0, (alone,), functions.args), space)
    program, flat = objective.program, Flat(functions.fun)
    tail: Any = None
    if tailed and options["jac"] is not False and (program.forwards or not program.obstacle):
        tail = flat
    elif tailed:
        tail = Halves(flat)

    def tail_length(row: np.ndarray) -> int:
        return (
            parameter_count(space.to_x(jnp.asarray(row))) if tail is flat else 2 * program.widths[0]
        )

    result = _search(functions, space, bounds, flat, tail, tail_length, options)
    with settings.Neutral():
        row = space.from_x(result.x, "x")
        vector, spread = _details(objective, space.anonymous(), row)
        return _with_details(result, layouts[-1], vector, spread)


@jax.jit
def _details(objective: Objective, space: Space, row: jax.Array) -> tuple[jax.Array, jax.Array]:
    def residuals(row: jax.Array) -> jax.Array:
        return objective.raw(row)[:-1]

    program, vector, columns = objective.program, residuals(row), estimated(space)
    if program.forwards or not program.obstacle:
        jacobian = program.derivative(len(vector))(residuals)(row)[:, columns]
    else:
        steps = _steps(space, row, jnp) * (jnp.finfo(row.dtype).eps ** 0.5 / _STEP)
        moved = row[None] + steps[columns, None] * np.eye(len(row), dtype=row.dtype)[columns]
        jacobian = (jax.lax.map(residuals, moved) - vector[None]).T / steps[None, columns]
    return vector, covariance(space, *jax.lax.stop_gradient((vector, jacobian)), jnp)


def _in_python(
    functions: Functions, space: Space, bounds: Any, tailed: bool, options: dict[str, Any]
) -> Result:
    flat = Once(Flat(functions.fun)) if tailed else Flat(functions.fun)
    columns, layouts = estimated(space), []

    def at(row: np.ndarray) -> np.ndarray | None:
        """The residuals, unless a constraint or an exception stands in the way."""
        found = []

        def noted(x: Any, *args: Any) -> float:
            layouts.append(_layout(returned := functions.fun(x, *args)))
            found.append(flatten(returned))
            return 0.0

        trial.attempt(replace(functions, fun=noted), space, row)
        return found[0] if found else None

    def tail_length(row: np.ndarray) -> int:
        try:
            return 2 * len(flatten(functions.fun(space.to_x(row), *functions.args)))
        except functions.catch as error:
            raise ValueError(
                "warm_start: residuals failed at its best point, where their number is read; "
                "leave it out, or give the path of a checkpoint"
            ) from error

    # The details take calls of their own, which come out of the budget unless it is tiny.
    budget, calls = assemble.choose_budget(space, options["max_trials"]), len(columns) + 1
    options["max_trials"] = budget - calls if budget > 2 * calls else budget
    tail = Halves(flat) if tailed else None
    result = _search(functions, space, bounds, flat, tail, tail_length, options)

    row = space.from_x(result.x, "x")
    if not result.success or (vector := at(row)) is None:
        return _with_details(result, None, np.zeros(0), np.full((space.width,) * 2, np.inf))
    layout, jacobian = layouts[-1], np.full((len(vector), len(columns)), np.nan)
    for place, column in enumerate(columns):
        step = _steps(space, row, np) * (np.arange(space.width) == column)
        for moved in filter(space.contains, (row + step, row - step)):
            if (other := at(moved)) is not None:
                jacobian[:, place] = (other - vector) / (moved - row)[column]
                break
    return _with_details(result, layout, vector, covariance(space, vector, jacobian, np))


def _search(
    functions: Functions,
    space: Space,
    bounds: Any,
    flat: Callable[..., Any],
    tail: Callable[..., Any] | None,
    tail_length: Callable[[np.ndarray], int],
    options: dict[str, Any],
) -> Result:
    name = getattr(functions.fun, "__name__", type(functions.fun).__name__)
    if tail is not None:
        options["constraints"] = Tail(tail, fit=True)
        options["warm_start"] = _with_tails(options["warm_start"], space, tail_length)
    return minimize(SumOfSquares(flat, name), bounds, **options)


def _with_tails(given: Any, space: Space, length: Callable[[np.ndarray], int]) -> Any:
    """A warm start of sums alone, with a blank tail for each."""
    if isinstance(given, Result) and given.trials is not None and not np.ndim(given.nfev):
        made = given.trials.x, given.trials.fun
        given = jax.tree.map(lambda a: np.asarray(a)[: int(given.nfev)], made)
    if not isinstance(given, tuple | list) or len(given) != 2 or not np.size(given[1]):
        return given
    count = np.size(given[1])
    best = np.argmin(np.nan_to_num(np.ravel(given[1]), nan=np.inf))
    row = np.asarray(space.from_x(given[0], "warm_start", (count,)))[best]
    return *given, np.broadcast_to(0.0, (count, length(row)))


def _steps(space: Space, row: Any, xp: Any) -> Any:
    """A forward difference along each column, which stays in the box."""
    span = space.upper - space.lower
    typical = xp.where(space.columns("log"), row, xp.maximum(abs(row), _SMALLEST * span))
    steps = xp.minimum(_STEP * typical, span / 2)
    return xp.where(row - space.lower < space.upper - row, steps, -steps)


def _layout(returned: Any) -> tuple[Any, list[tuple[int, ...]]]:
    """The structure and the shapes of the residuals. A list of numbers is an array."""
    leaves, structure = jax.tree.flatten(returned)
    if isinstance(returned, list) and not any(map(np.ndim, leaves)):
        return jax.tree.structure(0), [(len(leaves),)]
    return structure, [np.shape(leaf) for leaf in leaves]


def _with_details(result: Result, layout: Any, vector: Any, spread: Any) -> Result:
    residuals = vector
    if layout is not None:
        structure, shapes = layout
        cuts = trial.cuts(tuple(int(np.prod(shape)) for shape in shapes))
        parts = [vector[cut].reshape(shape) for cut, shape in zip(cuts, shapes, strict=False)]
        residuals = structure.unflatten(parts)
    return replace(result, details={**result.details, "residuals": residuals, "covariance": spread})
