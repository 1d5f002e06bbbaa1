"""What the given constants prove about a box, and how trials can refute them.

Distances are in the max norm and in the user's units; for a log-scaled variable, in its logarithm.
"""

import jax
import jax.numpy as jnp

from jaxglobal.backend import fold
from jaxglobal.base.trees import arrays
from jaxglobal.store.outcome import Trial

_ULPS = 4  # Covers the rounding of a point on its way to the user's units, and of its value.


@arrays
class Constants:
    lipschitz: jax.Array  # [m + 1] L of each constraint's value, then of the objective.
    curvature: jax.Array | None  # [] M of the objective.
    tol: jax.Array  # []
    noise: jax.Array  # [] The error of a value, beyond rounding.
    widths: jax.Array  # [N] Of the whole box.
    extent: jax.Array  # [] The largest coordinate, which sets the rounding of a point.

    def lengths(self, offsets: jax.Array) -> jax.Array:
        """Offsets in the unit cube, [k, N], in the user's units."""
        return jnp.abs(offsets) * self.widths[None]

    def distances(self, offsets: jax.Array) -> jax.Array:
        """Their max norms."""
        return fold(jnp.maximum, self.lengths(offsets))

    def error(self, values: jax.Array, most: jax.Array | float) -> jax.Array:
        """How wrong `values`, [k, m + 1], may be.

        A double that is exactly a single was probably computed as one, as by a JAX function that
        the host loop calls. That suspicion adds at `most` so much.
        """
        scale = _ULPS * (jnp.abs(values) + self.lipschitz[None] * self.extent)
        error = jnp.finfo(values.dtype).eps * scale
        if values.dtype != jnp.float32:
            single = jax.lax.bitcast_convert_type(values, jnp.int64) & (2**29 - 1) == 0
            error += jnp.where(single, jnp.minimum(2.0**-23 * scale, most), 0)
        return error + self.noise

    def drop(self, radii: jax.Array) -> jax.Array:
        """The most that each function, [k, m + 1], can fall within `radii`: eq. (13)."""
        return _up(self.lipschitz[None] * radii[:, None])

    def least(self, trials: Trial, halves: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Lower bounds, [k, m + 1], on boxes around `trials`, and whether halving can raise them.

        A bound is NaN where the value is not finite.
        """
        radii = self.distances(halves)
        drop = self.drop(radii)
        if self.curvature is not None:
            # Σ|∂f| h is at most the paper's ‖∇f‖₁ d, and less on a box that is not a cube.
            linear = (jnp.abs(_gradients(trials)) * halves).sum(1)
            curved = _up(linear + self.curvature * radii**2 / 2)
            drop = jnp.column_stack([drop[:, :-1], jnp.fmin(drop[:, -1], curved)])
        error = self.error(trials.values, self.tol / 4)
        least = jnp.where(jnp.isfinite(trials.values), trials.values - error - drop, jnp.nan)
        return least, ~(drop[:, -1] < error[:, -1] / 8)

    def excess(self, trials: Trial, points: jax.Array, values: jax.Array) -> jax.Array:
        """For each trial, the slope to another one if it refutes a constant, or else 0."""
        offsets = points - trials.point
        distances, rise = self.distances(offsets), values - trials.values
        error = self.error(trials.values, jnp.inf) + self.error(values, jnp.inf)
        refuted = jnp.abs(rise) > self.drop(distances) + error
        slopes = jnp.where(refuted, jnp.abs(rise) / distances[:, None], 0).max(1)
        if self.curvature is None or trials.jacobian is None:
            return slopes
        bend = jnp.abs(rise[:, -1] - (_gradients(trials) * offsets).sum(1))
        refuted = bend > _up(self.curvature * distances**2 / 2) + 2 * error[:, -1]
        return jnp.where(refuted & (slopes == 0), 2 * bend / distances**2, slopes)


def settled(bounds: jax.Array, record: jax.Array, tol: jax.Array) -> jax.Array:
    """Whether boxes with these lower bounds are of no further interest: eq. (5)."""
    return (_up(record - bounds) <= tol) | (bounds == jnp.inf)


def _up(value: jax.Array) -> jax.Array:
    return value * (1 + _ULPS * jnp.finfo(value.dtype).eps)


def _gradients(trials: Trial) -> jax.Array:
    """The objective's gradients; NaN for a zero one, which is also how an untold one arrives."""
    assert trials.jacobian is not None
    gradients = trials.jacobian[:, -1]
    known = (gradients != 0).any(1) & jnp.isfinite(gradients).all(1)
    return jnp.where(known[:, None], gradients, jnp.nan)
