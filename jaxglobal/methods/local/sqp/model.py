"""The functions linearised at a point, and a quasi-Newton model of their Lagrangian.

The inverse Hessian is kept as factor @ factor.T. A step d in the cube is factor @ z, and in terms
of z the Hessian is the identity, however the variables are scaled. The faces of the cube are 2 N
more constraints, after the problem's m.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import matmul
from jaxglobal.base.linalg import norm
from jaxglobal.base.trees import arrays
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local import differences
from jaxglobal.store.outcome import Trial

_DAMPING = 0.2  # Powell's: one update lowers the curvature along a step to no less than this share.
_INFLATION = 100.0  # The most by which one update lowers it in all directions.
_YOUNG = 4  # For so many steps, the model's scale is little more than a guess.
_STIFF = 6.0  # A direction with so many times the model's curvature says little about the others.
_SHARE = 1e-3  # A difference is taken over at most this share of the last step.
_DIGITS = 1e4  # It changes a variable by at least so many of its rounding errors.


@arrays
class Step:
    """A step from the model's point, and what the subproblem said of it."""

    z: jax.Array  # [N]
    multipliers: jax.Array  # [m + 2 N]
    stretch: jax.Array  # [] The factor on the objective's gradient in the subproblem.
    consistent: jax.Array  # [] The linearised constraints could be met.


@arrays
class QuadraticModel:
    point: jax.Array  # [N]
    values: jax.Array  # [m + 1] NaN where they are not known.
    jacobian: jax.Array  # [m + 1, N] Zero there.
    factor: jax.Array  # [N, N]
    age: jax.Array  # [] Steps since `factor` was reset; -1 until it is.
    beyond: jax.Array | None  # [N] A place past a jump along each axis, or NaN. See `jumps`.


def smooth(setup: Setup, trial: Trial) -> Trial:
    """`trial` without the largest violation, which only repeats one of the others."""
    place = setup.violation
    if place is None:
        return trial

    def without(array: jax.Array, axis: int) -> jax.Array:
        before, _, after = jnp.split(array, [place, place + 1], axis)
        return jnp.concatenate([before, after], axis)

    jacobian = None if trial.jacobian is None else without(trial.jacobian, 0)
    return Trial(point=trial.point, values=without(trial.values, -1), jacobian=jacobian)


def known(array: jax.Array, otherwise: jax.Array | float = 0) -> jax.Array:
    return jnp.where(jnp.isfinite(array), array, otherwise)


def faces(model: QuadraticModel) -> tuple[Any, Any]:
    """The bounds of a step: the cube's, or half the way past a jump."""
    if model.beyond is None:
        return 0, 1
    half = (model.point + model.beyond) / 2
    return jnp.where(half < model.point, half, 0), jnp.where(half > model.point, half, 1)


def levels(model: QuadraticModel, point: jax.Array, limits: jax.Array) -> jax.Array:
    """The values of the constraints and of the faces."""
    low, high = faces(model)
    return jnp.concatenate([limits, low - point, point - high])


def normals(model: QuadraticModel, slopes: jax.Array) -> jax.Array:
    """Their gradients by z, given the constraints'."""
    return jnp.concatenate([slopes, -model.factor, model.factor])


def stride(model: QuadraticModel, z: jax.Array) -> jax.Array:
    return (model.factor * z[None]).sum(1)


def learn(
    setup: Setup, model: QuadraticModel, jacobian: jax.Array, step: Step, reach: jax.Array
) -> QuadraticModel:
    """Take in the Jacobian after `step`, by the damped BFGS update in product form.

    A fresh model's first step is `reach` long.
    """
    weights = jnp.append(step.multipliers[: len(jacobian) - 1], 1)
    change = (weights[:, None] * (jacobian - model.jacobian)).sum(0)
    length = norm(step.z)
    s, y = step.z / length, (change[:, None] * model.factor).sum(0) / length
    # BFGS is slow to unlearn too much curvature, so all of it is scaled down first: Al-Baali,
    # "Global and superlinear convergence of a restricted class of self-scaling methods".
    bend = (s * y).sum()
    least: Any = 1
    if setup.wide:  # An overshoot costs a whole round, so a young model is scaled up as well.
        least = jnp.where((model.age < _YOUNG) & (bend < _STIFF), 0, 1)
    inflation = jnp.where(bend > 0, jnp.clip(1 / bend, least, _INFLATION), step.stretch)
    inflation = jnp.where(jnp.isfinite(model.values[-1]), inflation, 1)
    y, bend = inflation * y, inflation * bend
    y += jnp.where(bend < _DAMPING, (_DAMPING - bend) / (1 - bend), 0) * (s - y)
    bend = jnp.maximum(bend, _DAMPING)
    update = stride(model, s)[:, None] * (s * jax.lax.rsqrt(bend) - y / bend)[None]
    factor = jnp.sqrt(inflation) * (model.factor + jnp.where(step.consistent, update, 0))

    slope, fresh = norm(jacobian[-1]), (model.age < 0) | ~jnp.isfinite(factor).all()
    axes = np.diag(setup.space.levels == 0).astype(setup.dtype)
    first = axes * jnp.sqrt(reach / jnp.where(slope > 0, slope, 1))
    return replace(
        model,
        jacobian=jacobian,
        factor=jnp.where(fresh, first, factor),
        age=jnp.where(fresh, 0, model.age + 1),
    )


def by_z(model: QuadraticModel, jacobian: jax.Array) -> jax.Array:
    return matmul(jacobian, model.factor)


def rounding(setup: Setup, model: QuadraticModel) -> jax.Array:
    """How much each constraint can change when the point is rounded."""
    grain = jnp.finfo(setup.dtype).eps * (model.point + differences.coarseness(setup))
    return (abs(model.jacobian[:-1]) * grain[None]).sum(1)


def spacing(setup: Setup, model: QuadraticModel, step: Step, length: jax.Array) -> jax.Array:
    """The finite difference along each axis, after `step`, which was `length` long in the cube.

    The usual √eps is far too long where the answer is much smaller than the box. In terms of z,
    the errors of truncation and of rounding balance at √(eps |f|).
    """
    eps = jnp.finfo(setup.dtype).eps
    size = jnp.maximum(_SHARE * norm(step.z), jnp.sqrt(eps * abs(known(model.values[-1]))))
    sizes = jnp.where(model.age < 0, _SHARE * length, size * norm(model.factor))
    return jnp.clip(sizes, finest(setup, model.point), eps**0.5)


def finest(setup: Setup, point: jax.Array) -> jax.Array:
    eps, magnitude = jnp.finfo(setup.dtype).eps, differences.magnitude(setup, point)
    return jnp.clip(_DIGITS * eps * magnitude, 16 * eps, eps**0.5)
