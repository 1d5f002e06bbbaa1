"""Constrained problems with a known answer.

The generator is Gergel's, as described by Barkalov and Gergel, "High performance computing for
global optimization problems", section 6.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.typing import ArrayLike

from ._problem import Data, Problem, as_point, cast, pytree, sample

_SAMPLES = 2**14


@pytree
class Constraint:
    """How far a test function, moved and stretched over the objective's box, exceeds a level."""

    function: Problem
    anchor: Data  # (N,), the point to which the function's minimiser is moved
    scale: Data  # (N,)
    level: Data  # ()

    def __call__(self, x: ArrayLike) -> jax.Array:
        x = as_point(x, self.function.dimension)
        g = cast(self, x.dtype)
        return g.function(g.function.minimizer + g.scale * (x - g.anchor)) - g.level


@pytree
class Constrained(Problem):
    objective: Problem
    inequalities: tuple[Constraint, ...]
    weight: Data  # (), β

    @property
    def constraints(self) -> tuple[Callable[[ArrayLike], jax.Array], ...]:
        return self.inequalities

    def _evaluate(self, x: jax.Array) -> jax.Array:
        return self.objective(x) - self._infeasible_bonus(x)

    def _infeasible_bonus(self, x: jax.Array) -> jax.Array:
        """β Σ max(0, g)³, which is subtracted to lower the infeasible points. It is 0 elsewhere."""
        return self.weight * sum(jnp.maximum(g(x), 0) ** 3 for g in self.inequalities)


def constrained(
    objective: Problem, constraints: Iterable[Problem], *, fraction: float
) -> Constrained:
    """Constrain a problem so that its minimiser stays the answer, but lower points lie outside.

    Args:
        objective: An unconstrained problem with a known minimiser.
        constraints: Problems of the same dimension, whose sublevel sets become the constraints.
        fraction: The share of the box that is feasible, estimated on 16384 Sobol points.
    """
    functions = tuple(constraints)
    _check(objective, functions, fraction)
    lower, upper = objective.bounds.T
    unit = scipy.stats.qmc.Sobol(objective.dimension, rng=0).random(_SAMPLES)
    points = lower + (upper - lower) * unit

    # Heights are measured from each function's minimum, so the answer is feasible at any level > 0.
    scales = [np.ptp(f.bounds, axis=1) / (upper - lower) for f in functions]
    heights = np.array(
        [
            sample(f, f.minimizer + scale * (points - objective.minimizer)) - f.minimum
            for f, scale in zip(functions, scales, strict=True)
        ]
    )
    level = np.quantile(heights.max(axis=0), fraction)
    if level <= 0:
        raise ValueError(
            f"a fraction of {fraction} would cut off the minimiser, as the constraint functions "
            "fall below their minima outside their own boxes; raise it or choose other functions"
        )
    violations = np.sum(np.maximum(heights - level, 0) ** 3, axis=0)
    infeasible = violations > 0
    if not infeasible.any():
        raise ValueError(f"a fraction of {fraction} leaves no sampled point infeasible; lower it")

    # The least weight that puts a sampled point clearly below the constrained minimum.
    excess = sample(objective, points) - objective.minimum
    weight = np.min((excess + 0.1 * excess.mean())[infeasible] / violations[infeasible])
    inequalities = tuple(
        Constraint(f, objective.minimizer, scale, f.minimum + level)
        for f, scale in zip(functions, scales, strict=True)
    )
    return Constrained(
        objective.bounds, objective.minimizer, objective.minimum, objective, inequalities, weight
    )


def _check(objective: Problem, functions: tuple[Problem, ...], fraction: float) -> None:
    if not 0 < fraction < 1:
        raise ValueError(f"fraction must lie strictly between 0 and 1, got {fraction!r}")
    if not functions:
        raise ValueError("constraints must hold at least one problem")
    for problem in (objective, *functions):
        if not isinstance(problem, Problem) or problem.bounds.ndim != 2 or problem.constraints:
            raise ValueError("objective and constraints must be single, unconstrained problems")
        if not np.isfinite(problem.minimizer).all():
            raise ValueError("objective and constraints must have known minimisers")
        if problem.dimension != objective.dimension:
            raise ValueError(
                f"a constraint has dimension {problem.dimension}, "
                f"but the objective has {objective.dimension}"
            )
