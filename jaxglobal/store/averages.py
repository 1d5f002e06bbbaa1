"""The answer under noise: the mean of the trials that repeat one point."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, arrays, indices, take

_CREDIBLE = 4  # Fewer repeats say too little about their own scatter.
_CLEARLY = 3  # Standard errors on either side.


@arrays
class Average:
    place: jax.Array  # [] Of the point's last trial.
    count: jax.Array  # [] Its trials; 0 if no trial is usable.
    mean: jax.Array  # []
    error: jax.Array  # [] Infinite for a single trial.


def best(rows: jax.Array, values: jax.Array, usable: jax.Array) -> Average:
    """The point that was repeated most, and among those last, unless another is clearly lower.

    The lowest of many means would be too low, as the lowest of many values is. A search repeats
    the point that it believes in, and that choice does not depend on the repeats.
    """
    places, counts, means, squares = _groups(rows, values, usable)
    size = counts.astype(values.dtype)
    freedom = jnp.maximum(size - 1, 0)
    variances = squares / jnp.maximum(freedom, 1)
    # With no repeat at all, it is the lowest value.
    merit = jnp.where(counts.max() > 1, places.astype(values.dtype), -means)
    favourite = argmax(jnp.where(counts == counts.max(), merit, -jnp.inf))

    pooled = squares.sum() / jnp.maximum(freedom.sum(), 1)
    margins = _CLEARLY * jnp.sqrt(jnp.maximum(variances, pooled) / jnp.maximum(size, 1))
    rivals = counts >= jnp.where(counts.max() < _CREDIBLE, 1, _CREDIBLE)
    highest = jnp.where(rivals, means + margins, jnp.inf)
    beaten = highest.min() < take(means - margins, favourite)
    chosen = jnp.where(beaten, argmax(-highest), favourite)

    place, count, mean, variance, size = take((places, counts, means, variances, size), chosen)
    error = jnp.sqrt(variance / size) * _student(size - 1)
    return Average(place=place, count=count, mean=mean, error=jnp.where(count > 1, error, jnp.inf))


def _student(freedom: jax.Array) -> jax.Array:
    """Student's 97.5 % quantile over the normal one, to 2 %: two errors then cover 95 %."""
    return 1 + 1.21 / freedom + 1.2 / freedom**2 + 3.07 / freedom**4


def _groups(rows: jax.Array, values: jax.Array, usable: jax.Array) -> tuple[jax.Array, ...]:
    """For each distinct row: its last place, its count, its mean, and its squared deviations.

    The other entries have a count of 0.
    """
    turn = indices(len(values))
    keys = jnp.where(usable, (hashing.fingerprint(rows) >> 1).astype(jnp.int32), -1)
    places = lax.sort((keys, turn), num_keys=2)[1]
    rows, values, usable = take((rows, values, usable), places)
    continues = (turn > 0) & usable & take(usable, turn - 1) & (rows == take(rows, turn - 1)).all(1)
    first = lax.cummax(jnp.where(continues, 0, turn))
    origin = take(values, first)  # Sums of differences keep the digits that an offset would take.
    sums = jnp.where(usable, values - origin, 0)
    sums = jnp.stack([sums, sums**2], 1)
    for power in range((len(values) - 1).bit_length()):  # A running sum within each group.
        earlier = turn - 2**power
        sums += jnp.where((earlier >= first)[:, None], take(sums, earlier), 0)
    last = usable & ((turn == len(values) - 1) | ~take(continues, turn + 1))
    size = (turn - first + 1).astype(values.dtype)
    squares = jnp.maximum(sums[:, 1] - sums[:, 0] ** 2 / size, 0)
    counts, means = jnp.where(last, turn - first + 1, 0), origin + sums[:, 0] / size
    return places, counts, jnp.where(last, means, jnp.inf), jnp.where(last, squares, 0)
