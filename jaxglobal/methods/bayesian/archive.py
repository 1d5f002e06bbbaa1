"""The trials that `Bayesian` remembers. There is a fixed number of slots, whatever the budget."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.backend import staging
from jaxglobal.base.trees import argmax, arrays, indices, select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.bayesian import geometry
from jaxglobal.store.outcome import FAILED, Grade, best_of, grade

SLOTS = 320

_SAME_PLACE = 1e-5
_ALONE = 2  # The isolation of the best trial. No distance exceeds 1.


@arrays
class Archive:
    points: jax.Array  # [SLOTS, N]
    values: jax.Array  # [SLOTS, m + 1] NaN until told.
    tickets: jax.Array  # [SLOTS] In the order of entry; -1 in an empty slot.
    told: jax.Array  # [SLOTS]
    isolation: jax.Array  # [SLOTS] The distance to the nearest better trial.
    attempts: jax.Array  # [SLOTS] Local steps taken from this place.
    clock: jax.Array  # [] The next ticket.

    @property
    def held(self) -> jax.Array:
        return self.tickets >= 0

    @property
    def pending(self) -> jax.Array:
        return self.held & ~self.told

    @property
    def outdone(self) -> jax.Array:
        """Of the told trials, those that a better one has been seen beside."""
        return self.isolation <= 1

    @property
    def grades(self) -> Grade:
        return grade(self.values)

    @property
    def usable(self) -> jax.Array:
        """Which trials gave a value."""
        return self.grades.index > FAILED


def empty(setup: Setup) -> Archive:
    return Archive(
        points=jnp.zeros((SLOTS, setup.dimension), setup.dtype),
        values=jnp.full((SLOTS, setup.outputs), jnp.nan, setup.dtype),
        tickets=jnp.full(SLOTS, -1, jnp.int32),
        told=jnp.zeros(SLOTS, bool),
        isolation=jnp.zeros(SLOTS, setup.dtype),
        attempts=jnp.zeros(SLOTS, jnp.int32),
        clock=jnp.int32(0),
    )


def expect(archive: Archive, point: jax.Array, valid: jax.Array) -> Archive:
    """Enter a pending point, under the ticket `archive.clock`."""
    here = valid & (indices(SLOTS) == _spare_slot(archive))
    return Archive(
        points=select(here, point[None], archive.points),
        values=jnp.where(here[:, None], jnp.nan, archive.values),
        tickets=jnp.where(here, archive.clock, archive.tickets),
        told=archive.told & ~here,
        isolation=archive.isolation,
        attempts=jnp.where(here, 0, archive.attempts),
        clock=archive.clock + valid,
    )


def record(
    setup: Setup,
    archive: Archive,
    point: jax.Array,
    values: jax.Array,
    ticket: jax.Array,
    valid: jax.Array,
    outcome: tuple[jax.Array, jax.Array],
) -> Archive:
    """Enter a finished trial, in place of the pending point that stood for it.

    `outcome` says for each slot whether the trial beats it, and whether the trial is no better.
    """
    apart = geometry.distances(setup.space, archive.points, point)
    awaited = jnp.where(ticket < 0, apart < _SAME_PLACE, archive.tickets == ticket)
    awaited &= archive.pending
    new = valid & ~awaited.any()
    here = valid & (indices(SLOTS) == jnp.where(new, _spare_slot(archive), argmax(awaited)))
    others = archive.told & ~here
    wins, loses = (valid & others & each for each in outcome)
    # An improvement at nearly the same point must not reset the count of attempts.
    attempts = jnp.where(others & (apart < _SAME_PLACE), archive.attempts, 0).max()
    # Trials on one front count as far apart: the crowded ones are removed last.
    rivals = jnp.where(valid & others & ~wins & ~loses, 1 + apart, _ALONE)
    isolation = jnp.minimum(archive.isolation, jnp.where(wins, apart, rivals))
    return replace(
        archive,
        points=select(here, point[None], archive.points),
        values=select(here, values[None], archive.values),
        tickets=jnp.where(here & new, archive.clock, archive.tickets),
        told=archive.told | here,
        isolation=jnp.where(here, jnp.where(loses, apart, rivals).min(), isolation),
        attempts=jnp.where(here, attempts, archive.attempts),
        clock=archive.clock + new,
    )


def leader(archive: Archive, radius: float, patience: int) -> jax.Array:
    """The slot to take a local step from: the best trial of some basin.

    A basin's best trial has no better one within `radius`. The second basin gets a turn once
    `patience` steps have failed to improve on the first, and the kth gets 1/k as many as that.
    """
    grades, count = archive.grades, 8

    def next_best(left: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        slot = best_of(grades, left)
        return left & (indices(SLOTS) != slot), (slot, left.any())

    leading = archive.usable & (archive.isolation > radius)
    slots, found = staging.scan(next_best, leading, length=count)[1]
    delay = (take(archive.attempts, slots) + patience) * (indices(count) + 1)
    return take(slots, argmax(jnp.where(found, -delay, -(2**30))))


def _spare_slot(archive: Archive) -> jax.Array:
    """An empty slot, or else that of the old trial which a better one stands closest to."""
    old = archive.tickets < archive.clock - SLOTS // 2
    worth = jnp.where(old, jnp.where(archive.told, archive.isolation, 0), jnp.inf)
    return argmax(jnp.where(archive.held, -worth, 1))
