"""Differential evolution: a population that spans many basins, and shrinks as the budget is spent.

A child takes most variables from its parent moved towards a good member and along the difference
of two others, and replaces the parent if it is better. The rules follow Zhang and Sanderson,
"JADE: adaptive differential evolution with optional external archive", and the shrinking follows
Tanabe and Fukunaga, "Improving the search performance of SHADE using linear population size
reduction". A round takes the next few parents, and good members are found by tournament, so that
nothing is sorted and a round's cost does not depend on the population.

A long run over the whole box comes first. Short runs follow. Each of them frees some of the
record's variables and keeps the others close to it, as in a large neighbourhood search.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base import hashing
from jaxglobal.base.trees import arrays, indices, options, put, repeat, select, static, take, tally
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local.stage import BaseStage, Round, Start, best_tried
from jaxglobal.store.outcome import FAILED, Grade, Trial, beats, best_of, worst

_WHOLE = 0.7  # Until this share of the trials is spent, runs search the whole box.
_RUN = 0.105  # A later run's share,
_ROUNDS_A_VARIABLE = 10  # or more if that would not fill so many rounds.
_FREED = 0.35  # The share of the variables that a later run draws anew.
_KEPT = 0.05  # It begins within this distance of the others.
_FIRST_SIZE = 0.14  # Times the root of the variables times the run's trials.
_MOST, _MOST_A_VARIABLE = 256, 32
_SHRINKING = 1.5  # The size follows this power of the share of its trials that is left.
_TOURNAMENT = 10  # A child moves towards the best of so many members.
_FIRST_MEANS = 0.5, 0.9
_LEARNING = 0.1  # The weight of a generation's successes in the means.
_SCALE_SPREAD, _CROSSOVER_RANGE = 0.1, 0.35  # A child's are drawn around the means,
_BOLD, _BOLD_SHARE = 0.9, 0.2  # or, for this share, around this value.
_LEAST_CROSSOVER = 0.8  # A lower rate suits separable functions, which another stage solves.
_FROM_REPLACED = 0.35  # The share of differences that end at a replaced member.
_LATE = 0.3  # In this last share of the last run, even the best of the minima may join.
_CONVERGED = 1e-4  # The range of the members' values, as a share of their size.
_CHOICES = 5  # The random numbers that a child takes, besides those for variables and members.


@arrays
class Members:
    point: jax.Array  # [most, N]
    grade: Grade  # [most] The worst until a member has been tried.


@arrays
class RecombinationMemory:
    members: Members
    replaced: jax.Array  # [most, N] The latest parent that each member took the place of.
    size: jax.Array  # []
    box: jax.Array  # [2, N] The corners between which the first members lie.
    length: jax.Array  # [] The run's trials,
    end: jax.Array  # [] and those that will be left after it.
    cursor: jax.Array  # [] The first parent of this round.
    means: jax.Array  # [2] Of the scale F and the crossover rate CR.
    drawn: jax.Array  # [width, 2] Each child's.
    key: jax.Array  # []


@options
class Recombination(BaseStage):
    children: int = static(default=16)  # In a round. No population is smaller.
    total: Any = 1.0  # [] The search's trials until the last run should have converged,
    left: Any = 0.0  # [] and those that are left of them.
    seed: Any = None  # `Members`, []: a minimum that others have found, which may join.

    def given(self, total: Any, spent: Any, minima: Any, turn: jax.Array) -> "Recombination":
        """For a round in which one of the `minima` has its `turn`."""
        place = (turn % len(minima.point)).astype(jnp.int32)
        seed = take(Members(point=minima.point, grade=minima.grade), place)
        return replace(self, total=total, left=total - spent, seed=seed)

    def width(self, setup: Setup) -> int:
        return self.children

    def remember(self, setup: Setup, start: Start) -> RecombinationMemory:
        most, left = _most(setup, self.children), jnp.asarray(self.left, jnp.float32)
        end, whole = self._plan(setup)
        return RecombinationMemory(
            members=Members(
                point=jnp.zeros((most, setup.dimension), setup.dtype),
                grade=repeat(worst(setup.dtype), most),
            ),
            replaced=jnp.zeros((most, setup.dimension), setup.dtype),
            size=self._size(setup, left - end, end),
            box=_box(setup, start, whole),
            length=left - end,
            end=end,
            cursor=jnp.int32(0),
            means=jnp.array(_FIRST_MEANS, setup.dtype),
            drawn=jnp.ones((self.children, 2), setup.dtype),
            key=start.key,
        )

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        used = indices(self.children) < state.count
        memory = _select(state.memory, tried, used)
        slot = best_of(tried.grade, used)
        better = used[0] & beats(take(tried.grade, slot), state.best.grade)
        memory, converged = self._renew(setup, memory, state.count)
        points, memory = _breed(setup, memory)
        return replace(
            state,
            points=points,
            count=jnp.int32(self.children),
            best=select(better, best_tried(state, tried, slot), state.best),
            done=converged | (self.left <= memory.end),
            memory=memory,
        )

    def _plan(self, setup: Setup) -> tuple[jax.Array, jax.Array]:
        """The trials left after a run that begins now, and whether it searches the whole box."""
        short = jnp.maximum(_RUN * self.total, _ROUNDS_A_VARIABLE * setup.dimension * self.children)
        runs = jnp.maximum(jnp.round(self.left / short), 1)
        later = jnp.floor((1 - _WHOLE) * self.total / short)
        end = jnp.where(runs > later, later * short, self.left * (1 - 1 / runs))
        return end.astype(jnp.float32), runs > later

    def _size(self, setup: Setup, length: jax.Array, end: jax.Array) -> jax.Array:
        largest = _FIRST_SIZE * jnp.sqrt(setup.dimension * jnp.maximum(length, 0))
        share = jnp.clip((self.left - end) / jnp.maximum(length, 1), 0, 1) ** _SHRINKING
        size = self.children + jnp.maximum(largest - self.children, 0) * share
        return jnp.minimum(size.astype(jnp.int32), _most(setup, self.children))

    def _renew(
        self, setup: Setup, memory: RecombinationMemory, count: jax.Array
    ) -> tuple[RecombinationMemory, jax.Array]:
        """The worst member leaves or gives way to the seed. Also, whether all are alike."""
        members, grades, size = memory.members, memory.members.grade, memory.size
        alive = indices(len(grades.index)) < size
        last = best_of(Grade(index=2**20 - grades.index, value=-grades.value), alive)
        low, high = take(grades, best_of(grades, alive)), take(grades, last)
        complete = high.index >= FAILED
        shrinks = complete & (size > self._size(setup, memory.length, memory.end))
        seed = self.seed.grade
        joins = (
            complete
            & (seed.index > FAILED)
            & beats(seed, high)
            & ~(alive & (grades.value == seed.value)).any()
        )
        # A seed far ahead of the others would draw them all into its basin.
        joins &= beats(low, seed) | (self.left < _LATE * memory.length)
        newcomer = select(shrinks, take(members, size - 1), self.seed)
        size -= shrinks
        memory = replace(
            memory,
            members=put(members, last, newcomer, shrinks | joins),
            size=size,
            cursor=jax.lax.rem(memory.cursor + count, size),
        )
        alike = (low.index == high.index) & (high.value - low.value <= _CONVERGED * abs(low.value))
        return memory, complete & alike


def start_from(record: Trial, key: jax.Array) -> Start:
    """The start of a run, which chooses its own extent and size."""
    return Start(
        trial=record, radius=jnp.ones((), record.point.dtype), key=key, effort=jnp.int32(0)
    )


def _most(setup: Setup, children: int) -> int:
    return max(min(_MOST_A_VARIABLE * setup.dimension, _MOST), children)


def _box(setup: Setup, start: Start, whole: jax.Array) -> jax.Array:
    point = start.trial.point
    chances = hashing.uniform(~start.key, point.shape, setup.dtype)
    freed = whole | (chances <= jnp.maximum(chances.min(), _FREED))
    reach = jnp.where(freed, 1, _KEPT * ~setup.space.unordered).astype(setup.dtype)
    return jnp.clip(jnp.stack([point - reach, point + reach]), 0, 1)


def _parents(memory: RecombinationMemory) -> jax.Array:
    return jax.lax.rem(memory.cursor + indices(len(memory.drawn)), memory.size)


def _select(memory: RecombinationMemory, tried: Trial, used: jax.Array) -> RecombinationMemory:
    """Children replace their parents, and the means move towards the values that worked."""
    places, grades = _parents(memory), tried.grade
    parents = take(memory.members, places)
    kept, first = used & ~beats(parents.grade, grades), parents.grade.index < FAILED
    won = used & ~first & beats(grades, parents.grade)
    worked = jnp.where(won[:, None], memory.drawn, 0)
    rate = _LEARNING * (tally(used) / memory.size).astype(worked.dtype)
    means = memory.means + rate * ((worked**2).sum(0) / worked.sum(0) - memory.means)
    return replace(
        memory,
        members=put(memory.members, places, Members(point=tried.point, grade=grades), kept),
        replaced=put(memory.replaced, places, select(first, tried.point, parents.point), kept),
        means=jnp.where(jnp.isfinite(means), means, memory.means),
    )


def _breed(setup: Setup, memory: RecombinationMemory) -> tuple[jax.Array, RecombinationMemory]:
    """The children of the next parents. One that has not been tried is placed at random."""
    n, width, members = setup.dimension, len(memory.drawn), memory.members
    key = hashing.mix(memory.key, 0)
    draws = hashing.uniform(key, (width, n + _CHOICES + 2 + _TOURNAMENT), setup.dtype)
    chances, choices, picks = jnp.split(draws, (n, n + _CHOICES), axis=1)
    bold, wild, vary, old, axis = jnp.unstack(choices, axis=1)
    picks = (picks * memory.size.astype(setup.dtype)).astype(jnp.int32)
    means = jnp.where(bold[:, None] < _BOLD_SHARE, _BOLD, memory.means[None])
    scale = jnp.minimum(abs(means[:, 0] + _SCALE_SPREAD * jnp.tan(math.pi * (wild - 0.5))), 1)
    crossover = jnp.clip(means[:, 1] + _CROSSOVER_RANGE * (vary - 0.5), _LEAST_CROSSOVER, 1)

    rivals = picks[:, 2:]
    winner = jax.vmap(best_of, (0, None))(take(members.grade, rivals), jnp.ones(_TOURNAMENT, bool))
    parents = take(members, _parents(memory))
    here, good = parents.point, take(members.point, jax.vmap(take)(rivals, winner))
    other = select(old < _FROM_REPLACED, *take((memory.replaced, members.point), picks[:, 1]))
    moved = here + scale[:, None] * (good - here + take(members.point, picks[:, 0]) - other)
    # Halfway to a face, so that a minimum on it is approached and the members stay apart.
    moved = jnp.where(moved < 0, here / 2, jnp.where(moved > 1, (1 + here) / 2, moved))
    moved = jnp.where(setup.space.unordered[None], other, moved)
    always = (axis[:, None] * n).astype(jnp.int32) == indices(n)[None]
    points = jnp.where(always | (chances < crossover[:, None]), moved, here)
    low, high = memory.box[:, None]
    points = select(parents.grade.index < FAILED, low + chances * (high - low), points)
    return points, replace(memory, drawn=jnp.stack([scale, crossover], 1), key=key)
