"""A front under equalities: each point that the search proposes is carried on to their surface."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base.control import update_each
from jaxglobal.base.trees import (
    argmax,
    arrays,
    indices,
    options,
    ordinals,
    repeat,
    select,
    take,
)
from jaxglobal.engine.method import Asked, BaseMethod, Setup
from jaxglobal.methods.local import runs
from jaxglobal.methods.local.runs import Runs
from jaxglobal.methods.local.sqp import SQP
from jaxglobal.methods.local.stage import Round, Start
from jaxglobal.store.outcome import Trial, worst

_STAGE = SQP()
_REACH = 0.5  # The surface may be anywhere.
_MOST_RUNS = 64


@arrays
class ProjectedState:
    search: Any
    runs: Runs
    rounds: Round  # [runs]


@options
class Projected(BaseMethod):
    """Descents that see no objective restore feasibility. `search` is told all their trials.

    The tickets below the batch size are the search's.
    """

    search: BaseMethod

    def may_repeat(self, costly: bool) -> bool:
        return True

    def init(self, setup: Setup) -> ProjectedState:
        own, count = _constraints_alone(setup), min(setup.batch_size, _MOST_RUNS)
        return ProjectedState(
            search=self.search.init(setup),
            runs=runs.free(own, [_STAGE.width(own)] * count),
            rounds=repeat(runs.idle(_STAGE, own), count),
        )

    def ask(
        self, setup: Setup, state: ProjectedState, wanted: jax.Array
    ) -> tuple[Asked, ProjectedState]:
        turn, quota = indices(setup.batch_size), state.runs.quota(wanted)
        left = wanted - quota.sum(dtype=jnp.int32)
        asked, search = self.search.ask(setup, state.search, left)
        issued, tickets = state.runs.hand_out(quota, turn - left)
        own = runs.points_at([state.rounds], tickets), tickets + setup.batch_size
        points, tickets = select(turn < left, (asked.points, asked.tickets), own)
        asked = Asked(points=points, tickets=tickets, valid=turn < wanted)
        return asked, replace(state, search=search, runs=issued)

    def tell(
        self,
        setup: Setup,
        state: ProjectedState,
        trials: Trial,
        tickets: jax.Array,
        valid: jax.Array,
    ) -> ProjectedState:
        search = self.search.tell(setup, state.search, trials, tickets, valid)
        own, count = _constraints_alone(setup), len(state.rounds.done)
        limits = trials.values[:, : own.outputs - 1]
        trials = replace(trials, values=jnp.pad(limits, ((0, 0), (0, 1)), constant_values=jnp.nan))
        collected = state.runs.collect(trials, tickets - setup.batch_size, valid)
        seeds, free = valid & (tickets < setup.batch_size) & (limits > 0).any(1), state.rounds.done
        pairs = free[:, None] & seeds[None] & (ordinals(free)[:, None] == ordinals(seeds)[None])
        begins = pairs.any(1)

        def step(old: Round, begin: jax.Array, seed: Trial, values: jax.Array) -> Round:
            reach = jnp.asarray(_REACH, setup.dtype)
            start = Start(trial=seed, radius=reach, key=jnp.uint32(0), effort=jnp.int32(0))
            old = select(begin, _STAGE.init(own, start), old)
            tried = Trial(point=old.points, values=values, jacobian=None)
            new = _STAGE.advance(own, old, tried, worst(setup.dtype))
            return replace(new, done=new.done | (~begin & (values[0, :-1] <= 0).all()))

        due = begins | (collected.progress.complete & valid.any())
        inputs = begins, take(trials, argmax(pairs, 1)), collected.results(0, count)[0]
        rounds = update_each(due, step, state.rounds, *inputs)
        return ProjectedState(
            search=search, runs=collected.renew(due, runs.size(rounds)), rounds=rounds
        )

    def report(self, setup: Setup, state: ProjectedState) -> dict[str, jax.Array]:
        return self.search.report(setup, state.search)


def _constraints_alone(setup: Setup) -> Setup:
    return replace(setup, constraints=setup.constraints[:-1])
