"""GKLS functions: a paraboloid, replaced by polynomials with a minimum inside disjoint balls.

Gaviano, Kvasov, Lera and Sergeyev, "Algorithm 829: Software for generation of classes of test
functions with known local and global minima for global optimization".
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ._knuth import BLOCK, random_blocks
from ._problem import Data, Problem, check_choice, check_integer, cube, pytree, safe_sqrt

_KINDS = ("non-differentiable", "differentiable", "twice-differentiable")

# (distance, radius) by difficulty and dimension.
_STANDARD = {
    "simple": {2: (0.9, 0.2), 3: (0.66, 0.2), 4: (0.66, 0.2), 5: (0.66, 0.3)},
    "hard": {2: (0.9, 0.1), 3: (0.9, 0.2), 4: (0.9, 0.2), 5: (0.66, 0.2)},
}

# The published instances depend on this truncation.
_PI = 3.14159265


@pytree
class GKLS(Problem):
    """Entry 0 of each array is the paraboloid's vertex T, and entry 1 the global minimum."""

    centers: Data  # (minima, N), M
    radii: Data  # (minima,), ρ
    values: Data  # (minima,), f
    heights: Data  # (minima,), ‖T − M‖², stored to spare each evaluation a reduction
    curvature: Data  # (), δ: the twice differentiable kind has the Hessian δI at its minima
    kind: str = dataclasses.field(metadata={"static": True})

    def _evaluate(self, x: jax.Array) -> jax.Array:
        squares = jnp.sum((x[None] - self.centers) ** 2, axis=1)
        paraboloid = squares[0]

        # The balls are disjoint, so a masked sum picks the one that holds x, or gives zeros.
        balls = jnp.stack([squares, self.radii, self.values, self.heights])[:, 1:]
        inside = squares[1:] < self.radii[1:] ** 2
        square, radius, value, height = jnp.sum(jnp.where(inside[None], balls, 0), axis=1)
        in_a_ball = radius > 0

        # The paper's polynomials in t = r/ρ and s r = ⟨x − M, T − M⟩, which never divide by r.
        t = safe_sqrt(square) / jnp.where(in_a_ball, radius, 1)
        inner = (square + height - paraboloid) / 2
        depth = height - value
        if self.kind == "non-differentiable":
            rise = square - 2 * inner * t + depth * square / jnp.where(in_a_ball, radius, 1) ** 2
        elif self.kind == "differentiable":
            rise = square + inner * t * (2 * t - 4) + depth * t**2 * (3 - 2 * t)
        else:
            rise = (
                square * (1 + (1 - self.curvature / 2) * (t - 1) ** 3)
                + inner * t**2 * (-12 + t * (16 - 6 * t))
                + depth * t**3 * (10 + t * (6 * t - 15))
            )
        return jnp.where(in_a_ball, value + rise, paraboloid)


def gkls(
    dimension: int,
    number: int,
    *,
    kind: str = "differentiable",
    minima: int = 10,
    distance: float = 2 / 3,
    radius: float = 1 / 3,
) -> GKLS:
    """A GKLS function on [-1, 1]^N, whose global minimum is -1.

    Args:
        dimension: The number of variables, at least 2.
        number: Which function of the class, from 1 to 100.
        kind: "non-differentiable", "differentiable" or "twice-differentiable".
        minima: The number of local minima, counting the paraboloid's vertex.
        distance: From the vertex to the global minimiser, below 1.
        radius: Of the global minimiser's ball, at most half the distance.
    """
    check_integer("dimension", dimension, 2)
    check_integer("number", number, 1, 100)
    check_integer("minima", minima, 2)
    check_choice("kind", kind, _KINDS)
    if not 0 < distance < 1:
        raise ValueError(f"distance must lie strictly between 0 and 1, got {distance!r}")
    if not 0 < radius <= distance / 2:
        raise ValueError(f"radius must be positive and at most distance / 2, got {radius!r}")

    seed = int(number) - 1 + 100 * (int(minima) - 1) + 10**6 * int(dimension)
    blocks = random_blocks(seed, max(BLOCK, dimension + minima))
    vertex = 2 * next(blocks)[:dimension] - 1
    block = next(blocks)
    minimizer = step_inside(vertex, distance, block)
    return with_minima(vertex, minimizer, radius, minima, kind, block, blocks)


def gkls_standard(dimension: int, difficulty: str, number: int) -> GKLS:
    """Function `number` (1 to 100) of the "simple" or "hard" class in 2 to 5 dimensions.

    >>> problem = gkls_standard(2, "simple", 1)
    >>> float(problem(problem.minimizer))
    -1.0
    """
    check_integer("dimension", dimension, 2, 5)
    check_choice("difficulty", difficulty, _STANDARD)
    distance, radius = _STANDARD[difficulty][dimension]
    return gkls(dimension, number, distance=distance, radius=radius)


def step_inside(start: np.ndarray, distance: float, block: np.ndarray) -> np.ndarray:
    """Step in a random direction, reversed in each coordinate that would leave the box."""
    angles = 2 * _PI * block[: len(start) - 1]
    angles[0] /= 2
    step = distance * np.append(np.cos(angles), 1) * np.append(1, np.cumprod(np.sin(angles)))
    return np.where(np.abs(start + step) < 1, start + step, start - step)


def with_minima(
    vertex: np.ndarray,
    minimizer: np.ndarray,
    radius: float,
    minima: int,
    kind: str,
    block: np.ndarray,
    blocks: Iterator[np.ndarray],
) -> GKLS:
    """Draw the other minima. `block` is the latest block of random numbers, `blocks` the rest."""
    dimension = len(vertex)
    curvature = 10 * block[dimension - 1]
    accepted = [vertex, minimizer]
    while len(accepted) < minima:
        block = next(blocks)
        center = 2 * block[:dimension] - 1
        if np.linalg.norm(center - minimizer) >= 2 * radius:
            accepted.append(center)
    centers = np.array(accepted)

    radii = _radii(centers, radius)
    heights = np.sum((centers - vertex) ** 2, axis=1)
    rims = (np.sqrt(heights[2:]) - radii[2:]) ** 2
    weights = block[dimension : dimension + minima - 2]
    values = rims - np.minimum((1 + weights) * radii[2:], weights * (rims + 1))
    return GKLS(
        bounds=cube(-1, 1, dimension),
        minimizer=minimizer,
        minimum=np.float64(-1),
        centers=centers,
        radii=radii,
        values=np.append([0.0, -1.0], values),
        heights=heights,
        curvature=curvature,
        kind=kind,
    )


def _radii(centers: np.ndarray, global_radius: float) -> np.ndarray:
    """Grow disjoint balls around the centres, with the global minimiser's fixed."""
    gaps = np.array([np.linalg.norm(centers - center, axis=1) for center in centers])
    np.fill_diagonal(gaps, np.inf)
    radii = gaps.min(axis=1) / 2
    radii[1] = global_radius
    radii[2:] = np.minimum(radii[2:], gaps[1, 2:] - global_radius)
    others = [0, *range(2, len(centers))]
    for i in others:
        radii[i] = max(radii[i], np.min(gaps[i] - radii))
    radii[others] *= 0.99
    return radii
