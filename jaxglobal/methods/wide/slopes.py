"""A lane's trial with its Jacobian, which comes from differences if there are no gradients.

They are one-sided, and made in the same round as the trial. In a narrow valley their bias would
stop a descent far from the minimum. So one more point, on the other side of one axis after
another, keeps track of the second derivatives that cause it.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base.linalg import orthogonalise
from jaxglobal.base.trees import indices, repeat, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local import differences
from jaxglobal.methods.local.sqp.model import known
from jaxglobal.methods.local.stage import Round
from jaxglobal.store.outcome import Trial

# Longer than is usual, since the bias is taken off. In float64 it also suits a float32 function.
_STEP = {"float32": 1e-4, "float64": 1e-6}


def width(setup: Setup) -> int:
    """The slots of a lane."""
    return 1 if setup.gradients else 1 + len(differences.real_axes(setup)) + _corrects(setup)


def no_bends(setup: Setup) -> jax.Array | None:
    return jnp.zeros((setup.outputs, setup.dimension), setup.dtype) if _corrects(setup) else None


def points(setup: Setup, descent: Round, number: jax.Array) -> jax.Array:
    """[width, N] What a lane tries in the round with this `number`."""
    if setup.gradients:
        return descent.points
    forwards: Any = jnp.bool_(True)
    if setup.constraints and not setup.feasibility.fit:
        # Beyond a boundary the later functions give nothing, so step away from the nearest ones.
        pressure = descent.best.jacobian[:-1] / abs(descent.best.values[:-1, None])
        forwards = ~(jnp.nansum(pressure, 0) > 0)
    point, size = descent.points[0], jnp.asarray(_STEP[setup.dtype.name], setup.dtype)
    parts = [descent.points, differences.stencil(setup, point, size, forwards)]
    if _corrects(setup):
        others = differences.stencil(setup, point, size, ~forwards)
        parts.append(take(others, number[None] % len(others)))
    return jnp.concatenate(parts)


def read(
    setup: Setup, trials: Trial, bends: jax.Array | None, number: jax.Array
) -> tuple[Trial, jax.Array | None]:
    """The trials at a lane's `points` as one that its descent can take, and the new `bends`."""
    trial, axes = _rows(trials, 0), differences.real_axes(setup)
    jacobian: Any = trial.jacobian
    if not setup.gradients:
        jacobian, steps = differences.one_sided(
            setup, trial, _rows(trials, slice(1, 1 + len(axes)))
        )
    if bends is not None:
        other, back = differences.one_sided(setup, trial, repeat(_rows(trials, -1), len(axes)))
        along = indices(setup.dimension) == take(jnp.asarray(axes, jnp.int32), number % len(axes))
        bends = jnp.where(
            along[None], known((jacobian - other) / (steps - back)[None], bends), bends
        )
        jacobian -= bends * steps[None]
    if not setup.feasibility.fit:
        return replace(trial, jacobian=jacobian), bends
    if not setup.gradients:  # The tail holds the residuals' two halves, and not their triangle.
        vector, slopes = (jnp.subtract(*jnp.split(a[:-1], 2)) for a in (trial.values, jacobian))
        slopes = known(slopes).T
        gradient = 2 * (slopes * vector[None]).sum(1)
        jacobian = jnp.concatenate([orthogonalise(slopes)[1], gradient[None]])
    return Trial(point=trial.point, values=trial.values[-1:], jacobian=jacobian), bends


def _corrects(setup: Setup) -> bool:
    """A fit's descents use slopes of the residuals, whose bias does little harm."""
    return not setup.gradients and not setup.feasibility.fit


def _rows(trials: Trial, place: int | slice) -> Trial:
    return jax.tree.map(lambda a: a[place], trials)
