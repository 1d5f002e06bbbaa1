"""Where a lane's next descent starts: anywhere, among the population, or a hop from a minimum."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import fold, materialised
from jaxglobal.base import hashing
from jaxglobal.base.linalg import dot
from jaxglobal.base.trees import indices, select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import minima
from jaxglobal.methods.hybrid.minima import Minimum
from jaxglobal.methods.hybrid.policy import FIRST_STEP
from jaxglobal.methods.local.stage import Round
from jaxglobal.methods.wide import policy
from jaxglobal.methods.wide.shares import Shares
from jaxglobal.space.space import reflect
from jaxglobal.store.outcome import FAILED, Trial

_CHOICES = 6  # The random numbers that a hop takes, besides two for each variable.


class Sources(NamedTuple):
    """What starts are made from."""

    homes: Trial  # [lanes]
    bowls: jax.Array | None  # [lanes, N, N] The inverse Hessian that each lane has last seen.
    record: Trial
    minima: Minimum | None
    population: Round | None
    on_curve: jax.Array | None  # [explorers, N]


def first(setup: Setup, shares: Shares, key: jax.Array) -> jax.Array:
    """The first points of the lanes and of the population: the centre, and then anywhere."""
    count = shares.lanes + shares.population
    reach = np.ones(count, setup.dtype)
    reach[0] = 0
    reach[shares.following] = np.linspace(0.1, 0.5, shares.followers)
    return 0.5 + reach[:, None] * (
        hashing.uniform(key, (count, setup.dimension), setup.dtype) - 0.5
    )


def probes(setup: Setup, record: Trial, count: int, key: jax.Array) -> jax.Array:
    """The record with one variable drawn anew, which solves whatever is nearly separable."""
    axis, place = jnp.split(hashing.uniform(key, (count, 2), setup.dtype), 2, axis=1)
    along = (axis * setup.dimension).astype(jnp.int32) == indices(setup.dimension)[None]
    return jnp.where(along, place, record.point[None])


def exploring(setup: Setup, shares: Shares, dropped: jax.Array, key: jax.Array) -> jax.Array:
    """The lanes whose next start is anywhere.

    While descents lead to known minima, the box is being mapped well. When they keep finding new
    ones, there are too many to visit, and hops do better.
    """
    able = indices(shares.lanes) < shares.explorers
    if setup.feasibility.fit:
        return able
    return able & (dropped | (hashing.uniform(key, able.shape, setup.dtype) < policy.EXPLORING))


def draw(
    setup: Setup, shares: Shares, sources: Sources, exploring: jax.Array, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A start for every lane, and the scale of its first step."""
    n, homes, population = setup.dimension, sources.homes, sources.population
    draws = hashing.uniform(key, (shares.lanes, 2 * n + _CHOICES), setup.dtype)
    anywhere, chances, choices = jnp.split(draws, (n, 2 * n), axis=1)
    hop = jax.vmap(functools.partial(_hop, sources))
    base, move = hop(homes.point, sources.bowls, anywhere, chances, choices)
    follows = np.zeros(shares.lanes, bool)
    follows[shares.following] = True
    if population is not None:
        mean = population.memory.mean[None]
        sample = take(
            population.points, np.arange(shares.lanes, dtype=np.int32) % shares.population
        )
        inwards = policy.FOLLOWING * choices[:, :1] ** 2 * (sample - mean)
        base, move = select(follows, (mean, inwards), (base, move))
    move = materialised(move)
    if sources.on_curve is not None:
        anywhere = jnp.concatenate([sources.on_curve, anywhere[shares.explorers :]])
    exploring |= (homes.grade.index == FAILED) & ~follows
    radii = jnp.clip(FIRST_STEP * jnp.sqrt(dot(move, move)), policy.LEAST_STEP, policy.FIRST_STEP)
    radii = jnp.where(exploring, policy.FIRST_STEP, radii)
    return select(exploring, anywhere, reflect(base + move)), radii


def _hop(
    sources: Sources,
    home: jax.Array,
    bowl: jax.Array | None,
    anywhere: jax.Array,
    chances: jax.Array,
    choices: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A base and a move from it.

    The base is the lane's home, the record, or the mean of the best minima, which in a funnel lies
    below them all. The move is a random step, a few variables drawn anew, or the difference of two
    minima, which among regular ripples leads straight to another. Ripples lie far apart where a
    bowl is flat, so some steps go that way.
    """
    origin, style, size, whole = jnp.unstack(choices[:4])
    record, homes = sources.record.point, sources.homes.point
    best, centre = homes, record
    if sources.minima is not None:
        best = select(minima.held(sources.minima), sources.minima.point, record[None])
        centre = best.mean(0)
    central, own = origin < policy.FROM_CENTRE, origin > 1 - policy.FROM_HOME
    base = jnp.where(own, home, jnp.where(central, centre, record))

    pairs = (take(each, (choices[4:] * len(each)).astype(jnp.int32)) for each in (homes, best))
    one, other = select(own, *pairs)
    difference = (one - other) * jnp.where(central, size / 2, jnp.where(whole < 0.5, 1, size))
    share = min(policy.REDRAWN / len(home), 0.5) * size
    redrawn = (chances <= jnp.maximum(fold(jnp.minimum, chances), share)) * (anywhere - base)
    shortest, longest = policy.STEPS
    step = (2 * anywhere - 1) * shortest * jnp.exp(math.log(longest / shortest) * size)
    if bowl is not None:
        flat = dot(bowl, anywhere[None] - 0.5)
        flat *= policy.ALONG * size * jax.lax.rsqrt(dot(flat, flat))
        step = jnp.where((whole < policy.FLAT) & jnp.isfinite(flat), flat, step)
    step = jnp.where(style > 1 - policy.REDRAWS, redrawn, step)
    return base, jnp.where(central | (style < policy.DIFFERENCES), difference, step)
