"""The spread of weights, and the best trial under each."""

import functools
import itertools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import argmax, arrays, indices, select, take

_SMALLEST = 1e-3  # In place of a zero, which would ignore all the other objectives.
_TIE_BREAK = 1e-2  # The part of the sum in a score, so that no leader is weakly dominated.
_EXTENSION = (
    0.1  # A trial that lengthens the front by this share counts towards its extent at once.
)


@functools.cache
def spread(objectives: int, most: int) -> np.ndarray:
    """The finest even lattice on the simplex with at `most` so many points, or its corners."""
    steps = 1
    while objectives > 1 and math.comb(steps + objectives, objectives - 1) <= most:
        steps += 1
    choices = itertools.combinations_with_replacement(range(objectives), steps)
    return np.array([np.bincount(each, minlength=objectives) for each in choices]) / steps


@functools.cache
def neighbours(objectives: int, most: int) -> np.ndarray:
    """For each weight, the others from the nearest to the farthest."""
    lattice = spread(objectives, most)
    distances = np.linalg.norm(lattice[:, None] - lattice[None], axis=2).round(9)
    return np.argsort(distances, kind="stable")[:, min(1, len(lattice) - 1) :].astype(np.int32)


@arrays
class Leaders:
    """The feasible trial with the lowest min-max score under each weight."""

    points: jax.Array  # [W, N]
    values: jax.Array  # [W, k]
    low: jax.Array  # [k] The best of each objective: the ideal point.
    high: jax.Array  # [k] The worst among feasible trials.

    @property
    def found(self) -> jax.Array:
        return self.low[0] <= self.high[0]

    @property
    def scale(self) -> jax.Array:
        """The extent of the front in each objective, or that of all trials while it has none."""
        front, overall = self.values.max(0) - self.low, self.high - self.low
        return jnp.where(front > 0, front, jnp.where(overall > 0, overall, 1))

    def lag(self, values: jax.Array) -> jax.Array:
        """How far trials, [p, k], are behind the nearest leader, by their worst objective."""
        return ((values[:, None] - self.values[None]) / self.scale[None, None]).max(2).min(1)


def empty(lattice: np.ndarray, dimension: int, dtype: np.dtype) -> Leaders:
    return Leaders(
        points=jnp.full((len(lattice), dimension), 0.5, dtype),
        values=jnp.zeros(lattice.shape, dtype),
        low=jnp.full(lattice.shape[1], jnp.inf, dtype),
        high=jnp.full(lattice.shape[1], -jnp.inf, dtype),
    )


def challenge(
    old: Leaders, lattice: np.ndarray, points: jax.Array, values: jax.Array, valid: jax.Array
) -> tuple[Leaders, jax.Array]:
    """Offer every `valid` trial to every weight, and sum the shares by which it lowers scores."""
    new = replace(
        old,
        low=jnp.minimum(old.low, jnp.where(valid[:, None], values, jnp.inf).min(0)),
        high=jnp.maximum(old.high, jnp.where(valid[:, None], values, -jnp.inf).max(0)),
    )
    # A lattice point is a direction from the ideal point; its inverse is the weight.
    weights = (1 / np.maximum(lattice, _SMALLEST)).astype(values.dtype)[:, None]
    # On the scale of a short piece of the front, a trial at its far end would look hopeless.
    extends = valid & (values < (old.low - _EXTENSION * old.scale)[None]).any(1)
    counted = jnp.append(jnp.broadcast_to(old.found, len(lattice)), extends)[:, None]
    scale = replace(
        new, values=jnp.where(counted, jnp.vstack([old.values, values]), -jnp.inf)
    ).scale

    def score(values: jax.Array) -> jax.Array:
        shares = (values - new.low[None, None]) / scale[None, None]
        return (weights * shares).max(2) + _TIE_BREAK * shares.sum(2)

    offers = jnp.where(valid[None], score(values[None]), jnp.inf)
    lowest, held = offers.min(1), score(old.values[:, None])[:, 0]
    better = valid.any() & (~old.found | (lowest < held))
    winners = jnp.where(better, argmax(-offers, 1), argmax(valid))
    points, values = select(better, take((points, values), winners), (old.points, old.values))
    gains = jnp.where(better, jnp.where(old.found, 1 - lowest / held, 1), 0)
    gains = jnp.where(winners[:, None] == indices(len(valid))[None], gains[:, None], 0).sum(0)
    return replace(new, points=points, values=values), gains
