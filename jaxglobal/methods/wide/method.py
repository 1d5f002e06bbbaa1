"""`Wide`: hands out a round's points, and collects their trials in whatever order they come."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import materialised
from jaxglobal.base import hashing
from jaxglobal.base.control import run_if_any
from jaxglobal.base.trees import arrays, indices, options, put, repeat, select, static, take, tally
from jaxglobal.engine.method import EXTERNAL, Asked, BaseMethod, Setup
from jaxglobal.methods.local.stage import BaseStage
from jaxglobal.methods.wide import rounds
from jaxglobal.methods.wide.rounds import Rounds
from jaxglobal.store.outcome import Trial, beats, best_of

_TOLD_APART = 8  # Tickets tell so many rounds apart.


@arrays
class Inbox:
    """What has come back since the round began."""

    trials: Trial  # [batch] By slot. One that is missing counts as failed.
    guess: Trial | None  # The best trial from outside, without its Jacobian.
    batches: jax.Array  # [] Asked for: the round's own, and then spare ones.
    waiting: jax.Array  # [] The round's trials that have yet to be told.
    spares: jax.Array  # [] Spare trials that have been told.


@arrays
class WideState:
    search: rounds.RoundsState
    inbox: Inbox


@options
class Wide(BaseMethod):
    """What `Hybrid` becomes in wide rounds."""

    descent: BaseStage
    seed: Any
    recombines: bool = static()
    curves: int = static()

    def uses_gradients(self) -> bool:
        return True

    def init(self, setup: Setup) -> WideState:
        return WideState(search=self._rounds(setup).init(), inbox=_empty(setup, setup.external))

    def ask(self, setup: Setup, state: WideState, wanted: jax.Array) -> tuple[Asked, WideState]:
        """The round's points. While those are still out, spare ones instead."""
        inbox, turn = state.inbox, indices(setup.batch_size)
        chosen = self._rounds(setup).points(state.search), _first_ticket(setup, state) + turn
        if not setup.synchronous:
            spare = self._spare_points(setup, state), chosen[1] + setup.batch_size
            chosen = select(inbox.batches == 0, chosen, spare)
        waiting = jnp.where(inbox.batches == 0, wanted, inbox.waiting)
        inbox = replace(inbox, batches=inbox.batches + (wanted > 0), waiting=waiting)
        asked = Asked(points=chosen[0], tickets=chosen[1], valid=turn < wanted)
        return asked, replace(state, inbox=inbox)

    def tell(
        self, setup: Setup, state: WideState, trials: Trial, tickets: jax.Array, valid: jax.Array
    ) -> WideState:
        inbox = _collect(setup, state, trials, tickets, valid)
        # Trials that a whole spare batch has overtaken may never come.
        complete = (inbox.waiting <= 0) | (inbox.spares >= setup.batch_size)

        def advance(state: WideState) -> WideState:
            told = state.inbox.trials, state.inbox.guess, tally(valid) > 0
            search = self._rounds(setup).advance(state.search, *told)
            return WideState(search=search, inbox=_empty(setup, inbox.guess is not None))

        state = replace(state, inbox=inbox)
        return (
            advance(state)
            if setup.unbroken
            else run_if_any(complete & (inbox.batches > 0), advance, state)
        )

    def minima(self, setup: Setup, state: WideState) -> tuple[jax.Array, jax.Array, jax.Array]:
        known, feasible = state.search.minima, len(state.search.record.values)
        return known.point, known.grade.value, known.settled & (known.grade.index == feasible)

    def grow(self, setup: Setup, state: WideState) -> WideState:
        return state

    def _rounds(self, setup: Setup) -> Rounds:
        budget = setup.max_trials.astype(np.float32) if self.recombines else None
        return Rounds(setup, self.descent, hashing.mix(self.seed, 0), budget, self.curves)

    def _spare_points(self, setup: Setup, state: WideState) -> jax.Array:
        """Half of them anywhere, and the others only part of the way there from the record."""
        key = hashing.mix(hashing.mix(~self.seed, state.search.number), state.inbox.batches)
        draws = hashing.uniform(key, (setup.batch_size, setup.dimension + 1), setup.dtype)
        record, share = state.search.record.point[None], jnp.minimum(2 * draws[:, :1], 1) ** 4
        return record + share * (draws[:, 1:] - record)


def _empty(setup: Setup, guesses: bool) -> Inbox:
    blank, zero = setup.blank_trial(), jnp.int32(0)
    guess = replace(blank, jacobian=None) if guesses else None
    trials = repeat(blank, setup.batch_size)
    return Inbox(trials=trials, guess=guess, batches=zero, waiting=zero, spares=zero)


def _first_ticket(setup: Setup, state: WideState) -> jax.Array:
    """A round has a ticket for each slot, and as many for its spare points."""
    return (state.search.number & (_TOLD_APART - 1)) * 2 * setup.batch_size


def _collect(
    setup: Setup, state: WideState, trials: Trial, tickets: jax.Array, valid: jax.Array
) -> Inbox:
    inbox, size, slots = state.inbox, setup.batch_size, tickets - _first_ticket(setup, state)
    if setup.unbroken and not setup.external:  # They come in the order of their slots.
        values = jnp.where((valid & (slots == indices(size)))[:, None], trials.values, jnp.nan)
        return replace(inbox, trials=replace(trials, values=materialised(values)))
    own, guess = valid & (slots >= 0) & (slots < size), inbox.guess
    if guess is not None:
        grades, record = trials.grade, state.search.record.grade
        # A spare or a late trial is worth a descent only if it may be a record.
        worthy = valid & ~own & ((tickets == EXTERNAL) | (grades.value < record.value))
        best, found = take((replace(trials, jacobian=None), worthy), best_of(grades, worthy))
        guess = select(found & beats(best.grade, guess.grade), best, guess)
    return replace(
        inbox,
        trials=put(inbox.trials, slots, trials, own),
        guess=guess,
        waiting=inbox.waiting - tally(own),
        spares=inbox.spares + tally(valid & (slots >= size) & (slots < 2 * size)),
    )
