"""The engine's part in noise: the repeats that reveal it, and the estimate that stops a search."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxglobal.base.trees import arrays, select
from jaxglobal.store.averages import Average

PROBES = 2
"""The trials that a search spends on finding out. One count may well be drawn twice by chance."""
# They come after so many trials, whatever the budget, so that a longer run begins as a shorter one.
_EARLY, _LATE = 6, 48
_ROUNDING = 16  # In units of the last place: a parallel sum may round otherwise each time.
_EPSILON = {True: 1.2e-7, False: 1e-13}  # In float32; in float64, with room for a long simulation.
_INEXACT = 0.01  # Of the first values' range: what a rounded point may explain.
_TRUSTED = 8  # The repeats on which an estimate may stop a search.


@arrays
class Probes:
    """Repeats of the record, which the log keeps and the method never sees."""

    asked: jax.Array  # []
    told: jax.Array  # []


def probe_is_due(probes: Probes, allowed: Any, trials: jax.Array) -> jax.Array:
    """One early, which saves the budget if there is noise, and one at a better point."""
    start = jnp.where(allowed - probes.asked == PROBES, _EARLY, _LATE)
    return (probes.asked < allowed) & (probes.asked == probes.told) & (trials >= start)


def repeats(rows: np.ndarray, values: np.ndarray, inexact: bool = False) -> tuple[int, bool]:
    """How many trials with a value repeat a point, and whether any differs beyond rounding.

    Rows are `inexact` if they were rounded, perhaps after their values had been computed.
    """
    known = np.isfinite(values)
    rows, values = rows[known], values[known].astype(float)
    order = np.lexsort(rows.T)
    same = (rows[order[1:]] == rows[order[:-1]]).all(1)
    pairs = np.stack([values[order[1:]], values[order[:-1]]])[:, same]
    with np.errstate(over="ignore"):
        single = np.array_equal(values, values.astype(np.float32))
        rounding = _ROUNDING * _EPSILON[single] * abs(pairs).max(0)
        rounding += _INEXACT * np.ptp(np.percentile(values[:_LATE], [0, 75])) if inexact else 0
        return int(same.sum()), bool((abs(pairs[0] - pairs[1]) > rounding).any())


@arrays
class Estimate:
    """What `target` and `patience` go by. It takes a sort, so it is renewed only now and then."""

    due: jax.Array  # [] The count of trials at which to renew it.
    highest: jax.Array  # [] The mean and two errors.
    level: jax.Array  # [] The mean at the last real improvement.
    improved: jax.Array  # [] The trials up to then.


def no_estimate(dtype: DTypeLike) -> Estimate:
    unknown = jnp.asarray(jnp.inf, dtype)
    return Estimate(due=jnp.int32(_TRUSTED), highest=unknown, level=unknown, improved=jnp.int32(0))


def renewed(old: Estimate, average: Average, trials: jax.Array) -> Estimate:
    highest = jnp.where(average.count >= _TRUSTED, average.mean + 2 * average.error, jnp.inf)
    new = replace(old, due=trials + jnp.maximum(trials // 32, 2), highest=highest)
    # Patience is not spent before there is an estimate that could improve.
    real = (highest < old.level) | (highest == jnp.inf)
    level = jnp.where(highest < jnp.inf, average.mean, jnp.inf)
    return select(real, replace(new, level=level, improved=trials), new)
