"""Derivatives of the answer, from the optimality conditions at it and never through the search.

With L = f + λ·g over the active constraints, the value moves as L does at a fixed point (the
envelope theorem), and the point moves so that ∇L = 0 and g = 0 keep holding along the free
variables (the implicit function theorem). A variable on a bound moves with that bound.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import settings
from jaxglobal.base.linalg import norm
from jaxglobal.engine.engine import Engine
from jaxglobal.objective.traced import Objective
from jaxglobal.space.space import Space

_DEGENERATE = 4  # At most so many inequalities for each variable are taken to meet at the answer.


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
        found, (space, objective, *_), (moved, changed, *_) = answer(*primals), primals, tangents
        with jax.default_matmul_precision("highest"):
            return found, _move(engine, space, objective, found[0], moved, changed)

    return answer(engine.setup.space, objective, row, fun)


def _move(
    engine: Engine,
    space: Space,
    objective: Objective,
    row: jax.Array,
    moved: Space,
    changed: Objective,
) -> tuple[jax.Array, jax.Array]:
    """How the row and the value move when the bounds and the inputs do."""
    sign, derivative = engine.sign, objective.program.derivative(1)
    eps, span = jnp.finfo(row.dtype).eps, jax.lax.stop_gradient(space.span(row))

    jacobian = objective.program.derivative(engine.outputs)(objective.raw)(row)
    real, reach = space.columns("levels") == 0, jnp.where(span > 0, 4 * eps * span, 0)
    low, high = row <= space.lower + reach, row >= space.upper - reach
    free = real & ~low & ~high
    scale = jnp.where(free, span, 0)  # Working in the unit cube keeps the systems well scaled.

    normals = jnp.where(free[None], jacobian[:-1] * scale[None], 0)
    sizes = jnp.maximum(norm(normals), jnp.finfo(row.dtype).tiny)
    normals /= sizes[:, None]
    equal = jnp.asarray(np.isin(np.arange(len(sizes)), engine.feasibility.equality_places))
    nearness = jnp.where(equal, jnp.inf, objective.raw(row)[:-1] / sizes)
    nearness = jnp.where(engine.feasibility.fit, -jnp.inf, nearness)
    # Few can be active, and the systems below cost the cube of their number.
    most = len(engine.feasibility.equality_places) + _DEGENERATE * len(row)
    kept: Any = slice(None)
    if len(sizes) > most:
        nearness, chosen = jax.lax.top_k(nearness, most)
        normals, sizes, equal = normals[chosen], sizes[chosen], equal[chosen]
        kept = jnp.append(chosen, len(jacobian) - 1)
    jacobian, active = jacobian[kept], nearness > -(eps ** (1 / 3))

    def values(row: jax.Array, inputs: list[Any]) -> jax.Array:
        return replace(objective, inputs=inputs).raw(row)[kept]

    multipliers = jnp.zeros_like(sizes)
    for _ in range(2 if len(sizes) else 0):  # A constraint that pulls inward is not active.
        rows = jnp.where(active[:, None], normals, 0)
        gradient = jnp.where(free, jacobian[-1] * scale, 0)
        multipliers = jnp.where(active, -jnp.linalg.pinv(rows.T) @ gradient / sizes, 0)
        active &= equal | (sign * multipliers > 0)
    normals = jnp.where(active[:, None], normals, 0)
    weights = jnp.append(jnp.where(active, multipliers, 0), 1)

    def slope(row: jax.Array, inputs: list[Any]) -> jax.Array:
        return jnp.where(
            free, derivative(lambda row: weights @ values(row, inputs))(row) * scale, 0
        )

    at_low = low & (~high | (sign * (weights @ jacobian) > 0))
    pushed = jnp.where(real & ~free, jnp.where(at_low, moved.lower, moved.upper), 0)
    point, push = (row, objective.inputs), (pushed, changed.inputs)
    drift = jax.jvp(values, point, push)[1]

    hessian = jnp.where(free[None], derivative(slope)(*point) * scale[None], 0)
    stiffness = jnp.maximum(
        jnp.abs(hessian).max(), jnp.abs(jnp.where(free, jacobian[-1] * scale, 0)).max()
    )
    stiffness = jnp.where(stiffness > 0, stiffness, 1)
    zeros = jnp.zeros((len(sizes), len(sizes)), row.dtype)
    system = jnp.block([[hessian / stiffness, normals.T], [normals, zeros]])
    right = jnp.append(
        jax.jvp(slope, point, push)[1] / stiffness, jnp.where(active, drift[:-1], 0) / sizes
    )
    step = -jnp.linalg.pinv(system, hermitian=True)[: len(row)] @ right
    return pushed + step * scale, weights @ drift
