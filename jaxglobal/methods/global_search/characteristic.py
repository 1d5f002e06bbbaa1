"""How promising an interval is, and where to split it.

The rules are those of Barkalov and Gergel, "High performance computing for global optimization
problems", (3) and (5). Without constraints they rank intervals as Strongin's do.
"""

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import arrays
from jaxglobal.store.outcome import FAILED

FAILED_WEIGHT = 0.08
"""An interval between two failed trials scores this much of a steepest one at the record."""


@arrays
class Subinterval:
    """The part of the curve between two neighbouring trials, as a characteristic sees it.

    Values z are measured from the record z*, in units of μ, the steepest slope seen. If the ends
    differ in their index, only the end with the higher index ν counts.
    """

    length: jax.Array  # Δ: the N-th root of its share of the curve.
    low: jax.Array  # (z - z*) / μ at the better end.
    high: jax.Array  # The same at the other end. It equals `low` unless `same_index`.
    slope: jax.Array  # (z_right - z_left) / (μ Δ), in [-1, 1]; 0 unless `same_index`.
    index: jax.Array  # ν; 0 if both ends are failed trials or ends of the curve.
    same_index: jax.Array  # Whether both ends have index ν.


def characteristic(interval: Subinterval, reliability: jax.Array | float) -> jax.Array:
    """R, equation (3).

    Its middle line, Δ + (z_i - z_j)² / (r²μ²Δ) - 2 (z_i + z_j - 2z*) / (rμ), is written as a
    completed square, which neither overflows nor cancels.
    """
    r = reliability
    reach = jnp.where(interval.same_index, (1 - jnp.abs(interval.slope) / r) ** 2, 2)
    reach = jnp.where(interval.index == FAILED, FAILED_WEIGHT * (1 - 1 / r) ** 2, reach)
    return reach * interval.length - 4 * interval.low / r


def dual_estimate(
    interval: Subinterval, reliability: jax.Array, local: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The larger of R(r) and a rescaled R(r_local), and the reliability that gave it."""
    scale = jnp.where(interval.same_index, ((1 - 1 / reliability) / (1 - 1 / local)) ** 2, 1)
    wide, narrow = characteristic(interval, reliability), scale * characteristic(interval, local)
    return jnp.maximum(wide, narrow), jnp.where(narrow > wide, local, reliability)


def localised(interval: Subinterval, score: jax.Array, localisation: jax.Array) -> jax.Array:
    """R_α of Barkalov et al., "Solving GENOPT problems with the use of ExaMin solver", (7).

    The divisor is taken in units of μ, so that the rule does not depend on the objective's scale.
    """
    distance = jnp.sqrt(interval.low) * jnp.sqrt(interval.high)
    return score / (jnp.where(interval.index == FAILED, 1, distance) + 1.5**-localisation)


def split_fraction(
    interval: Subinterval, reliability: jax.Array | float, dimension: int
) -> jax.Array:
    """Where the next trial goes, equation (5), as a share of the interval."""
    return 0.5 - jnp.sign(interval.slope) * jnp.abs(interval.slope) ** dimension / (2 * reliability)
