"""A descent's coordinates: those of the cube at its start, continued straight in the user's units.

Where there is no box, the cube is stretched, and would bend a quadratic out of all recognition.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.space.space import Space


def unit(space: Space, point: jax.Array) -> jax.Array | None:
    """The frame at a `point`: the derivative of the variables by it. None for a plain box."""
    if space.stretch is None:
        return None
    stretch, start, length = _axes(space)
    return stretch.slope(stretch.unscaled(start + point * length, jnp), jnp) * length


def step(space: Space, frame: Any, origin: jax.Array, end: jax.Array) -> jax.Array:
    """From one point to another."""
    if frame is None:
        return end - origin
    stretch, start, length = _axes(space)
    first, last = (stretch.unscaled(start + each * length, jnp) for each in (origin, end))
    return jnp.where(stretch.used, (last - first) / frame, end - origin)


def moved(space: Space, frame: Any, point: jax.Array, step: jax.Array) -> jax.Array:
    """The point at the end of a `step`, which may lie outside the cube."""
    if frame is None:
        return point + step
    stretch, start, length = _axes(space)
    here = stretch.unscaled(start + point * length, jnp)
    # As a difference, so that a step of zero leaves the point exactly as it is.
    change = stretch.scaled(here + step * frame, jnp) - stretch.scaled(here, jnp)
    return point + jnp.where(stretch.used, change / length, step)


def gradient(space: Space, frame: Any, point: jax.Array, by_point: jax.Array) -> jax.Array:
    return by_point if frame is None else by_point * (frame / unit(space, point))


def _axes(space: Space) -> tuple[Any, jax.Array, jax.Array]:
    start, end = space.free_edges()
    stretch = jax.tree.map(lambda a: a[np.array(space.free)], space.stretch)
    return stretch, start, jnp.where(end > start, end - start, 1)
