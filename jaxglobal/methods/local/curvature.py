"""What a descent remembers of the objective's curvature, and the direction that follows.

The updates are BFGS's: Nocedal and Wright, "Numerical Optimization", (6.17) and algorithm 7.4.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.backend import staging
from jaxglobal.base.linalg import dot
from jaxglobal.engine.method import Setup

# With few variables the full matrix copes with bad conditioning best, if it is never rescaled.
# With many, rescaling at every step is what makes the limited memory work.
# The full matrix takes fewer gradients and more misses, so differences use it for as long as its
# products fit in one CPU kernel.
_FEW, _MANY = 12, 63
_PAIRS = 24
_INFLATION = 10.0  # The most by which one step scales the matrix up.


class Dense:
    """The inverse Hessian itself."""

    def init(self, point: jax.Array) -> jax.Array:
        return jnp.eye(len(point), dtype=point.dtype)

    def update(
        self, inverse: Any, gradient: jax.Array, point: jax.Array, s: jax.Array, y: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The direction at `point`, after a step `s` that changed the gradient by `y`."""
        bend, mapped = dot(s, y), dot(inverse, y[None])
        u = jnp.where(bend > 0, s / bend, 0)
        half = u[:, None] * ((bend + dot(y, mapped)) / 2 * u - mapped)[None]
        inverse += half + half.T
        return -dot(inverse, gradient[None]), inverse


class Scaled(Dense):
    """The same, scaled to its first pair, and scaled up when a later one shows less curvature.

    Its first steps stay in their basin, which matters where many short descents run side by side.
    The rule is that of Al-Baali, "Global and superlinear convergence of a restricted class of
    self-scaling methods". A matrix that has yet to be scaled is stored with the opposite sign.
    """

    def init(self, point: jax.Array) -> jax.Array:
        return -super().init(point)

    def update(
        self, inverse: Any, gradient: jax.Array, point: jax.Array, s: jax.Array, y: jax.Array
    ) -> tuple[jax.Array, Any]:
        bend, unscaled = dot(s, y), inverse[0, 0] < 0
        ratio = bend / dot(y, dot(inverse, y[None]))
        ratio = jnp.where(unscaled, ratio, jnp.clip(ratio, 1, _INFLATION))
        direction, inverse = super().update(
            inverse * jnp.where(bend > 0, ratio, 1), gradient, point, s, y
        )
        return jnp.where(unscaled & ~(bend > 0), -direction, direction), inverse


def forget(model: Any, known: Any, point: jax.Array, wholly: jax.Array) -> Any:
    """What a descent starts over with. Neighbouring minima often share the shape of their bowls."""
    if not isinstance(model, Scaled):
        return model.init(point)
    shape = known / -known[0, 0]
    return jnp.where(wholly | ~jnp.isfinite(shape[-1, -1]), model.init(point), shape)


class Limited:
    """The latest pairs (s, y), newest first, each scaled so that s·y = 1."""

    def init(self, point: jax.Array) -> jax.Array:
        return jnp.zeros((_PAIRS, 2, len(point)), point.dtype)

    def update(
        self, pairs: Any, gradient: jax.Array, point: jax.Array, s: jax.Array, y: jax.Array
    ) -> tuple[jax.Array, Any]:
        bend = (s * y).sum()
        pair = jnp.where(bend > 0, jnp.stack([s, y]) * lax.rsqrt(bend), 0)
        pairs = jnp.concatenate([pair[None], pairs[:-1]])

        def strip(rest: jax.Array, pair: jax.Array) -> tuple[jax.Array, jax.Array]:
            share = (pair[0] * rest).sum()
            return rest - share * pair[1], share

        def restore(rest: jax.Array, each: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            pair, share = each
            return rest + (share - (pair[1] * rest).sum()) * pair[0], None

        rest, shares = staging.scan(strip, -gradient, pairs)
        rest *= jnp.where(bend > 0, bend / (y * y).sum(), 1)
        return staging.scan(restore, rest, (pairs, shares), reverse=True)[0], pairs


@dataclasses.dataclass(frozen=True)
class OptaxDirection:
    """A user's optax transformation."""

    transformation: Any

    def init(self, point: jax.Array) -> Any:
        return self.transformation.init(point)

    def update(
        self, state: Any, gradient: jax.Array, point: jax.Array, s: jax.Array, y: jax.Array
    ) -> tuple[jax.Array, Any]:
        direction, new = self.transformation.update(gradient, state, point)
        direction = direction.astype(point.dtype)
        # Transformations differ in whether they return the step or its negative.
        direction *= -jnp.sign((direction * gradient).sum())
        return direction, jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, state)


def choose(setup: Setup, transformation: Any) -> Dense | Limited | OptaxDirection:
    if transformation is not None:
        return OptaxDirection(transformation)
    if setup.wide and setup.dimension <= _MANY:
        return Scaled()
    return Dense() if setup.dimension <= (_FEW if setup.gradients else _MANY) else Limited()
