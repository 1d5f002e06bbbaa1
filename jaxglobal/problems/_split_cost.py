"""Constrained problems whose costly part depends on two of the five variables.

After Barkalov and Gergel, "High performance computing for global optimization problems", section 6.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ._constrained import Constrained, constrained
from ._gkls import gkls_standard
from ._problem import Problem, as_point, cast, pytree
from ._seeded import grishagin


@pytree
class Coupled(Problem):
    """p(y) (f(y₁, y₂) + g(y₃, y₄, y₅)), where the factor p makes it non-separable."""

    first: Problem  # f
    second: Problem  # g

    def _evaluate(self, x: jax.Array) -> jax.Array:
        return self._combine(x, self.first(x[:2]))

    def _combine(self, x: jax.Array, first_value: jax.Array) -> jax.Array:
        # p is positive and peaks where f + g is most negative, so it does not move the minimiser.
        widths = self.bounds[:, 1] - self.bounds[:, 0]
        quadratic = 1 - jnp.mean(((x - self.minimizer) / widths) ** 2) / 2
        return quadratic * (first_value + self.second(x[2:]))


@pytree
class SplitCost(Constrained):
    """`problem(x)` equals `problem.cheap(x, problem.costly(x[:2]))`."""

    objective: Coupled

    def costly(self, u: ArrayLike) -> jax.Array:
        """The part that depends on the first two variables alone."""
        return self.objective.first(u)

    def cheap(self, x: ArrayLike, costly_value: ArrayLike) -> jax.Array:
        """The objective at x, given the costly part's value there."""
        x = as_point(x, self.dimension)
        problem = cast(self, x.dtype)
        return problem.objective._combine(
            x, jnp.asarray(costly_value, x.dtype)
        ) - problem._infeasible_bonus(x)


def split_cost(difficulty: str, number: int) -> SplitCost:
    """Problem `number` (1 to 100) of the "simple" or "hard" class.

    f is a Grishagin function and g a standard GKLS function. Two standard GKLS functions of all
    five variables make the constraints, which leave half of the box feasible.
    """
    second = gkls_standard(3, difficulty, number)
    first = grishagin(number)
    objective = Coupled(
        bounds=np.concatenate([first.bounds, second.bounds]),
        minimizer=np.concatenate([first.minimizer, second.minimizer]),
        minimum=first.minimum + second.minimum,
        first=first,
        second=second,
    )
    functions = [gkls_standard(5, difficulty, n) for n in (number, number % 100 + 1)]
    return SplitCost(**vars(constrained(objective, functions, fraction=0.5)))
