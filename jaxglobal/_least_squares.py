"""`least_squares`: `minimize` on a sum of squares, with descents that use the residuals.

The search gets them through a `Tail`: more values of a trial, stored in the constraints' slots.
With derivatives that is `Flat`, the residuals themselves; without, it is their two `Halves`.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal._keywords import taking_residuals, with_keywords_of
from jaxglobal._minimize import minimize, optimize, parse_catch, read_bounds, read_functions
from jaxglobal.backend import settings
from jaxglobal.base import trees
from jaxglobal.base.trees import inside_a_trace, is_traced
from jaxglobal.engine import assemble
from jaxglobal.engine.covariance import covariance, estimated
from jaxglobal.engine.result import Result
from jaxglobal.journal import warm
from jaxglobal.methods import choose_method
from jaxglobal.methods.hybrid import Hybrid
from jaxglobal.objective import devices, differences, missing, precision, trial
from jaxglobal.objective.constraints import Once
from jaxglobal.objective.functions import Functions, Tail, value_and_aux
from jaxglobal.objective.residuals import Flat, Halves, SumOfSquares, flatten, parameter_count
from jaxglobal.objective.traced import Objective, trace
from jaxglobal.run import auxiliary
from jaxglobal.space.parse import from_scipys_pair, parse_bounds
from jaxglobal.space.space import Space

# A fit has failed if no residual reaches so many times the smallest number that can be squared.
_UNDERFLOW = 100


@taking_residuals
@with_keywords_of(minimize)
def least_squares(residuals: Callable[..., Any], bounds: Any = None, **options: Any) -> Result:
    """Find the global minimum of a sum of squares within `bounds`. Or give `x0` in their place.

    `residuals(x, *args)` returns an array or a pytree, and the other arguments are `minimize`'s.
    `target` and the result's `fun` are the sum of squares, not halved. `result.details` holds the
    "residuals" at `x`, the parameters' standard "errors" in the structure of `x`, and their
    "covariance" as SciPy's `curve_fit` defines it.

    >>> import jax.numpy as jnp, jaxglobal as jg
    >>> t = jnp.linspace(0, 5, 50)
    >>> result = jg.least_squares(lambda p: jnp.sin(p[0] * t) - jnp.sin(13 * t), [(0, 20)])
    >>> round(float(result.x[0]), 3)
    13.0
    """
    given = SimpleNamespace(**options)
    if not callable(residuals):
        raise TypeError(f"residuals must be callable as residuals(x, *args), got {residuals!r}")
    functions = whole = read_functions(residuals, given)
    if whole.has_aux:
        residuals, options["has_aux"] = _WithoutAux(residuals), False
        functions = replace(whole, fun=residuals, has_aux=False)
    method = choose_method(given.method)
    bounds = read_bounds(from_scipys_pair(bounds, given.x0), given.x0, given.spread, method)
    if getattr(method, "costly", None) is not None:
        raise ValueError("least_squares takes no costly part; give minimize the sum of squares")
    if given.key is not None:
        raise ValueError("least_squares takes no key; give minimize the sum of squares")
    if given.jit:
        total = replace(functions, fun=jax.tree_util.Partial(_plain_sum, residuals))
        space, _, widened = precision.choose(
            total, bounds, method, fit=True, also_traced=(given.target, given.patience, given.x0)
        )
    else:
        with jax.enable_x64():
            space, widened = parse_bounds(bounds), False
    options["widened"] = widened
    # Under constraints the descents are SQP's, which use only the sum of squares.
    uses_residuals = isinstance(method, Hybrid) and method.local == "quasi-newton"
    uses_residuals = uses_residuals and not given.noise
    uses_residuals = uses_residuals and not functions.constraints and len(estimated(space)) > 0
    if given.jit:
        with precision.scope(widened):
            result = _compiled(functions, space, bounds, uses_residuals, options)
            if whole.has_aux:
                row = space.from_x(result.x, "x")
                result = replace(result, aux=auxiliary.compiled(whole, space, row, widened))
            return result
    functions = replace(functions, catch=parse_catch(given.catch))
    result = _in_python(functions, space, bounds, uses_residuals, options)
    if whole.has_aux and result.success:
        result = replace(
            result, aux=whole.fun(space.to_x(space.from_x(result.x, "x")), *whole.args)[1]
        )
    return result


@trees.options
class _WithoutAux:
    residuals: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        return value_and_aux(self.residuals(x, *args))[0]


def _plain_sum(residuals: Callable[..., Any], x: Any, *args: Any) -> jax.Array:
    return jnp.square(flatten(residuals(x, *args))).sum()


def _compiled(
    functions: Functions, space: Space, bounds: Any, uses_residuals: bool, options: dict[str, Any]
) -> Result:
    layouts = []

    def recorded(residuals: Any, x: Any, *args: Any) -> jax.Array:
        layouts.append(_layout(returned := residuals(x, *args)))
        return flatten(returned)

    alone = jax.tree_util.Partial(recorded, functions.fun)
    objective = trace(Functions(lambda *_: 0.0, (alone,), functions.args), space)
    program, flat = objective.program, Flat(functions.fun)
    tail: Any = None
    if (
        uses_residuals
        and options["jac"] is not False
        and program.differentiable
        and (options["jac"] or not program.stepwise)
    ):
        tail = flat
    elif uses_residuals:
        tail = Halves(flat)

    def tail_length(row: np.ndarray) -> int:
        return (
            parameter_count(space.to_x(jnp.asarray(row))) if tail is flat else 2 * program.widths[0]
        )

    def at(row: np.ndarray) -> np.ndarray:
        with settings.Neutral():
            return np.asarray(_jitted_residuals(objective, row))

    staged = inside_a_trace() or is_traced((objective, space))
    if not staged and missing.among(objective.inputs):
        missing.refuse(at, space, assemble.choose_budget(space, options["max_trials"]))
    result = _search(functions, space, bounds, flat, tail, tail_length, options)
    with settings.Neutral():
        row = space.from_x(result.x, "x")
        if (not program.stepwise and program.differentiable) or is_traced(row):
            vector, spread, errors, underflow = _details(objective, space.anonymous(), row)
            if is_traced(underflow) or underflow:
                details = result.details | {"underflow": underflow}
                result = replace(result, success=result.success & ~underflow, details=details)
        else:
            vector, columns, calls = at(row), estimated(space), 2 * differences.ROUNDS
            jacobian = differences.jacobian(at, space, row, vector, columns, calls)
            spread, errors = covariance(space.width, columns, vector, jacobian, np)
        if options["widened"]:
            vector, spread, errors = jax.device_get((vector, spread, errors))
        return _with_details(result, layouts[-1], vector, spread, space.like_x(errors, row))


def _residuals(objective: Objective, row: jax.Array) -> jax.Array:
    return objective.program(objective.inputs, row)[0]


_jitted_residuals = jax.jit(_residuals)


@jax.jit
@devices.automatically
def _details(objective: Objective, space: Space, row: jax.Array) -> tuple[jax.Array, ...]:
    """The residuals, the covariance, the errors, and whether the sum of squares underflows."""
    residuals = functools.partial(_residuals, objective)
    program, vector, columns = objective.program, residuals(row), estimated(space)
    if not program.stepwise and program.differentiable:
        jacobian = program.derivative(len(vector))(residuals)(row)[:, columns]
    else:
        steps = jnp.diag(differences.first_steps(space, row, jnp))[columns]
        ends = jnp.stack([row[None] + steps, row[None] - steps])
        ends = jnp.clip(ends, space.lower[None, None], space.upper[None, None])
        ahead, behind = jnp.split(jax.lax.map(residuals, jnp.concatenate(ends)), 2)
        jacobian = (ahead - behind).T / (ends[0] - ends[1]).sum(1)[None]
    fixed, jacobian, span = jax.lax.stop_gradient((vector, jacobian, space.span(row)))
    reach = jnp.maximum(abs(jacobian * span[None, columns]).max(initial=0), abs(fixed).max())
    underflow = (reach > 0) & (reach < _UNDERFLOW * jnp.finfo(row.dtype).tiny ** 0.5)
    return vector, *covariance(space.width, columns, fixed, jacobian, jnp), underflow


def _in_python(
    functions: Functions, space: Space, bounds: Any, uses_residuals: bool, options: dict[str, Any]
) -> Result:
    flat = Once(Flat(functions.fun)) if uses_residuals else Flat(functions.fun)
    columns, layouts = estimated(space), []

    def at(row: np.ndarray) -> np.ndarray | None:
        """The residuals, or None if a constraint fails or an exception is caught."""
        found = []

        def recorded(x: Any, *args: Any) -> float:
            layouts.append(_layout(returned := functions.fun(x, *args)))
            found.append(flatten(returned))
            return 0.0

        trial.attempt(replace(functions, fun=recorded), space, row)
        return found[0] if found else None

    def tail_length(row: np.ndarray) -> int:
        try:
            return 2 * len(flatten(functions.fun(space.to_x(row), *functions.args)))
        except functions.catch as error:
            raise ValueError(
                "warm_start: residuals failed at its best point, where their number is read; "
                "leave it out, or give the path of a checkpoint"
            ) from error

    # The covariance needs further calls. They count against the budget, unless that is tiny.
    budget = assemble.choose_budget(space, options["max_trials"])
    each = int(np.clip(budget // (8 * len(columns) or 1), 1, 2 * differences.ROUNDS))
    calls = 1 + each * len(columns)
    if missing.among((functions.fun, functions.args)):
        calls += missing.refuse(at, space, budget // 4)
    options["max_trials"] = budget - calls if budget > 2 * calls else budget
    tail = Halves(flat) if uses_residuals else None
    result = _search(functions, space, bounds, flat, tail, tail_length, options)

    row = space.from_x(result.x, "x")
    if not result.success or (vector := at(row)) is None:
        unknown = np.full((space.width,) * 2, np.inf)
        return _with_details(result, None, np.zeros(0), unknown, space.like_x(unknown[0], row))
    layout, columns = layouts[-1], columns[space.active(row)[columns]]
    jacobian = differences.jacobian(at, space, row, vector, columns, each)
    spread, errors = covariance(space.width, columns, vector, jacobian, np)
    return _with_details(result, layout, vector, spread, space.like_x(errors, row))


def _search(
    functions: Functions,
    space: Space,
    bounds: Any,
    flat: Callable[..., Any],
    tail: Callable[..., Any] | None,
    tail_length: Callable[[np.ndarray], int],
    options: dict[str, Any],
) -> Result:
    named = functions.fun.residuals if isinstance(functions.fun, _WithoutAux) else functions.fun
    name = getattr(named, "__name__", type(named).__name__)
    if tail is not None:
        options["constraints"] = Tail(tail, fit=True)
        options["warm_start"] = _with_tails(options["warm_start"], space, tail_length)
    return optimize(1, fun=SumOfSquares(flat, name), bounds=bounds, **options)


def _with_tails(given: Any, space: Space, length: Callable[[np.ndarray], int]) -> Any:
    """Add zeros in place of the residuals to a warm start that has only sums of squares."""
    if (made := warm.trials_of(given)) is not None:
        given = made.x, made.fun
    if not isinstance(given, tuple | list) or len(given) != 2 or not np.size(given[1]):
        return given
    count = np.size(given[1])
    rows = warm.rows_of(space, given[0], count, lenient=made is not None)
    inside = [at for at in np.argsort(np.ravel(given[1])) if space.contains(rows[at])]
    tails = np.broadcast_to(0.0, (count, length(rows[inside[0]]) if inside else 1))
    # As a tuple of one array, its length is not checked if no trial is kept.
    return (*given, (tails,)) if made is None else replace(made, constraints=(tails,))


def _layout(returned: Any) -> tuple[Any, list[tuple[int, ...]]]:
    """The structure and the shapes of the residuals. A list of numbers is an array."""
    leaves, structure = jax.tree.flatten(returned)
    if isinstance(returned, list) and not any(map(np.ndim, leaves)):
        return jax.tree.structure(0), [(len(leaves),)]
    return structure, [np.shape(leaf) for leaf in leaves]


def _with_details(result: Result, layout: Any, vector: Any, spread: Any, errors: Any) -> Result:
    residuals = vector
    if layout is not None:
        structure, shapes = layout
        cuts = trial.cuts(tuple(int(np.prod(shape)) for shape in shapes))
        parts = [vector[cut].reshape(shape) for cut, shape in zip(cuts, shapes, strict=False)]
        residuals = structure.unflatten(parts)
    details = {"residuals": residuals, "covariance": spread, "errors": errors}
    return replace(result, details=result.details | details)
