"""The Grishagin, Hill and Shekel families. The instances are our own, not the published ones."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.optimize

from ._problem import Data, P, Problem, check_integer, cube, pytree, safe_sqrt, sample


@pytree
class Grishagin(Problem):
    coefficients: Data  # (4, 7, 7): A, B, C and D

    def _evaluate(self, x: jax.Array) -> jax.Array:
        angles = jnp.outer(x, jnp.pi * jnp.arange(1, 8, dtype=x.dtype))
        sines, cosines = jnp.outer(*jnp.sin(angles)), jnp.outer(*jnp.cos(angles))
        a, b, c, d = self.coefficients
        first, second = jnp.sum(a * sines + b * cosines), jnp.sum(c * sines - d * cosines)
        return -safe_sqrt(first**2 + second**2)


@pytree
class Hill(Problem):
    coefficients: Data  # (2, 14): of the sines and of the cosines

    def _evaluate(self, x: jax.Array) -> jax.Array:
        angles = 2 * jnp.pi * jnp.arange(14, dtype=x.dtype) * x[0]
        a, b = self.coefficients
        return jnp.sum(a * jnp.sin(angles) + b * jnp.cos(angles))


@pytree
class Shekel(Problem):
    steepness: Data  # (10,), k
    centers: Data  # (10,), a
    floors: Data  # (10,), c

    def _evaluate(self, x: jax.Array) -> jax.Array:
        return -jnp.sum(1 / (self.steepness * (x[0] - self.centers) ** 2 + self.floors))


def grishagin(seed: int) -> Grishagin:
    """Minus the length of a random trigonometric vector field on [0, 1]²."""
    coefficients = _generator(seed).uniform(-1, 1, (4, 7, 7))
    return _solved(Grishagin(cube(0, 1, 2), np.nan, np.nan, coefficients), resolution=129)


def hill(seed: int) -> Hill:
    """A random trigonometric polynomial of degree 13 on [0, 1]."""
    coefficients = _generator(seed).uniform(-1, 1, (2, 14))
    return _solved(Hill(cube(0, 1, 1), np.nan, np.nan, coefficients), resolution=4097)


def shekel(seed: int) -> Shekel:
    """Ten random wells on [0, 10]."""
    rng = _generator(seed)
    wells = rng.uniform(5, 25, 10), rng.uniform(0, 10, 10), rng.uniform(1, 1.2, 10)
    return _solved(Shekel(cube(0, 10, 1), np.nan, np.nan, *wells), resolution=4097)


def _generator(seed: int) -> np.random.Generator:
    check_integer("seed", seed, 0)
    return np.random.default_rng(seed)


@jax.jit
def _value_and_gradient(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(problem)(x)


def _solved(problem: P, resolution: int) -> P:
    """Fill in the answer by polishing every minimum of a grid that comes close to the best."""
    axes = [np.linspace(lower, upper, resolution) for lower, upper in problem.bounds]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    values = sample(problem, grid.reshape(-1, problem.dimension)).reshape(grid.shape[:-1])
    lowest_nearby = values == scipy.ndimage.minimum_filter(values, size=3)
    # The grids are fine enough to miss the bottom of a well by under 1 % of the range.
    promising = values <= values.min() + 0.03 * np.ptp(values)
    with jax.enable_x64(True):
        polished = [
            scipy.optimize.minimize(
                lambda x: jax.device_get(_value_and_gradient(problem, x)),
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=problem.bounds,
                options={"ftol": 0, "gtol": 1e-8},
            )
            for start in grid[lowest_nearby & promising]
        ]
    best = min(polished, key=lambda result: result.fun)
    return dataclasses.replace(problem, minimizer=best.x, minimum=np.float64(best.fun))
