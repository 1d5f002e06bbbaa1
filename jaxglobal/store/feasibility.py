"""Equalities and unordered constraints, rewritten as the plain inequalities that methods see.

An equality becomes the two sides of its band. A function that ends no trial is *soft*, and the
largest violation among the soft ones is put in front of them as one more constraint. So the index
rule ranks trials by that violation, and a descent still finds every smooth function behind it.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxglobal.base.trees import is_traced, options, static

_TOLERANCE = {"float64": 1e-6, "float32": 1e-4}  # Well above the rounding of a value near 1.
_LEAST_SHARE = {"float64": 1e-12, "float32": 5e-7}  # Of an equality's largest value.
_USUAL_SCALE = 0.1  # Below this, the tolerance is in proportion to an equality's scale.


@options
class Feasibility:
    """The roles of the constraint functions: guards, soft inequalities, then equalities.

    Any further ones pass unchanged, so the default changes nothing.
    """

    guards: int = static(default=0)  # Nothing is called where one of these fails.
    soft: int = static(default=0)
    equalities: int = static(default=0)
    tolerance: Any = None  # [] or [equalities' values] The largest |h| of a feasible point.
    widths: tuple[int, ...] = static(default=())  # The length of each function's value.
    fit: bool = static(default=False)  # The only function is no constraint, but a fit's tail.

    def settle(self, widths: tuple[int, ...], dtype: DTypeLike) -> "Feasibility":
        """With the lengths and the precision known."""
        if not self.soft + self.equalities:
            return Feasibility(widths=widths, fit=self.fit)
        tolerance = _TOLERANCE[np.dtype(dtype).name] if self.tolerance is None else self.tolerance
        xp = jnp if is_traced(tolerance) else np
        return replace(self, widths=widths, tolerance=xp.asarray(tolerance, dtype))

    @property
    def wants_samples(self) -> bool:
        """Whether the tolerance is left to `scaled`."""
        return self.equalities > 0 and self.tolerance is None

    def scaled(self, levels: Any) -> "Feasibility":
        """With a tolerance for each equality from its `levels`, [points, values], NaN if unknown.

        Its scale is how far it goes to the nearer side of zero, or else how near it comes.
        """
        xp, name = jnp if is_traced(levels) else np, levels.dtype.name
        levels = xp.where(xp.isfinite(levels), levels, 0)
        rounding = _LEAST_SHARE[name] * abs(levels).max(0)
        shown = abs(levels) > rounding[None]
        levels = xp.where(shown, levels, 0)
        side = xp.minimum(levels.max(0), -levels.min(0))
        scale = xp.where(side > 0, side, xp.where(shown, abs(levels), np.inf).min(0))
        tolerance = xp.maximum(_TOLERANCE[name] * xp.minimum(scale, 1) / _USUAL_SCALE, rounding)
        loosest = xp.maximum(4 * np.finfo(name).eps * side, _TOLERANCE[name])
        return replace(
            self, tolerance=xp.where(scale < _USUAL_SCALE, xp.minimum(tolerance, loosest), loosest)
        )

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
        """How many of the rewritten values are the sides of equalities."""
        return 2 * len(self.equality_places)

    @property
    def equality_places(self) -> range:
        """Where the equalities are among the values that the functions give."""
        return range(*self._edges[1:])

    @property
    def rewritten_widths(self) -> tuple[int, ...]:
        """One for each function still, as options given by constraint expect."""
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
