"""Where a lane's next descent starts: anywhere, among the population, or a hop from a minimum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import materialised
from jaxglobal.base import hashing
from jaxglobal.base.linalg import dot
from jaxglobal.base.trees import indices, select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import minima
from jaxglobal.methods.hybrid.minima import Minimum
from jaxglobal.methods.hybrid.policy import FIRST_STEP
from jaxglobal.methods.local import mixed_hops
from jaxglobal.methods.local.basin_hopping import redraw
from jaxglobal.methods.local.stage import Round
from jaxglobal.methods.wide import policy
from jaxglobal.methods.wide.shares import Shares
from jaxglobal.space.space import reflect
from jaxglobal.store.outcome import FAILED, Trial


class Sources(NamedTuple):
    """What starts are made from."""

    homes: Trial  # [lanes]
    bowls: jax.Array | None  # [lanes, N, N] The inverse Hessian that each lane has last seen.
    record: Trial
    minima: Minimum | None
    population: Round | None
    on_curve: jax.Array | None  # [explorers, N]


def first(setup: Setup, shares: Shares, key: jax.Array) -> jax.Array:
    """The first points of the lanes and of the populations: the centre, and then anywhere."""
    count = shares.lanes + shares.population + shares.children
    reach = np.ones(count, setup.dtype)
    reach[0] = 0
    reach[shares.following] = np.linspace(0.1, 0.5, shares.followers)
    return 0.5 + reach[:, None] * (
        hashing.uniform(key, (count, setup.dimension), setup.dtype) - 0.5
    )


def probes(setup: Setup, record: Trial, count: int, key: jax.Array) -> jax.Array:
    """The record with one variable drawn anew, which solves whatever is nearly separable."""
    return jax.vmap(redraw, (None, 0))(record.point, hashing.mix(key, indices(count)))


def exploring(setup: Setup, shares: Shares, dropped: jax.Array, key: jax.Array) -> jax.Array:
    """The lanes whose next start is anywhere.

    While descents lead to known minima, the box is being mapped well. When they keep finding new
    ones, there are too many to visit, and hops do better.
    """
    able = jnp.asarray(np.arange(shares.lanes) < shares.explorers)
    if setup.feasibility.fit:
        return able
    return able & (dropped | (hashing.uniform(key, able.shape, setup.dtype) < policy.EXPLORING))


def draw(
    setup: Setup, shares: Shares, sources: Sources, exploring: jax.Array, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A start for every lane, and the scale of its first step."""
    n, homes, population = setup.dimension, sources.homes, sources.population
    draws = hashing.uniform(key, (shares.lanes, 2 * n + mixed_hops.CHOICES), setup.dtype)
    anywhere, chances, choices = jnp.split(draws, (n, 2 * n), axis=1)
    record, known = sources.record.point, sources.minima
    best = None if known is None else select(minima.held(known), known.point, record[None])
    hop = jax.vmap(functools.partial(mixed_hops.hop, record, best, homes.point))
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
