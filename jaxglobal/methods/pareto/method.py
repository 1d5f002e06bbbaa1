"""The search for a front: one global search for all weights, and descents and steps for each.

The objectives arrive in the place of the last constraint function, so every driver serves as it
is, and calls them only where the true constraints hold.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.control import loop, run_if_any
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
)
from jaxglobal.engine.method import EXTERNAL, Asked, BaseMethod, Setup
from jaxglobal.methods.global_search import GlobalSearch, GlobalState
from jaxglobal.methods.pareto import scalarisation, steps, weights
from jaxglobal.methods.pareto.descents import FrontDescents, FrontDescentsState
from jaxglobal.store.outcome import Trial, grade

_GLOBAL_PERIOD = 8  # After the opening, the global search gets one trial for every seven steps.


@arrays
class MinMaxState:
    search: GlobalState
    leaders: weights.Leaders
    descents: FrontDescentsState | None
    points: jax.Array  # [capacity, N]
    values: jax.Array  # [capacity, m + k]
    told: jax.Array  # []
    asked: jax.Array  # [] Without the descents' trials.
    renewal: jax.Array  # [] The count of trials at which all are next scored afresh.


@options
class MinMax(BaseMethod):
    """The global search minimises the lag behind the leaders, which is zero all along the front."""

    weights: int | None = static(default=None)
    seed: Any = 0
    search: GlobalSearch = GlobalSearch()
    opening: Any = 0  # So many trials come before the first random step.

    def specialise(self, setup: Setup, max_trials: int) -> BaseMethod:
        return replace(
            self,
            weights=self.weights or int(np.clip(max_trials // 10, 10, 300)),
            search=self.search.specialise(_scalar(setup), max_trials),
            opening=np.int32(max(max_trials // 10, min(10 * setup.dimension, max_trials // 3))),
        )

    def uses_gradients(self) -> bool:
        return True

    def takes_equalities(self) -> bool:
        return True

    def may_repeat(self, costly: bool) -> bool:
        return True

    def starts_anywhere(self) -> bool:
        return True

    def init(self, setup: Setup) -> MinMaxState:
        descents = self._descents(setup)
        return MinMaxState(
            search=self.search.init(_scalar(setup)),
            leaders=weights.empty(self._lattice(setup), setup.dimension, setup.dtype),
            descents=descents.init(setup) if descents else None,
            points=jnp.zeros((setup.capacity, setup.dimension), setup.dtype),
            values=jnp.zeros((setup.capacity, setup.outputs - 1), setup.dtype),
            told=jnp.int32(0),
            asked=jnp.int32(0),
            renewal=jnp.int32(4),
        )

    def ask(self, setup: Setup, state: MinMaxState, wanted: jax.Array) -> tuple[Asked, MinMaxState]:
        """The descents' points come last, with tickets from 1. The others have the ticket 0."""
        turn, descents = indices(setup.batch_size), self._descents(setup)
        if not descents or not state.descents:
            points, state = self._sample(setup, state, wanted)
            return Asked(points=points, tickets=turn * 0, valid=turn < wanted), state
        count, own, tickets, runs = descents.ask(state.descents, wanted, turn)
        points, state = self._sample(setup, replace(state, descents=runs), wanted - count)
        points, tickets = select(turn < wanted - count, (points, turn * 0), (own, tickets + 1))
        return Asked(points=points, tickets=tickets, valid=turn < wanted), state

    def tell(
        self, setup: Setup, state: MinMaxState, trials: Trial, tickets: jax.Array, valid: jax.Array
    ) -> MinMaxState:
        new, places = (trials.point, trials.values[:, :-1]), state.told + ordinals(valid)
        points, values = put((state.points, state.values), places, new, valid)
        told = state.told + tally(valid)
        # Scores age as the front moves. Renewal at geometric intervals costs a constant factor.
        due = told >= state.renewal
        search = run_if_any(
            due, lambda old: select(due, self.search.init(_scalar(setup)), old), state.search
        )
        split, turn = sum(setup.constraints[:-1]), indices(len(valid))
        lattice = self._lattice(setup)

        def feed(carry: tuple) -> tuple:
            first, search, leaders, gains = carry
            (at, found), live = take((points, values), first + turn), first + turn < told
            limits, objectives = found[:, :split], found[:, split:]
            sound = jnp.where(jnp.isfinite(objectives).all(1), 0, jnp.nan)
            feasible = live & (grade(jnp.column_stack([limits, sound])).index == split + 1)
            leaders, gain = weights.challenge(leaders, lattice, at, objectives, feasible)
            among = (first <= places) & (places < first + len(turn))
            gains += jnp.where(among, take(gain, places - first), 0)
            scores = jnp.column_stack([limits, leaders.lag(objectives) + sound])
            scored = Trial(point=at, values=scores, jacobian=None)
            search = self.search.tell(_scalar(setup), search, scored, turn * 0 + EXTERNAL, live)
            return first + len(turn), search, leaders, gains

        start = (
            jnp.where(due, 0, state.told),
            search,
            state.leaders,
            jnp.zeros(len(turn), setup.dtype),
        )
        _, search, leaders, gains = loop(lambda carry: carry[0] < told, feed, start)
        if (descents := self._descents(setup)) and state.descents:
            runs = descents.tell(setup, state.descents, leaders, trials, tickets - 1, valid, gains)
            state = replace(state, descents=runs)
        return replace(
            state,
            search=search,
            leaders=leaders,
            points=points,
            values=values,
            told=told,
            renewal=jnp.where(due, told + told // 3 + 4, state.renewal),
        )

    def report(self, setup: Setup, state: MinMaxState) -> dict[str, jax.Array]:
        """The lengths of these arrays say which values are what, also under a trace."""
        bands, tolerance = setup.feasibility.bands, setup.feasibility.tolerance
        return {
            "ideal": state.leaders.low,
            "equality_tol": jnp.full(bands // 2, tolerance if bands else 0, setup.dtype),
        }

    def _sample(
        self, setup: Setup, state: MinMaxState, wanted: jax.Array
    ) -> tuple[jax.Array, MinMaxState]:
        """Points of the global search, and random steps from the leaders."""
        turn = indices(setup.batch_size)
        numbers, valid = state.asked + turn, turn < wanted
        far = ~state.leaders.found | (state.told + turn < self.opening)
        far |= numbers % _GLOBAL_PERIOD == 0
        explored, search = self.search.ask(_scalar(setup), state.search, tally(far & valid))
        neighbours = weights.neighbours(setup.constraints[-1], self.weights)

        def step(number: jax.Array) -> jax.Array:
            weight = steps.weight_in_turn(number, len(neighbours))
            key = hashing.mix(self.seed, number)
            return steps.step(setup, state.leaders.points, neighbours, weight, key)

        points = select(explored.valid, explored.points, jax.vmap(step)(numbers))
        return points, replace(state, search=search, asked=state.asked + tally(valid))

    def _descents(self, setup: Setup) -> FrontDescents | None:
        assert self.weights
        needless = setup.space.levels.all() and len(setup.constraints) == 1
        return None if needless else FrontDescents(self.seed, self.weights)

    def _lattice(self, setup: Setup) -> np.ndarray:
        return weights.spread(setup.constraints[-1], self.weights)


def _scalar(setup: Setup) -> Setup:
    """The global search's problem. It finds each trial by its point, since renewal moves them."""
    problem = scalarisation.problem(setup)
    return replace(problem, gradients=False, external=True, capacity=2 * setup.capacity)
