"""Problems modelled on those of the GENOPT contest, whose own source code is not public."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

from ._classics import levy, rastrigin, rosenbrock, zakharov
from ._gkls import step_inside, with_minima
from ._problem import Data, Problem, check_choice, check_integer, cube, pytree

_GKLS_KINDS = {
    "gkls-nd": "non-differentiable",
    "gkls-cd": "differentiable",
    "gkls-td": "twice-differentiable",
}
# The minimum of each is global even without bounds, so no transformation brings in a lower point.
_CLASSICS = {
    "rosenbrock": rosenbrock,
    "zakharov": zakharov,
    "rastrigin": rastrigin,
    "rotated-rastrigin": rastrigin,
}
_COMPOSITE_PARTS = (rastrigin, rosenbrock, levy, zakharov)
_FAMILIES = (*_GKLS_KINDS, *_CLASSICS, "composite")


@pytree
class Transformed(Problem):
    """A sum of problems over consecutive blocks of the variables `matrix @ (x - minimizer)`."""

    parts: tuple[Problem, ...]
    matrix: Data  # (N, N), or (N,) for a diagonal one

    def _evaluate(self, x: jax.Array) -> jax.Array:
        step = x - self.minimizer
        if self.matrix.ndim == 1:
            step = self.matrix * step
        else:
            # Accelerators would otherwise round the factors far beyond the contest's tolerance.
            step = jnp.matmul(self.matrix, step, precision="highest")
        excess, start = jnp.zeros((), x.dtype), 0
        for part in self.parts:
            excess += part(part.minimizer + step[start : start + part.dimension]) - part.minimum
            start += part.dimension
        return self.minimum + excess


def genopt(family: str, dimension: int, seed: int) -> Transformed:
    """A problem with its minimiser in the inner 80 % of the box, and its value offset at random.

    Args:
        family: "gkls-nd", "gkls-cd", "gkls-td", "rosenbrock", "zakharov", "rastrigin",
            "rotated-rastrigin" or "composite".
        dimension: At least 2. The contest used 10 and 30.
        seed: Any non-negative integer.
    """
    check_choice("family", family, _FAMILIES)
    check_integer("dimension", dimension, 2)
    check_integer("seed", seed, 0)
    rng = np.random.default_rng([seed, dimension, _FAMILIES.index(family)])
    place = rng.uniform(-0.8, 0.8, dimension)
    offset = np.float64(rng.uniform(-1, 1))

    parts: tuple[Problem, ...]
    if family in _GKLS_KINDS:
        half_width = 1
        parts = (_gkls_around(place, _GKLS_KINDS[family], rng),)
        matrix = np.ones(dimension)
    elif family == "composite":
        half_width = 5
        blocks = np.array_split(place, min(len(_COMPOSITE_PARTS), dimension // 2))
        parts = tuple(make(len(b)) for make, b in zip(_COMPOSITE_PARTS, blocks, strict=False))
        matrix = scipy.stats.ortho_group.rvs(dimension, random_state=rng)
    else:
        half_width = 5
        parts = (_CLASSICS[family](dimension),)
        matrix = rng.permutation(np.geomspace(0.1, 10, dimension))
        if family != "rastrigin":
            matrix = matrix[:, None] * scipy.stats.ortho_group.rvs(dimension, random_state=rng)

    minimum = offset + sum(part.minimum for part in parts)
    bounds = cube(-half_width, half_width, dimension)
    return Transformed(bounds, half_width * place, minimum, parts, matrix)


def _gkls_around(minimizer: np.ndarray, kind: str, rng: np.random.Generator) -> Problem:
    """Unlike the standard generator, place the minimiser first and step to the vertex."""
    minima, distance, radius = 5, 2 / 3, 1 / 3
    blocks = (rng.random(len(minimizer) + minima) for _ in itertools.count())
    block = next(blocks)
    vertex = step_inside(minimizer, distance, block)
    return with_minima(vertex, minimizer, radius, minima, kind, block, blocks)
