"""`Noisy`: how a budget is divided among exploring, local searches, and repeats of the answer."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.control import update_if
from jaxglobal.base.trees import (
    arrays,
    indices,
    options,
    ordinals,
    put,
    select,
    static,
    take,
    tally,
    transplant,
)
from jaxglobal.engine.method import Asked, BaseMethod, Setup
from jaxglobal.methods.bayesian.geometry import snap
from jaxglobal.methods.bayesian.surrogate import product
from jaxglobal.methods.covering.pooled import Pooled
from jaxglobal.methods.hybrid import Hybrid
from jaxglobal.methods.local.widening import guess_axes, near_guess
from jaxglobal.methods.noisy import region as regions
from jaxglobal.methods.noisy.region import Region
from jaxglobal.store.outcome import FAILED, Grade, Trial, beats, best_of, worst

# Shares of the budget.
_EXPLORING, _BY_THE_USERS_METHOD = 0.12, 0.5
_COMPARING = 0.4  # For short searches from several points, of which the best goes on.
_FINAL = 0.08  # For repeats of the answer.
_REPEATS, _BETWEEN_REPEATS = 8, 16  # Meanwhile: so many, after so many times that of other trials.
_MOST_STARTS, _TRIALS_A_TERM = 8, 12  # A short search needs so many trials for each coefficient.
_RADIUS, _APART = 0.1, 0.25  # Of a new region; and from earlier ones, as a mean over the axes.
_REACH = 2.0  # Of the points around a guess, on the scale on which its spread is about 1.
_KEPT = 2**13  # The latest so many trials are fitted.
_GENERATIONS = 96  # A generation is at least the trials so far, divided by this.
_OWN = 2**30 + 2**29  # The ticket of a point that is not the explorer's.


def admits_noise(method: BaseMethod, equalities: int = 0) -> bool:
    """A proof or an equality needs exact values, and one costly value serves many trials."""
    exact = method.certifies() or isinstance(method, Pooled) or equalities
    return not exact and getattr(method, "costly", None) is None


@arrays
class NoisyState:
    explorer: Any
    points: jax.Array  # [kept, N]
    grades: Grade  # [kept]
    fresh: jax.Array  # [kept] Explored, and far from where the searches so far began and ended.
    region: Region  # The search that is running.
    leader: Region  # The best of those that have ended.
    starts: jax.Array  # [] Searches begun. Going on with the leader counts as one.
    asked: jax.Array  # []
    told: jax.Array  # []
    next_fit: jax.Array  # [] In trials told.
    next_repeats: jax.Array  # []
    answer: jax.Array  # [N] The point that is being repeated,
    repeats: jax.Array  # [] and how often still.
    final: jax.Array  # [] Whether those are the last.


@options
class Noisy(BaseMethod):
    """Explores, searches from the best points in turn, and goes on with the best search.

    Now and then, and at the end, it repeats its best guess. The engine's result is their mean.
    It learns from any trials in any order, so it needs no tickets.
    """

    explorer: BaseMethod | None  # The user's method. Without one, the first points are random.
    seed: Any = 0
    budget: Any = None
    kept: int = static(default=0)

    @classmethod
    def instead_of(cls, method: BaseMethod) -> "Noisy":
        if not admits_noise(method):
            raise ValueError(
                f"{method.name} needs exact values with these options, so it cannot take key or "
                "noise=True; use the default method"
            )
        plain = isinstance(method, Hybrid) and replace(method, curves=1).is_default()
        return cls(None, method.seed) if plain else cls(method)  # type: ignore[attr-defined]

    @property
    def name(self) -> str:
        return "A search under noise"

    def specialise(self, setup: Setup, max_trials: int) -> "Noisy":
        explorer = self.explorer and self.explorer.specialise(setup, max_trials)
        kept = min(1 << (max_trials - 1).bit_length(), _KEPT)
        kept = max(kept, 4 * setup.batch_size, 2**9)
        return Noisy(explorer, self.seed, np.int32(max_trials), kept)

    def averages(self) -> bool:
        return True

    def takes_starts(self) -> bool:
        return self.explorer is None or self.explorer.takes_starts()

    def is_light(self, setup: Setup) -> bool:
        return False

    def init(self, setup: Setup) -> NoisyState:
        centre, nothing = jnp.full(setup.dimension, 0.5, setup.dtype), worst(setup.dtype)
        region, zero = regions.around(centre, _radius(setup), nothing), jnp.int32(0)
        return NoisyState(
            explorer=self.explorer and self.explorer.init(setup),
            points=jnp.zeros((self.kept, setup.dimension), setup.dtype),
            grades=jax.tree.map(lambda a: jnp.full(self.kept, a), nothing),
            fresh=jnp.zeros(self.kept, bool),
            region=region,
            leader=region,
            starts=zero,
            asked=zero,
            told=zero,
            next_fit=zero,
            next_repeats=zero,
            answer=centre,
            repeats=zero,
            final=jnp.bool_(False),
        )

    def ask(self, setup: Setup, state: NoisyState, wanted: jax.Array) -> tuple[Asked, NoisyState]:
        turn, shape = indices(setup.batch_size), (setup.batch_size, setup.dimension)
        explored, _, _, last = self._plan(setup)
        count = jnp.maximum(state.asked, state.told)
        closing = (count + wanted > last) & ~state.final & (wanted > 0)
        state = self._repeating(state, closing, jnp.int32(2**30))
        due = (state.told >= state.next_repeats) & (state.starts > 0) & ~state.final & ~closing
        state = self._repeating(state, due & (wanted > 0), jnp.int32(_REPEATS))
        # The last batch before the final repeats is shared with them.
        repeated = (turn < state.repeats) & (~closing | (count + turn >= last))

        key = hashing.mix(hashing.mix(self.seed, setup.ranks.stream), count)
        region, exploring = state.region, state.starts == 0
        steps = product(hashing.normal(key, shape, setup.dtype), region.factor.T)
        points = jnp.clip(region.centre[None] + steps, 0, 1)
        points = jnp.where(exploring, _explored(setup, key, count), points)
        points = select(repeated, state.answer[None], points)
        valid, tickets, explorer = turn < wanted, jnp.full(len(turn), _OWN, jnp.int32), None
        if self.explorer is not None:
            share = jnp.where((count < explored) & ~repeated.any(), wanted, 0)
            placed, explorer = self.explorer.ask(setup, state.explorer, share)
            theirs = placed.points, placed.tickets, placed.valid
            points, tickets, valid = select(placed.valid.any(), theirs, (points, tickets, valid))
        state = replace(
            state,
            explorer=explorer,
            asked=jnp.where(valid.any(), count + tally(valid), state.asked),
            repeats=state.repeats - tally(repeated & valid),
            final=state.final | closing,
        )
        return Asked(points=points, tickets=tickets, valid=valid), state

    def tell(
        self, setup: Setup, state: NoisyState, trials: Trial, tickets: jax.Array, valid: jax.Array
    ) -> NoisyState:
        explorer, (explored, *_) = state.explorer, self._plan(setup)
        if self.explorer is not None:
            theirs = valid & (tickets != _OWN) & (state.starts == 0)
            explorer = self.explorer.tell(setup, explorer, trials, tickets, theirs)
        new = snap(setup.space, trials.point), trials.grade, (state.starts == 0) | (tickets < 0)
        places = (state.told + ordinals(valid)) % self.kept
        points, grades, fresh = put((state.points, state.grades, state.fresh), places, new, valid)
        told = state.told + tally(valid)
        state = replace(
            state, explorer=explorer, points=points, grades=grades, fresh=fresh, told=told
        )
        due = valid.any() & (told >= jnp.maximum(state.next_fit, explored)) & ~state.final
        return update_if(due, lambda old: self._generation(setup, old), state, in_place=True)

    def grow(self, setup: Setup, state: NoisyState) -> NoisyState:
        moved = transplant(replace(state, explorer=None), replace(self.init(setup), explorer=None))
        explorer = self.explorer and self.explorer.grow(setup, state.explorer)
        return replace(moved, explorer=explorer, repeats=jnp.int32(0), final=jnp.bool_(False))

    def _plan(self, setup: Setup) -> tuple[jax.Array, ...]:
        """The trials that explore; the short searches and their trials; where the repeats begin."""

        def share(part: float) -> jax.Array:
            return (part * jnp.asarray(self.budget, jnp.float32)).astype(jnp.int32)

        explored = jnp.minimum(share(_EXPLORING), self.kept // 8)
        explored = share(_BY_THE_USERS_METHOD) if self.explorer else explored
        explored = jnp.maximum(explored, 2 if setup.starts is None else 2 + len(setup.starts))
        compared = share(_COMPARING / 2 if self.explorer else _COMPARING)
        compared = jnp.minimum(compared, self.kept * 7 // 8)  # While the explored points last.
        starts = compared // (_TRIALS_A_TERM * regions.terms(setup.dimension))
        starts = jnp.clip(starts, 1, _MOST_STARTS)
        final = jnp.maximum(share(_FINAL), jnp.minimum(share(0.25), _REPEATS))
        return explored, starts, jnp.maximum(compared // starts, 1), self.budget - final

    def _repeating(self, state: NoisyState, begin: jax.Array, repeats: jax.Array) -> NoisyState:
        region = select(beats(state.leader.level, state.region.level), state.leader, state.region)
        record = take(state.points, best_of(state.grades, state.grades.index >= FAILED))
        pause = jnp.maximum(_REPEATS * _BETWEEN_REPEATS, state.told // 8)
        new = jnp.where(state.starts > 0, region.answer, record), repeats, state.told + pause
        answer, repeats, after = select(
            begin, new, (state.answer, state.repeats, state.next_repeats)
        )
        return replace(state, answer=answer, repeats=repeats, next_repeats=after)

    def _generation(self, setup: Setup, state: NoisyState) -> NoisyState:
        explored, starts, each, _ = self._plan(setup)
        number = jnp.minimum((state.told - explored) // each + 1, starts + 1)
        smallest = 4 + int(3 * math.log(setup.dimension))
        smallest = max(smallest, regions.terms(setup.dimension) // 8)
        size = jnp.maximum(max(smallest, setup.batch_size), state.told // _GENERATIONS)
        first = jnp.where(state.starts == 0, state.told + 4 * size, state.next_repeats)
        begins, last = number > state.starts, (number > starts) & (state.starts > 0)
        state = select(begins, self._next_search(setup, state, last), state)
        pace = jnp.sqrt(size.astype(setup.dtype) / smallest)
        region = regions.moved(
            setup.space, state.region, state.points, state.grades, setup.outputs, pace
        )
        return replace(
            state,
            region=region,
            starts=jnp.maximum(number, state.starts),
            next_fit=state.told + size,
            next_repeats=first,
        )

    def _next_search(self, setup: Setup, state: NoisyState, last: jax.Array) -> NoisyState:
        def far_from(point: jax.Array) -> jax.Array:
            return ((state.points - point[None]) ** 2).mean(1) > _APART**2

        leader = select(beats(state.region.level, state.leader.level), state.region, state.leader)
        fresh = state.fresh & ((state.starts == 0) | far_from(state.region.centre))
        start, nothing = take(state.points, best_of(state.grades, fresh)), worst(setup.dtype)
        goes_on = last | (~fresh.any() & (state.starts > 0))
        return replace(
            state,
            region=select(goes_on, leader, regions.around(start, _radius(setup), nothing)),
            leader=select(goes_on, replace(leader, level=nothing), leader),
            fresh=fresh & far_from(start),
        )


def _explored(setup: Setup, key: jax.Array, count: jax.Array) -> jax.Array:
    """The user's starts, and then random points, which lie around the guess if there is no box."""
    points = hashing.uniform(key, (setup.batch_size, setup.dimension), setup.dtype)
    shares = _REACH * hashing.uniform(key + 1, (setup.batch_size, 1), setup.dtype)
    points = near_guess(setup, 0, points, shares)
    if setup.starts is None:
        return points
    numbers = count + indices(setup.batch_size) - 1  # The first trial may be x0.
    given = (numbers >= 0) & (numbers < len(setup.starts))
    return select(given, take(setup.starts, numbers), points)


def _radius(setup: Setup) -> jax.Array:
    radius = jnp.full(setup.dimension, _RADIUS, setup.dtype)
    if setup.space.stretch is None:
        return radius
    used, _, unit = guess_axes(setup)
    return jnp.where(used, jnp.minimum(unit / 2, radius), radius)
