"""Several objectives: each trial is placed where it is expected to add the most hypervolume.

The hypervolume is a mean over directions of how far the front reaches along each, as in Golovin and
Zhang, "Random hypervolume scalarizations for provable multi-objective black box optimization".
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, options, static, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.bayesian.archive import Archive
from jaxglobal.methods.bayesian.method import Bayesian, BayesianState
from jaxglobal.methods.bayesian.model import Gain, GaussianProcess
from jaxglobal.store.outcome import Trial, beats, best_of, grade

_DIRECTIONS, _DRAWS = 96, 8  # Of the two means: over directions, and over a model's uncertainty.
_MARGIN = 0.2  # The reference point lies this share of the front's extent beyond it.


@options
class BayesianFront(Bayesian):
    """The last so many of a trial's values are `objectives`.

    The engine takes all but one of them for constraints, so only the trials of its result count.
    """

    objectives: int = static(default=2)

    def tell(
        self,
        setup: Setup,
        state: BayesianState,
        trials: Trial,
        tickets: jax.Array,
        valid: jax.Array,
    ) -> BayesianState:
        sound = jnp.isfinite(trials.values[:, -self.objectives :]).all(1, keepdims=True)
        trials = replace(trials, values=jnp.where(sound, trials.values, jnp.nan))
        return super().tell(setup, state, trials, tickets, valid)

    def _compare(self, values: jax.Array, known: Archive) -> tuple[jax.Array, jax.Array]:
        """Among feasible trials, one beats another only if it dominates it."""
        mine, theirs = grade(self._scalar(values)), grade(self._scalar(known.values))
        both = (mine.index == theirs.index) & (mine.index == len(values) - self.objectives + 1)
        lead = (known.values - values[None])[:, -self.objectives :]
        wins = jnp.where(both, (lead >= 0).all(1) & (lead > 0).any(1), beats(mine, theirs))
        return wins, jnp.where(both, (lead <= 0).all(1), ~wins)

    def _centre(self, setup: Setup, known: Archive, local: jax.Array, key: jax.Array) -> jax.Array:
        """The trial that reaches farthest along a random direction."""
        grades, front = grade(self._scalar(known.values)), self._front(known)
        reach = _Reach(known.values.T[-self.objectives :], front, hashing.mix(key, 101))
        farthest = argmax(
            jnp.where(front, reach(known.values.T[-self.objectives :])[:, 0], -jnp.inf)
        )
        return jnp.where(front.any(), farthest, best_of(grades, known.told))

    def _gain(self, model: GaussianProcess, known: Archive, key: jax.Array) -> Gain:
        count, front = self.objectives, self._front(known)
        values = known.values.T[-count:]
        reach = _Reach(values, front, hashing.mix(key, 102))
        record = jnp.maximum(
            reach.record(values, front), reach.record(model.warp.undo(model.means), model.promising)
        )
        half = hashing.normal(hashing.mix(key, 103), (count, 1, _DRAWS // 2), values.dtype)
        draws = jnp.concatenate([half, -half], 2)

        def gain(mean: jax.Array, deviation: jax.Array) -> jax.Array:
            drawn = mean[:, :, None] + deviation[:, :, None] * draws
            reaches = reach(model.warp.undo(drawn.reshape(count, -1))).reshape(
                mean.shape[1], _DRAWS, _DIRECTIONS
            )
            added = (
                jnp.maximum(reaches, record[None, None]) ** count - record[None, None] ** count
            ).mean((1, 2))
            # Where no draw adds anything, the draw that comes closest decides.
            miss = (reaches - record[None, None]).max((1, 2))
            return jnp.where(front.any(), jnp.log(added + 1e-9) + 20 * jnp.minimum(miss, 0), 0)

        return gain

    def _scalar(self, values: jax.Array) -> jax.Array:
        """The constraints and one objective, which is all that a grade needs."""
        return values[..., : values.shape[-1] - self.objectives + 1]

    def _front(self, known: Archive) -> jax.Array:
        scalar = self._scalar(known.values)
        return (grade(scalar).index == scalar.shape[1]) & known.told & ~known.outdone


class _Reach:
    """How far points get from a reference point behind the front, along random directions."""

    def __init__(self, values: jax.Array, front: jax.Array, key: jax.Array) -> None:
        directions = jnp.abs(hashing.normal(key, (len(values), _DIRECTIONS), values.dtype)) + 1e-6
        self._weights = jnp.linalg.norm(directions, axis=0, keepdims=True) / directions
        best = jnp.where(front[None], values, jnp.inf).min(1, keepdims=True)
        overall = jnp.where(jnp.isfinite(values), values - best, 0).max(1, keepdims=True)
        behind = jnp.where(front[None], values - best, 0)
        # A trial that is barely best in one objective and poor in others leads in no direction.
        shares = behind / _positive(behind.max(1, keepdims=True))
        lags = functools.reduce(jnp.maximum, shares[:, :, None] * self._weights[:, None])
        leaders = argmax(jnp.where(front[None], -lags.T - shares.sum(0)[None], -jnp.inf), 1)
        extent = take(behind.T, leaders).max(0)[:, None]
        # A front that has shrunk to one of its parts must still be drawn towards the others.
        share = hashing.uniform(key + 1, (), values.dtype) ** 4
        self._extent = _positive(jnp.maximum(extent, share * overall))
        self._reference = best + extent + _MARGIN * self._extent

    def __call__(self, values: jax.Array) -> jax.Array:
        """From [objectives, k] to [k, directions]."""
        ahead = (self._reference - values) / self._extent
        return functools.reduce(jnp.minimum, ahead[:, :, None] * self._weights[:, None])

    def record(self, values: jax.Array, among: jax.Array) -> jax.Array:
        return jnp.where(among[:, None], self(values), 0).max(0, initial=0)


def _positive(scale: jax.Array) -> jax.Array:
    return jnp.where(scale > 0, scale, 1)
