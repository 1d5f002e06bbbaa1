"""What a descent remembers of the objective's curvature, and the direction that follows.

The updates are BFGS's: Nocedal and Wright, "Numerical Optimization", (6.17) and algorithm 7.4.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.backend import materialised, staging
from jaxglobal.base.linalg import dot
from jaxglobal.base.trees import arrays, select
from jaxglobal.engine.method import Setup

# The full matrix copes with bad conditioning best. With many variables and cheap gradients the
# limited memory does, since it forgets. Differences use the full matrix for as long as its products
# fit in one CPU kernel.
_FEW, _MANY = 12, 63
_PAIRS = 24
_GENEROUS = 1.5  # The guess is so many times the inverse of the least curvature.
_INFLATION = 10.0  # The most by which one step scales the matrix up.


def _updated(matrix: jax.Array, s: jax.Array, y: jax.Array, with_pair: bool = True) -> jax.Array:
    """(I - u yᵀ) `matrix` (I - y uᵀ) + u sᵀ, where u = s / s·y. The last term is the pair's."""
    bend, mapped = dot(s, y), dot(matrix, y[None])
    u = jnp.where(bend > 0, s / bend, 0)
    half = u[:, None] * ((with_pair * bend + dot(y, mapped)) / 2 * u - mapped)[None]
    return matrix + half + half.T


@arrays
class SplitInverse:
    learnt: jax.Array  # [N, N]
    rest: jax.Array  # [N, N] What the updates have left of the identity.
    guess: jax.Array  # [] Its factor; 0 until a step has shown any curvature.

    @property
    def inverse(self) -> jax.Array:
        return self.learnt + jnp.where(self.guess > 0, self.guess, 1) * self.rest


class Dense:
    """The inverse Hessian in two parts: what the steps have shown, and a guess for the rest.

    BFGS corrects a guess that is too large in a step or two, and one that is too small only slowly.
    So the guess follows the least curvature seen so far. On an ill-conditioned bowl in 20 variables
    that takes a fifth of the steps that a fixed guess does.
    """

    def init(self, point: jax.Array) -> Any:
        rest = jnp.eye(len(point), dtype=point.dtype)
        return SplitInverse(
            learnt=jnp.zeros_like(rest), rest=rest, guess=jnp.zeros((), point.dtype)
        )

    def update(
        self, state: Any, gradient: jax.Array, point: jax.Array, s: jax.Array, y: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The direction at `point`, after a step `s` that changed the gradient by `y`."""
        bend = dot(s, y)
        parts = SplitInverse(
            learnt=_updated(state.learnt, s, y),
            rest=_updated(state.rest, s, y, with_pair=False),
            guess=jnp.maximum(state.guess, jnp.where(bend > 0, _GENEROUS * dot(s, s) / bend, 0)),
        )
        return -dot(parts.inverse, gradient[None]), parts


class Scaled:
    """One matrix, scaled to its first pair, and scaled up when a later one shows less curvature.

    Its first steps stay in their basin, which matters where many short descents run side by side.
    The rule is that of Al-Baali, "Global and superlinear convergence of a restricted class of
    self-scaling methods". A matrix that has yet to be scaled is stored with the opposite sign.
    """

    def init(self, point: jax.Array) -> jax.Array:
        return jnp.asarray(-np.eye(len(point), dtype=point.dtype))

    def update(
        self, inverse: Any, gradient: jax.Array, point: jax.Array, s: jax.Array, y: jax.Array
    ) -> tuple[jax.Array, Any]:
        bend, unscaled = dot(s, y), inverse[0, 0] < 0
        ratio = bend / dot(y, dot(inverse, y[None]))
        ratio = jnp.where(unscaled, ratio, jnp.clip(ratio, 1, _INFLATION))
        inverse = materialised(_updated(inverse * jnp.where(bend > 0, ratio, 1), s, y))
        direction = -dot(inverse, gradient[None])
        return jnp.where(unscaled & ~(bend > 0), -direction, direction), inverse


def matrix(known: Any, point: jax.Array) -> jax.Array | None:
    """The inverse Hessian at a `point`, up to a factor of either sign, if it is `known` as such."""
    if isinstance(known, SplitInverse):
        return known.inverse
    square = (*point.shape, point.shape[-1])
    return known if isinstance(known, jax.Array) and known.shape == square else None


def carried(model: Any, known: Any, point: jax.Array, keep: jax.Array, afresh: jax.Array) -> Any:
    """What is `known`, if a descent may `keep` it, or else what it starts over with.

    Neighbouring minima often share the shape of their bowls, so `Scaled` forgets only the scale,
    unless it starts `afresh`.
    """
    if not isinstance(model, Scaled):
        return select(keep, known, model.init(point))
    factor = jnp.where(keep, 1, -1 / known[0, 0])
    lost = ~keep & (afresh | ~jnp.isfinite(known[-1, -1] * factor))
    return materialised(jnp.where(lost, model.init(point), known * factor))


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


def choose(setup: Setup, transformation: Any) -> Dense | Scaled | Limited | OptaxDirection:
    if transformation is not None:
        return OptaxDirection(transformation)
    if setup.wide and setup.dimension <= _MANY:
        return Scaled()
    return Dense() if setup.dimension <= (_FEW if setup.gradients else _MANY) else Limited()
