"""Keeps a search without bounds near its guess at first, and lets it go farther with each trial.

An exploring point outside the region is reflected into it. The region also holds the record, with
a margin. Descents are not confined. Lengths are on the scale of `space.stretch`, on which 1 is
about one spread and 4 is the end of float32.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.engine.method import Setup
from jaxglobal.space.space import reflect
from jaxglobal.store.outcome import FAILED, Trial

_FIRST, _MARGIN = 1.0, 0.7
_GROWTH = 0.5  # Each time the trials double,
_TRIALS = 5  # from so many times N (N + 1) on: with many variables, a far point is seldom of use.


def confine(setup: Setup, trials: Any, record: Trial, points: jax.Array) -> jax.Array:
    """`points`, [k, N], in the region after so many `trials`."""
    if setup.space.stretch is None:
        return points
    used, guess, unit = guess_axes(setup)
    radius = _radius(setup, trials) * unit
    best = jnp.where(record.grade.index > FAILED, record.point, guess)
    low = jnp.maximum(jnp.minimum(guess - radius, best - _MARGIN * unit), 0)[None]
    high = jnp.minimum(jnp.maximum(guess + radius, best + _MARGIN * unit), 1)[None]
    outside = used[None] & ((points < low) | (points > high))
    return jnp.where(outside, low + (high - low) * reflect((points - low) / (high - low)), points)


def near_guess(setup: Setup, trials: Any, anywhere: jax.Array, shares: jax.Array) -> jax.Array:
    """Uniform points, [k, N], moved into these `shares`, [k, 1], of the region around the guess.

    With many variables, nearly all of the region lies at its rim, and is nothing like the guess.
    """
    if setup.space.stretch is None:
        return anywhere
    used, guess, unit = (each[None] for each in guess_axes(setup))
    near = guess + shares * _radius(setup, trials) * unit * (2 * anywhere - 1)
    return jnp.where(used, reflect(near), anywhere)


def reach(setup: Setup, trials: Any) -> jax.Array | None:
    """The share of each axis to search on either side of the record. None for a plain box."""
    if setup.space.stretch is None:
        return None
    used, _, unit = guess_axes(setup)
    return jnp.where(used, _radius(setup, trials) * unit, 1)


def _radius(setup: Setup, trials: Any) -> jax.Array:
    first = _TRIALS * setup.dimension * (setup.dimension + 1)
    return _FIRST + _GROWTH * jnp.log2(1 + jnp.asarray(trials, setup.dtype) / first)


def guess_axes(setup: Setup) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Which are stretched, where the guess lies on them, and the length of 1."""
    space, (start, end) = setup.space, setup.space.free_edges()
    assert space.stretch is not None
    unit = 1 / jnp.where(end > start, end - start, 1)
    return space.stretch.used[np.array(space.free)], -start * unit, unit
