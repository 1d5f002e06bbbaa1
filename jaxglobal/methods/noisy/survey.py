"""The global phase under noise: more trials around the points whose neighbourhoods rank best.

One low value may be luck. So a good trial is judged by the mean rank of the trials around it, at
several widths. A narrow, deep basin shows at a small width, and a shallow trend at a large one.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import argmax, arrays, indices, take
from jaxglobal.methods.bayesian.surrogate import product
from jaxglobal.methods.noisy.region import ranked
from jaxglobal.store.outcome import FAILED, Grade

_CANDIDATES = 32  # The best so many trials are judged.
_WIDTHS = 0.16, 0.08, 0.04, 0.02  # Of the Gaussian weights, as a root mean square over the axes.
_SUPPORT = 2.0  # A smaller width counts only if it holds so much weight,
_PRIOR = 2.0  # and every mean includes so many trials of the median rank.
_BASIN = 0.1  # Candidates that are closer than this count as lying in one basin.
_PLACE = 3.5  # The mean place of the candidate around which a new trial is made.


@arrays
class Survey:
    """The candidates, best first."""

    centres: jax.Array  # [candidates, N]
    widths: jax.Array  # [candidates] At which each looks best.


def empty(centre: jax.Array) -> Survey:
    centres = jnp.broadcast_to(centre[None], (_CANDIDATES, len(centre)))
    return Survey(centres=centres, widths=jnp.zeros(_CANDIDATES, centre.dtype))


def of(points: jax.Array, grades: Grade, unit: jax.Array) -> Survey:
    """Distances and widths are in `unit`s, [N]."""
    known = grades.index >= FAILED
    ranks, order = ranked(grades, known.astype(points.dtype))
    ranks = jnp.clip(ranks, 1e-5, 1 - 1e-5)
    scores = jnp.log(ranks / (1 - ranks))  # About normal, so the best few still differ.

    best = order[:_CANDIDATES]
    scaled = (points - take(points, best[0])[None]) / unit[None]
    lengths = (scaled**2).sum(1)
    squares = take(lengths, best)[:, None] + lengths[None]
    squares = (squares - 2 * product(take(scaled, best), scaled.T)) / len(unit)
    widths = np.array(_WIDTHS, points.dtype)
    exponents = jnp.minimum(squares[None] / (2 * widths**2)[:, None, None], 30)
    weights = jnp.where(known[None, None], jnp.exp(-exponents), 0)
    totals = weights.sum(2)
    means = product(weights, scores) / (totals + _PRIOR)
    means = jnp.where((totals >= _SUPPORT) | (widths == widths[0])[:, None], means, jnp.inf)

    eligible = take(grades.index, best) == grades.index.max()  # Feasible, if any trial is.
    merits = jnp.where(eligible, means.min(0), jnp.inf)
    # The best of each basin comes before the second of any, or the first basin would get all.
    rivals = (take(squares.T, best) < _BASIN**2) & (merits[None] < merits[:, None])
    crowding = jnp.where(eligible, rivals.sum(1, dtype=jnp.int32), _CANDIDATES)
    places = jax.lax.sort((crowding, merits, indices(_CANDIDATES)), num_keys=3)[2]
    places = jnp.where(take(eligible, places), places, places[0])
    chosen = jnp.asarray(take(widths, argmax(-means)))
    return take(Survey(centres=take(points, best), widths=chosen), places)


def drawn(survey: Survey, uniform: jax.Array) -> Survey:
    """A candidate for each `uniform` number."""
    return take(survey, (-_PLACE * jnp.log(uniform)).astype(jnp.int32))
