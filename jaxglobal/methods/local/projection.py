"""The nearest step that respects the box and the linearised constraints."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.base.linalg import solve_positive


def project(
    step: jax.Array,
    low: jax.Array,
    high: jax.Array,
    normals: jax.Array,
    slack: jax.Array,
    used: jax.Array,
    tight: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The s in [low, high] nearest `step` with normals @ s <= slack, and the multipliers.

    Only the `used` rows count, and the `tight` ones hold with equality. Normals have length 1.
    This is Newton's method on the dual, with the box taken care of by clipping.
    """
    if not len(slack):
        return jnp.clip(step, low, high), slack
    damping = 16 * jnp.finfo(step.dtype).eps ** 0.75

    def moved(multipliers: jax.Array) -> jax.Array:
        return step - (multipliers[:, None] * normals).sum(0)

    def improve(_: int, multipliers: jax.Array) -> jax.Array:
        wanted = moved(multipliers)
        excess = (normals * jnp.clip(wanted, low, high)[None]).sum(1) - slack
        free = jnp.where(((wanted >= low) & (wanted <= high))[None], normals, 0)
        reach = (free * free).sum(1)
        active = used & (tight | (multipliers * reach + excess > 0))
        gram = (free[:, None] * free[None]).sum(-1)
        right = jnp.where(active, excess + (gram * multipliers[None]).sum(1), 0)
        # A row that the box blocks entirely moves by plain ascent until it is free again.
        extra = jnp.where(active & (reach > damping), damping, 1)
        right += jnp.where(active, extra * multipliers, 0)
        gram = jnp.where(active[:, None] & active[None], gram, 0)
        return solve_positive(gram + extra[None] * jnp.eye(len(slack), dtype=step.dtype), right)

    multipliers = lax.fori_loop(0, 6, improve, jnp.zeros_like(slack))
    return jnp.clip(moved(multipliers), low, high), multipliers
