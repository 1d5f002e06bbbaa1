"""Equalities and unordered constraints, rewritten as the plain inequalities that methods see.

An equality h = 0 becomes h - tolerance <= 0 and -h - tolerance <= 0. A constraint is *soft* if the
later functions are still called where it is violated. The largest violation among the soft ones is
put in front of them, as one more constraint. So the index rule ranks trials by that violation, and
a local method still sees each smooth function by itself.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxglobal.base.trees import is_traced, options, static
from jaxglobal.store import tolerances


@options
class Feasibility:
    """The roles of the constraint functions: guards, soft inequalities, then equalities.

    Any further functions are not rewritten, so the default changes nothing.
    """

    guards: int = static(default=0)  # Where one is violated, no later function is called.
    soft: int = static(default=0)
    equalities: int = static(default=0)
    tolerance: Any = None  # [] or [equalities' values] The largest |h| of a feasible point.
    widths: tuple[int, ...] = static(default=())  # The length of each function's value.
    fit: bool = static(default=False)  # A fit stores its residuals in the constraints' slots.

    def settle(self, widths: tuple[int, ...], dtype: DTypeLike) -> "Feasibility":
        """With the lengths and the precision known."""
        if not self.soft + self.equalities:
            return Feasibility(widths=widths, fit=self.fit)
        tolerance = tolerances.default(dtype) if self.tolerance is None else self.tolerance
        xp = jnp if is_traced(tolerance) else np
        return replace(self, widths=widths, tolerance=xp.asarray(tolerance, dtype))

    @property
    def wants_samples(self) -> bool:
        """Whether the tolerance is still to be chosen, by `scaled`."""
        return self.equalities > 0 and self.tolerance is None

    def scaled(self, levels: Any) -> "Feasibility":
        """With a tolerance for each equality, from its values at some points."""
        return replace(self, tolerance=tolerances.from_samples(levels))

    @property
    def half_widths(self) -> jax.Array:
        """The tolerance for each of the equalities' values."""
        return jnp.broadcast_to(self.tolerance, (len(self.equality_places),))

    @property
    def violation(self) -> int | None:
        """The place of the largest violation among the rewritten values, if it is there."""
        first, _, last = self._edges
        return first if last > first else None

    @property
    def bands(self) -> int:
        """How many of the rewritten values come from equalities: two for each."""
        return 2 * len(self.equality_places)

    @property
    def equality_places(self) -> range:
        """Where the equalities are among the values that the functions give."""
        return range(*self._edges[1:])

    @property
    def rewritten_widths(self) -> tuple[int, ...]:
        """How many rewritten values each function has, for options that are given per function."""
        widths, start = list(self.widths), self.guards + self.soft
        for number in range(start, start + self.equalities):
            widths[number] *= 2
        if self.violation is not None:
            widths[self.guards] += 1
        return tuple(widths)

    def rewrite(
        self, values: jax.Array, jacobians: jax.Array | None = None
    ) -> tuple[jax.Array, jax.Array | None]:
        """`values`, [k, m + 1], and their `jacobians`, [k, m + 1, N], as methods see them."""
        if self.violation is None:
            return values, jacobians
        first, middle, last = self._edges

        def soft(rows: jax.Array, tolerance: Any) -> jax.Array:
            sides = rows[:, middle:last] - tolerance, -rows[:, middle:last] - tolerance
            return jnp.concatenate([rows[:, first:middle], *sides], 1)

        def joined(rows: jax.Array, largest: jax.Array, soft: jax.Array) -> jax.Array:
            return jnp.concatenate([rows[:, :first], largest, soft, rows[:, last:]], 1)

        levels = soft(values, self.half_widths[None])
        known = jnp.where(jnp.isnan(levels), -jnp.inf, levels)
        values = joined(values, known.max(1, keepdims=True), levels)
        if jacobians is None:
            return values, None
        slopes, worst = soft(jacobians, 0), jax.lax.argmax(known, 1, jnp.int32)
        steepest = jax.vmap(lambda rows, row: jax.lax.dynamic_slice_in_dim(rows, row, 1))
        return values, joined(jacobians, steepest(slopes, worst), slopes)

    def logged(self, values: Any) -> Any:
        """Those of `values`, [..., m + 1], that the log keeps."""
        return values[..., -1:] if self.fit else values

    def largest_violation(self, values: jax.Array) -> jax.Array:
        """Of one trial's `values`, as the functions gave them. For an equality it is |h|."""
        limits = values[:-1]
        if self.bands:
            equal = np.isin(np.arange(len(limits)), self.equality_places)
            limits = jnp.where(equal, jnp.abs(limits), limits)
        return jnp.where(limits > 0, limits, 0).max(initial=0)

    @property
    def _edges(self) -> list[int]:
        """Where the values of the guards, the soft inequalities and the equalities end."""
        counts = np.cumsum([self.guards, self.soft, self.equalities])
        return [sum(self.widths[:count]) for count in counts]


PLAIN = Feasibility()
