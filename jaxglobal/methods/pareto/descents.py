"""Descents to the front: first to its ends, and then for one weight after another.

Where the front lies on a curved boundary, a point between two leaders is nearly optimal but not
feasible. A *repair* is a descent that only makes it feasible.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.control import update_each
from jaxglobal.base.trees import (
    arrays,
    indices,
    options,
    ordinals,
    repeat,
    select,
    static,
    take,
    tally,
)
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local import runs
from jaxglobal.methods.local.descent import Descent
from jaxglobal.methods.local.exchanges import Exchanges
from jaxglobal.methods.local.runs import Runs
from jaxglobal.methods.local.stage import BaseStage, Round, Start
from jaxglobal.methods.pareto import scalarisation, steps, weights
from jaxglobal.methods.pareto.scalarisation import Scalarisation
from jaxglobal.methods.pareto.weights import Leaders
from jaxglobal.store.outcome import FAILED, Trial, worst

_MOST_RUNS = 64
_RESTART_PERIOD = 8  # One descent in so many goes to an end from anywhere in the box.
_TIE_BREAK = 1e-3  # The weight of the other objectives, in every second descent to an end.
_REPAIRS = 3  # For each descent under constraints. One costs about as much as a descent's step.
_FIRST_STEP, _LONG_FIRST_STEP = 0.02, 0.2
_RIVAL = 0.03  # A descent that seems so far behind stops at about 1e-4 of the front's extent.
_MEMORY = 0.9  # Past gains fade by this with each descent, so that a rare large one counts.
_ODDS = 1 / 8, 8.0  # The range of the descents' trials for each other trial.


@arrays
class Run:
    round: Round
    objective: Scalarisation
    record: jax.Array  # [] A value below this is a new end of the front, and worth all its digits.
    repair: jax.Array  # [] It sees no objective, and stops at the first feasible point.
    starting: jax.Array  # [] The round is the trial that the descent will start from.


@arrays
class FrontDescentsState:
    runs: Runs
    each: Run  # [runs]
    launched: jax.Array  # []
    allowance: jax.Array  # [] In trials.
    odds: jax.Array  # [] Trials of descents for each other trial.
    # [2] Recent sums, for the other trials and for the descents':
    trials: jax.Array
    gains: jax.Array


@options
class FrontDescents:
    seed: Any
    weights: int = static()

    def init(self, setup: Setup) -> FrontDescentsState:
        own, zeros = scalarisation.problem(setup), jnp.zeros(setup.constraints[-1], setup.dtype)
        width = _stage(own).width(own)
        count = min(max(setup.batch_size // width, 1), _MOST_RUNS)
        blank = Scalarisation(scale=zeros + 1, reference=zeros, weights=zeros)
        no = jnp.bool_(False)
        idle = Run(
            round=runs.idle(_stage(own), own),
            objective=blank,
            record=zeros[0],
            repair=no,
            starting=no,
        )
        return FrontDescentsState(
            runs=runs.free(setup, [width] * count),
            each=repeat(idle, count),
            launched=jnp.int32(0),
            allowance=jnp.float32(0),
            odds=jnp.float32(1),
            trials=jnp.zeros(2, jnp.float32),
            gains=jnp.zeros(2, jnp.float32),
        )

    def ask(
        self, state: FrontDescentsState, wanted: jax.Array, turn: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array, FrontDescentsState]:
        """How many of the `wanted` points are theirs, which come last, and points and tickets."""
        quota = state.runs.quota(wanted, state.allowance > 0)
        count = quota.sum(dtype=jnp.int32)
        issued, tickets = state.runs.hand_out(quota, turn - (wanted - count))
        earned = wanted.astype(jnp.float32) * state.odds / (1 + state.odds)
        allowance = state.allowance + earned - count.astype(jnp.float32)
        state = replace(state, runs=issued, allowance=jnp.minimum(allowance, 2 * len(turn)))
        return count, runs.points_at([state.each.round], tickets), tickets, state

    def tell(
        self,
        setup: Setup,
        state: FrontDescentsState,
        leaders: Leaders,
        trials: Trial,
        tickets: jax.Array,
        valid: jax.Array,
        gains: jax.Array,
    ) -> FrontDescentsState:
        """The `tickets` of other trials are negative. `gains` are what each gave the leaders."""
        collected = state.runs.collect(trials, tickets, valid)
        begins = state.each.round.done & valid.any()
        stepped = collected.progress.complete & valid.any()

        def step(
            run: Run, number: jax.Array, points: jax.Array, values: jax.Array, jacobian: Any
        ) -> Run:
            tried = Trial(point=points, values=values, jacobian=jacobian)
            advanced = _advance(scalarisation.problem(setup), run, run.objective.apply(tried))
            return select(run.round.done, self._begin(setup, run, leaders, number), advanced)

        points = collected.tried(0, state.each.round.points)
        inputs = state.launched + ordinals(begins), points, *collected.results(0, len(begins))
        each = update_each(begins | stepped, step, state.each, *inputs)
        whose = jnp.stack([valid & (tickets < 0), valid & (tickets >= 0)]).astype(jnp.float32)
        state = replace(
            state,
            runs=collected.renew(begins | stepped, runs.size(each.round)),
            each=each,
            launched=state.launched + tally(begins),
            trials=state.trials + whose.sum(1),
            gains=state.gains + (whose * gains[None].astype(jnp.float32)).sum(1),
        )
        ended = stepped & each.round.done & ~each.repair
        return select(ended.any(), _reviewed(state, leaders), state)

    def _begin(self, setup: Setup, old: Run, leaders: Leaders, number: jax.Array) -> Run:
        """The run with this `number`, which begins by trying its start."""
        count, dtype = setup.constraints[-1], setup.dtype
        lattice, neighbours = (
            weights.spread(count, self.weights),
            weights.neighbours(count, self.weights),
        )
        opening = (number < 2 * count) | ~leaders.found
        descent, phase = jnp.divmod(number - 2 * count, 1 + _REPAIRS * (len(setup.constraints) > 1))
        restarts, turn = jnp.divmod(descent, _RESTART_PERIOD)
        repair = ~opening & (phase > 0)
        restart = ~leaders.found | (~opening & ~repair & (turn == _RESTART_PERIOD - 1))

        lap, objective = jnp.divmod(jnp.where(opening, number, restarts), count)
        end = scalarisation.end(leaders, objective, _TIE_BREAK * (lap % 2) * leaders.found)
        weight = steps.weight_in_turn(jnp.where(repair, ~number, descent - restarts), len(lattice))
        inside = scalarisation.towards(
            leaders, *take((jnp.asarray(lattice, dtype), leaders.values), weight)
        )
        weight = jnp.where(opening, take(np.argmax(lattice, 0).astype(np.int32), objective), weight)

        key = hashing.mix(~self.seed, number)
        # On an equality the steps cannot fill the front, so more descents start between leaders.
        start = jnp.where(
            ~opening & (repair | (turn % (2 if setup.feasibility.bands else 4) == 0)),
            steps.between(setup, leaders.points, neighbours, weight, key),
            steps.hop(setup, leaders.points, weight, key),
        )
        start = jnp.where(restart, hashing.uniform(key, start.shape, dtype), start)
        known = (end.weights * leaders.low / end.scale).sum()
        points = repeat(start, len(old.round.points))
        return Run(
            round=replace(old.round, points=points, count=jnp.int32(1), done=jnp.bool_(False)),
            objective=select(opening | restart, end, inside),
            record=jnp.where(opening, jnp.inf, jnp.where(restart, known, -jnp.inf)),
            repair=repair,
            starting=jnp.bool_(True),
        )


def _stage(setup: Setup) -> BaseStage:
    return Exchanges() if setup.space.levels.all() else Descent()


def _advance(setup: Setup, run: Run, tried: Trial) -> Run:
    unseen = run.repair & (indices(setup.outputs) == setup.outputs - 1)
    tried = replace(tried, values=jnp.where(unseen[None], jnp.nan, tried.values))
    first = replace(tried, point=tried.point[0], values=tried.values[0])
    radius = jnp.where(run.objective.is_end | run.repair, _LONG_FIRST_STEP, _FIRST_STEP)
    key = hashing.fingerprint(first.point)
    start = Start(trial=first, radius=radius.astype(setup.dtype), key=key, effort=jnp.int32(0))
    old = select(run.starting, _stage(setup).init(setup, start), run.round)
    best = old.best.grade
    thorough = (best.index < setup.outputs) | (best.value < run.record)
    rival = select(thorough, worst(setup.dtype), replace(best, value=best.value - _RIVAL))
    new = _stage(setup).advance(setup, old, tried, rival)
    repaired = run.repair & (first.values[:-1] <= 0).all()
    new = replace(new, done=new.done | repaired | (new.best.grade.index == FAILED))
    return replace(run, round=new, starting=jnp.bool_(False))


def _reviewed(state: FrontDescentsState, leaders: Leaders) -> FrontDescentsState:
    """Double the descents' share if they have gained more a trial than the rest; else halve it."""
    others, own = state.gains / jnp.maximum(state.trials, 1)
    odds = state.odds * jnp.where((own > others) | ~leaders.found, 2, 0.5).astype(jnp.float32)
    return replace(
        state,
        odds=jnp.clip(odds, *_ODDS),
        trials=_MEMORY * state.trials,
        gains=_MEMORY * state.gains,
    )
