"""A fit's objective, the sum of squared residuals, and the extra values that its descents need.

Levenberg-Marquardt needs the residuals as well as their sum. They are stored in the constraints'
slots of a trial, so every loop passes them on. Those slots are called the *tail*. Its values are
never positive, so they never make a trial infeasible. The log does not keep them.

With derivatives, the tail has one placeholder value for each parameter. Its Jacobian is the
triangular factor R of the residuals' Jacobian, so the search's arrays do not grow with the data.
Without derivatives, the tail is min(r, 0) followed by min(-r, 0), for the residuals r.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import checks
from jaxglobal.base.trees import is_traced, options, static
from jaxglobal.store.markers import markers_to_nan


@options
class Flat:
    """The user's residuals as one vector."""

    function: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        return flatten(self.function(x, *args))


@options
class SumOfSquares:
    residuals: Callable[..., Any]
    name: str = static()

    @property
    def __name__(self) -> str:
        return self.name  # For a journal.

    def __call__(self, x: Any, *args: Any) -> Any:
        return _sum_of_squares(self.residuals(x, *args))


@options
class Halves:
    """The tail without derivatives: min(r, 0) and min(-r, 0), from which r can be recovered."""

    residuals: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        vector = self.residuals(x, *args)
        xp = jnp if is_traced(vector) else np
        return xp.minimum(xp.concatenate([vector, -vector]), 0)


def with_blank_tail(residuals: jax.Array, length: int) -> list[jax.Array]:
    """A trial's values in a fit with derivatives: placeholders, and then the sum of squares."""
    return [jnp.full(length, -1, residuals.dtype), _sum_of_squares(residuals)[None]]


def _sum_of_squares(vector: Any) -> Any:
    with np.errstate(over="ignore"):
        total = (vector * vector).sum()
    # A huge residual marks a failure. In float32 its square overflows, which fails the trial.
    if total.dtype == np.float64 and (is_traced(total) or 1e39 < total < np.inf):
        largest = abs(jax.lax.stop_gradient(vector) if is_traced(total) else vector).max()
        total += markers_to_nan(largest) - largest
    return total


def parameter_count(x: Any) -> int:
    """The length of a tail with derivatives."""
    return sum(leaf.size for leaf in jax.tree.leaves(x) if leaf.dtype.kind == "f")


def flatten(returned: Any) -> Any:
    xp = jnp if is_traced(returned) else np
    leaves = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(checks.unmasked(returned))]
    if not sum(map(len, leaves)) or not all(
        jnp.issubdtype(leaf.dtype, jnp.floating) or jnp.issubdtype(leaf.dtype, jnp.integer)
        for leaf in leaves
    ):
        raise TypeError(
            "residuals must return real numbers, as an array or a pytree; give complex ones as "
            f"(r.real, r.imag). Got {returned!r}"
        )
    return xp.concatenate(leaves).astype(float)
