"""A Gaussian process: a rational quadratic kernel with a length for each axis, a quadratic
trend, and noise.

The equations are those of Rasmussen and Williams, "Gaussian Processes for Machine Learning",
chapters 2, 4 and 5.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.backend import staging
from jaxglobal.base import linalg
from jaxglobal.base.trees import arrays, indices

_EXACT = lax.Precision.HIGHEST
_STEPS = 2
_LOGIT_TREND, _LOG_NOISE = -2.0, -6.0  # The centres of their weak priors.


@arrays
class Pairs:
    """How k points relate to the n trials."""

    squares: jax.Array  # [N, k, n] The squared distance along each axis.
    quadratic: jax.Array  # [k, n] The kernel of a quadratic function.
    own: jax.Array  # [k] The same between each point and itself.


@arrays
class Surrogate:
    hyperparameters: jax.Array  # [N + 2] θ: log lengths, the quadratic's logit, and log noise.
    weights: jax.Array  # [n] K⁻¹ z
    variance: jax.Array  # []
    whitener: jax.Array  # [n, n] L⁻¹, where L Lᵀ = K covers the trials without a value too.


def prior_mode(dimension: int, dtype: jnp.dtype) -> jax.Array:
    return jnp.array([0.0] * dimension + [_LOGIT_TREND, _LOG_NOISE], dtype)


def fit(
    theta: jax.Array, pairs: Pairs, targets: jax.Array, known: jax.Array, held: jax.Array
) -> Surrogate:
    """Move the hyperparameters `theta` a few steps up the posterior of the `known` targets.

    Each fit goes on from the one before, so a few steps are enough. The trials that are `held` but
    not `known` lower the uncertainty around them and leave the mean alone.
    """
    dtype, count = targets.dtype, jnp.maximum(known.sum(dtype=targets.dtype), 1)
    squares = pairs.squares
    least_noise = jnp.log(jnp.asarray(max(500 * jnp.finfo(dtype).eps, 1e-10), dtype))
    used = jnp.where(held, indices(len(held)), 0).max()  # Alike for all outputs under `vmap`.

    def step(turn: jax.Array, carry: tuple[Surrogate, jax.Array]) -> tuple[Surrogate, jax.Array]:
        model, theta = carry
        # The last turn only adds the trials without a value; one loop compiles faster than two.
        last = turn == _STEPS
        theta, among = jnp.where(last, model.hyperparameters, theta), jnp.where(last, held, known)
        both, noise = among[:, None] & among[None], jnp.exp(theta[-1])
        kernel, slope, shift = _kernel(theta, pairs)
        diagonal = jnp.diag(jnp.where(among, jnp.where(known, noise, jnp.exp(least_noise)), 1))
        whitener = linalg.whitener(jnp.where(both, kernel, 0) + diagonal, used) * among[None]
        inverse = product(whitener.T, whitener)
        white = product(whitener, targets)
        weights = product(white, whitener)
        variance = jnp.maximum((white**2).sum() / count, 1e-6)
        excess = weights[:, None] * weights[None] / variance - inverse
        by_length = product(squares.reshape(len(squares), -1), (excess * slope).ravel())
        by_length *= jnp.exp(-2 * theta[:-2])
        # The prior draws the lengths towards each other, and less firmly towards 1.
        common = theta[:-2].mean()
        by_length = by_length / 2 - (theta[:-2] - common) - common / len(squares)
        by_noise = noise * jnp.trace(excess) / 2 - 0.02 * (theta[-1] - _LOG_NOISE)
        by_share = (excess * shift).sum() / 2 - 0.05 * (theta[-2] - _LOGIT_TREND)
        share = jnp.clip(theta[-2] + jnp.tanh(2 * by_share), -6, 14)
        lengths = jnp.clip(theta[:-2] + 0.25 * jnp.tanh(by_length / 2), -3, 3)
        noise = jnp.clip(theta[-1] + jnp.tanh(2 * by_noise), least_noise, 0)
        model = Surrogate(
            hyperparameters=theta,
            weights=jnp.where(last, model.weights, weights),
            variance=jnp.where(last, model.variance, variance),
            whitener=whitener,
        )
        moved = jnp.append(lengths, jnp.stack([share, noise]))
        return model, jnp.where(jnp.isfinite(moved), moved, theta)

    blank = Surrogate(hyperparameters=theta, weights=targets, variance=count, whitener=squares[0])
    return staging.fori_loop(jnp.int32(0), jnp.int32(_STEPS + 1), step, (blank, theta))[0]


def predict(model: Surrogate, pairs: Pairs) -> tuple[jax.Array, jax.Array]:
    """The mean and the standard deviation at k points."""
    share = jax.nn.sigmoid(model.hyperparameters[-2])
    kernel = _kernel(model.hyperparameters, pairs)[0]
    prior = 2 + share * (pairs.own - 1)
    left = prior - (product(kernel, model.whitener.T) ** 2).sum(1)
    left = jnp.maximum(left, jnp.finfo(left.dtype).eps)
    return product(kernel, model.weights), jnp.sqrt(model.variance * left)


def _kernel(theta: jax.Array, pairs: Pairs) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The kernel, -2 times its derivative by the scaled square, and its derivative by the logit."""
    share, rest = jax.nn.sigmoid(theta[-2]), jax.nn.sigmoid(-theta[-2])
    total = jnp.tensordot(jnp.exp(-2 * theta[:-2]), pairs.squares, 1, precision=_EXACT)
    decay = 1 / (1 + total / 4)
    kernel = 1 + rest * decay**2 + share * pairs.quadratic  # The 1 is for an unknown mean.
    return kernel, rest * decay**3, share * rest * (pairs.quadratic - decay**2)


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b in full precision, which the nearly singular kernel needs."""
    return jnp.matmul(a, b, precision=_EXACT)
