"""NumPy twins of test problems, so that peers do not pay for a JAX dispatch on every trial."""

import math
from collections.abc import Callable

import numpy as np

from jaxglobal.problems._gkls import GKLS


def numpy_gkls(problem: GKLS) -> Callable[[np.ndarray], float]:
    """The same function: NumPy for the distances, then plain floats, which are faster."""
    centers = np.asarray(problem.centers, np.float64)
    radii, values, heights = (
        problem.radii.tolist(),
        problem.values.tolist(),
        problem.heights.tolist(),
    )
    limits = [(i, radius**2) for i, radius in enumerate(radii) if i > 0]
    ones = np.ones(problem.dimension)
    kind, k = problem.kind, 1 - float(problem.curvature) / 2

    def fun(x: np.ndarray) -> float:
        steps = centers - x
        squares = (steps * steps).dot(ones).tolist()
        for i, limit in limits:
            if squares[i] < limit:
                break
        else:
            return squares[0]
        square, depth = squares[i], heights[i] - values[i]
        t = math.sqrt(square) / radii[i]
        inner = (square + heights[i] - squares[0]) / 2
        if kind == "non-differentiable":
            return values[i] + square - 2 * inner * t + depth * t * t
        if kind == "differentiable":
            return values[i] + square + inner * t * (2 * t - 4) + depth * t * t * (3 - 2 * t)
        return (
            values[i]
            + square * (1 + k * (t - 1) ** 3)
            + inner * t * t * (-12 + t * (16 - 6 * t))
            + depth * t**3 * (10 + t * (6 * t - 15))
        )

    return fun
