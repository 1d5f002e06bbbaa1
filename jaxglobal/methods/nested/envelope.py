"""An inner search's answer as a function of the outer variables."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import staging
from jaxglobal.base.trees import indices
from jaxglobal.store.outcome import Trial

_ACTIVE = 1e-3  # A constraint binds within this distance of its boundary, in the unit cube.


def outer_values(values: jax.Array, theirs: jax.Array) -> jax.Array:
    """`values`, [P, m + 1], with a constant for each constraint that the inner variables keep.

    They leave it at its boundary or anywhere inside, so its differences would be noise.
    """
    limits = values[:, :-1]
    return jnp.column_stack([jnp.where(theirs & (limits <= 0), -1, limits), values[:, -1]])


def outer_jacobian(best: Trial, outer: np.ndarray, inner: np.ndarray) -> jax.Array:
    """The envelope theorem: the inner variables move only to stay on the binding constraints.

    A constraint that they can move is theirs to keep, so the outer level sees it as flat.
    """
    assert best.jacobian is not None
    movable = (best.point[inner] > 0) & (best.point[inner] < 1)

    def eliminate(jacobian: jax.Array, number: jax.Array) -> tuple[jax.Array, None]:
        normal, value = jacobian[number], best.values[number]
        along = jnp.where(movable, normal[inner], 0)
        length = jnp.sqrt(jnp.sum(along**2))
        theirs = (value <= 0) & (length > _ACTIVE * jnp.sqrt(jnp.sum(normal**2)))
        multipliers = (jacobian[:, inner] * (along / length)[None]).sum(1) / length
        reduced = jacobian - multipliers[:, None] * normal[None]
        jacobian = jnp.where(theirs & (-value <= _ACTIVE * length), reduced, jacobian)
        return jnp.where(theirs & (indices(len(jacobian)) == number)[:, None], 0, jacobian), None

    jacobian = best.jacobian
    if len(jacobian) > 1:
        jacobian, _ = staging.scan(eliminate, jacobian, indices(len(jacobian) - 1))
    return jacobian[:, outer]
