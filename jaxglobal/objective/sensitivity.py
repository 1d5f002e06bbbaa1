"""Derivatives of the answer, from the optimality conditions at it and never through the search.

Let L = f + λ·g be the Lagrangian of the active constraints. The minimum has the derivative of
L with x held fixed (the envelope theorem). The minimiser changes so that ∇L = 0 and g = 0 continue
to hold in the free variables (the implicit function theorem). A variable on a bound follows it.
"""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import settings
from jaxglobal.base.linalg import norm
from jaxglobal.engine.engine import Engine
from jaxglobal.objective.traced import Objective
from jaxglobal.space.space import Space

T = TypeVar("T")

_MOST_ACTIVE = 4  # The most inequalities, for each variable, that are considered active.


def attach_derivatives(
    engine: Engine, objective: Objective, row: jax.Array, fun: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`row` and `fun`, as functions of the bounds and of the objective's inputs."""

    @jax.custom_jvp
    def answer(space: Space, objective: Objective, row: jax.Array, fun: jax.Array) -> Any:
        return row, fun

    @answer.defjvp
    @settings.neutrally
    def rule(primals: Any, tangents: Any) -> Any:
        # Through `answer` again, so that the rule has derivatives of its own.
        found = answer(*primals)
        (space, objective, *_), (d_space, d_objective, *_) = primals, tangents
        return found, _tangents(engine, space, objective, found[0], d_space, d_objective)

    return answer(engine.setup.space, objective, row, fun)


def refuse_derivatives(answer: T, source: Any, message: str) -> T:
    """`answer`, for which JAX would give 0. `source` depends on all that is differentiated."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    unchanged = jax.custom_jvp(lambda answer, source: answer)
    unchanged.defjvp(refuse)
    return unchanged(answer, source)


def _tangents(
    engine: Engine,
    space: Space,
    objective: Objective,
    row: jax.Array,
    d_space: Space,
    d_objective: Objective,
) -> tuple[jax.Array, jax.Array]:
    """The tangents of the row and the value, from those of the bounds and the inputs."""
    sign, derivative = engine.sign, objective.program.derivative(1)
    eps, span = jnp.finfo(row.dtype).eps, jax.lax.stop_gradient(space.span(row))

    jacobian = objective.program.derivative(engine.outputs)(objective.raw)(row)
    real, margin = space.columns("levels") == 0, jnp.where(span > 0, 4 * eps * span, 0)
    low, high = row <= space.lower + margin, row >= space.upper - margin
    free = real & ~low & ~high
    scale = jnp.where(free, span, 0)  # Working in the unit cube keeps the systems well scaled.

    normals = jnp.where(free[None], jacobian[:-1] * scale[None], 0)
    sizes = jnp.maximum(norm(normals), jnp.finfo(row.dtype).tiny)
    normals /= sizes[:, None]
    equal = jnp.asarray(np.isin(np.arange(len(sizes)), engine.feasibility.equality_places))
    nearness = jnp.where(equal, jnp.inf, objective.raw(row)[:-1] / sizes)
    nearness = jnp.where(engine.feasibility.fit, -jnp.inf, nearness)
    # Few can be active, and the systems below cost the cube of their number.
    most = len(engine.feasibility.equality_places) + _MOST_ACTIVE * len(row)
    kept: Any = slice(None)
    if len(sizes) > most:
        nearness, chosen = jax.lax.top_k(nearness, most)
        normals, sizes, equal = normals[chosen], sizes[chosen], equal[chosen]
        kept = jnp.append(chosen, len(jacobian) - 1)
    jacobian, active = jacobian[kept], nearness > -(eps ** (1 / 3))

    def values(row: jax.Array, inputs: list[Any]) -> jax.Array:
        return replace(objective, inputs=inputs).raw(row)[kept]

    multipliers = jnp.zeros_like(sizes)
    for _ in range(2 if len(sizes) else 0):  # Drop multipliers of the wrong sign, and refit.
        rows = jnp.where(active[:, None], normals, 0)
        gradient = jnp.where(free, jacobian[-1] * scale, 0)
        multipliers = jnp.where(active, -jnp.linalg.pinv(rows.T) @ gradient / sizes, 0)
        active &= equal | (sign * multipliers > 0)
    normals = jnp.where(active[:, None], normals, 0)
    weights = jnp.append(jnp.where(active, multipliers, 0), 1)

    def lagrangian_gradient(row: jax.Array, inputs: list[Any]) -> jax.Array:
        return jnp.where(
            free, derivative(lambda row: weights @ values(row, inputs))(row) * scale, 0
        )

    at_low = low & (~high | (sign * (weights @ jacobian) > 0))
    d_bound = jnp.where(real & ~free, jnp.where(at_low, d_space.lower, d_space.upper), 0)
    point, tangent = (row, objective.inputs), (d_bound, d_objective.inputs)
    d_values = jax.jvp(values, point, tangent)[1]

    hessian = jnp.where(free[None], derivative(lagrangian_gradient)(*point) * scale[None], 0)
    magnitude = jnp.maximum(
        jnp.abs(hessian).max(), jnp.abs(jnp.where(free, jacobian[-1] * scale, 0)).max()
    )
    magnitude = jnp.where(magnitude > 0, magnitude, 1)
    zeros = jnp.zeros((len(sizes), len(sizes)), row.dtype)
    system = jnp.block([[hessian / magnitude, normals.T], [normals, zeros]])
    right = jnp.append(
        jax.jvp(lagrangian_gradient, point, tangent)[1] / magnitude,
        jnp.where(active, d_values[:-1], 0) / sizes,
    )
    step = -jnp.linalg.pinv(system, hermitian=True)[: len(row)] @ right
    return d_bound + step * scale, weights @ d_values
