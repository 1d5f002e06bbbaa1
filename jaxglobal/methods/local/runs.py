"""Concurrent runs of local stages: which points of their rounds are out, and which came back.

Every run owns as many consecutive tickets as its stage is wide.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import argmax, arrays, options, put, repeat, select, static, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local.stage import BaseStage, Round, Start
from jaxglobal.store.outcome import Trial

_FREE = -1


@arrays
class RoundProgress:
    sizes: jax.Array  # [runs] The points in the current round, or _FREE.
    issued: jax.Array  # [runs]
    told: jax.Array  # [runs]

    @property
    def active(self) -> jax.Array:
        return self.sizes != _FREE

    @property
    def complete(self) -> jax.Array:
        return self.active & (self.told >= self.sizes)


@options
class Runs:
    progress: RoundProgress
    values: jax.Array  # [tickets, m + 1]
    # [tickets, N] With whole variables, the engine may try another point for a repeated one.
    points: jax.Array | None
    jacobians: jax.Array | None  # [runs, m + 1, N] At each round's first point.
    widths: tuple[int, ...] = static()

    @property
    def edges(self) -> np.ndarray:
        """Each run's first ticket, and then the number of all."""
        return np.cumsum((0, *self.widths), dtype=np.int32)

    def quota(self, slots: jax.Array, allowed: jax.Array | bool = True) -> jax.Array:
        """How many of `slots` each of the `allowed` runs gets. Earlier runs come first."""
        waiting = jnp.maximum(self.progress.sizes - self.progress.issued, 0) * allowed
        return jnp.clip(slots - _before(waiting), 0, waiting)

    def hand_out(self, quota: jax.Array, turns: jax.Array) -> tuple["Runs", jax.Array]:
        """Issue the `quota`, and return the tickets at places `turns` among those issued."""
        before, issued = _before(quota)[None], self.progress.issued
        place = turns[:, None] - before
        mine = (place >= 0) & (place < quota[None])
        tickets = jnp.where(mine, place + (self.edges[:-1] + issued)[None], 0)
        progress = replace(self.progress, issued=issued + quota)
        return replace(self, progress=progress), tickets.sum(1, dtype=jnp.int32)

    def collect(self, trials: Trial, tickets: jax.Array, valid: jax.Array) -> "Runs":
        """Keep the results of those `valid` trials whose tickets are in range."""
        place = jnp.where(valid, tickets, -1)[None] - self.edges[:-1, None]
        mine = (place >= 0) & (place < np.array(self.widths, np.int32)[:, None])
        jacobians = self.jacobians
        if jacobians is not None:
            first = place == 0
            jacobians = select(first.any(1), take(trials.jacobian, argmax(first, 1)), jacobians)
        told = self.progress.told + mine.sum(1, dtype=jnp.int32)
        new = trials.values, None if self.points is None else trials.point
        values, points = put((self.values, self.points), tickets, new, valid & (tickets >= 0))
        return replace(
            self,
            progress=replace(self.progress, told=told),
            values=values,
            points=points,
            jacobians=jacobians,
        )

    def results(self, first: int, count: int) -> tuple[jax.Array, jax.Array | None]:
        """The values, [count, width, m + 1], and the Jacobians of so many runs of one stage."""
        values = jax.lax.slice_in_dim(self.values, *self.edges[[first, first + count]].tolist())
        jacobians = None if self.jacobians is None else self.jacobians[first : first + count]
        return values.reshape(count, self.widths[first], -1), jacobians

    def tried(self, first: int, asked: jax.Array) -> jax.Array:
        """The points that were tried for those `asked`, [count, width, N], by runs from `first`."""
        if self.points is None:
            return asked
        return self.points[self.edges[first] : self.edges[first + len(asked)]].reshape(asked.shape)

    def renew(self, due: jax.Array, sizes: jax.Array) -> "Runs":
        """Begin new rounds, of the sizes that `size` gives, in the runs that are `due`."""
        none = jnp.zeros_like(sizes)
        new = RoundProgress(sizes=sizes, issued=none, told=none)
        return replace(self, progress=select(due, new, self.progress))


def free(setup: Setup, widths: Sequence[int]) -> Runs:
    blank, none = setup.blank_trial(), jnp.zeros(len(widths), jnp.int32)
    return Runs(
        progress=RoundProgress(sizes=none + _FREE, issued=none, told=none),
        values=repeat(blank.values, sum(widths)),
        points=repeat(blank.point, sum(widths)) if setup.space.levels.any() else None,
        jacobians=repeat(blank.jacobian, len(widths)),
        widths=tuple(widths),
    )


def idle(stage: BaseStage, setup: Setup) -> Round:
    """What a free run holds."""
    radius, key = jnp.ones((), setup.dtype), jnp.uint32(0)
    start = Start(trial=setup.blank_trial(), radius=radius, key=key, effort=jnp.int32(0))
    return replace(stage.init(setup, start), done=jnp.bool_(True))


def size(rounds: Round) -> jax.Array:
    """The points that each of `rounds` wants, as a vector. One that is done frees its run."""
    return jnp.where(rounds.done, _FREE, rounds.count).reshape(-1)


def points_at(rounds: Sequence[Round], tickets: jax.Array) -> jax.Array:
    """The points with these `tickets`, given the `rounds` of all runs in order."""
    points, first = None, 0
    for each in rounds:
        table = each.points.reshape(-1, each.points.shape[-1])
        own = take(table, tickets - first)
        points = own if points is None else select(tickets >= first, own, points)
        first += len(table)
    assert points is not None
    return points


def _before(counts: jax.Array) -> jax.Array:
    """The sum of the earlier entries. For so few, this is one kernel where `cumsum` is several."""
    earlier = np.tri(len(counts), k=-1, dtype=bool)
    return jnp.where(earlier, counts[None], 0).sum(1, dtype=jnp.int32)
