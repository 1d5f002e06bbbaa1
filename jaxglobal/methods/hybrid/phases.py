"""The phases of a long search without gradients, in each of which one stage takes most trials.

While descents keep finding new minima, the two populations have a turn each. The evolution strategy
follows trends and narrow valleys, and recombination finds what lies in another funnel. Either needs
thousands of trials before it shows a gain, so they cannot earn their shares as they go.

Recombination stalls in a narrow valley, far from its end. So the evolution strategy finishes each
run, and the next one begins only if that leaves trials over.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import policy
from jaxglobal.methods.hybrid.allocation import EVOLUTION, RECOMBINATION
from jaxglobal.methods.hybrid.schedule import SchedulerState
from jaxglobal.methods.local import evolution

MIXED, EVOLVING, RECOMBINING, FINISHING = map(np.int32, range(4))


def advance(
    setup: Setup, schedule: SchedulerState, budget: Any, paused: jax.Array
) -> tuple[SchedulerState, jax.Array]:
    """Go on to the next phase if it is due, while the evolution strategy is `paused`.

    Also returns whether that strategy should begin a run with a large population.
    """
    phase, trials, own = schedule.phase, schedule.trials, schedule.record_runs[EVOLUTION]
    assert phase is not None
    run, called_for = own.round, calls_for_a_run(schedule, budget)
    due = (trials > policy.PHASES[0] * budget) & called_for
    extent = jnp.where(run.done, 0, evolution.extent(run.memory))
    settled = extent < policy.HANDOVER
    over = jnp.where(phase == EVOLVING, settled, (phase == RECOMBINING) & (trials >= end(budget)))
    over = paused & jnp.where(phase == MIXED, due, over)
    polished = ((extent < policy.POLISHED) | ~own.leading) & ~schedule.results.unpolished
    again = (phase == FINISHING) & polished & called_for
    small = run.done | (run.memory.population == evolution.least(setup))
    return replace(schedule, phase=phase + over - again), over & (phase == MIXED) & small


def recombined(schedule: SchedulerState, ended: jax.Array) -> SchedulerState:
    """If a run of recombination has `ended`, the record is polished, unless it has been before."""
    own, found = schedule.record_runs[RECOMBINATION], schedule.results
    unpolished = found.unpolished | (ended & (own.leading | (own.launched == 1)))
    phase: Any = schedule.phase
    found, phase = replace(found, unpolished=unpolished), jnp.where(ended, FINISHING, phase)
    return replace(schedule, results=found, phase=phase)


def end(budget: Any) -> jax.Array:
    """The trials by which recombination should have converged."""
    return policy.PHASES[1] * budget


def calls_for_a_run(schedule: SchedulerState, budget: Any) -> jax.Array:
    """Whether descents keep finding new minima, and enough trials are left for a population."""
    rugged = schedule.results.allocation.discovery_rate > policy.RUGGED_DISCOVERY_RATE
    return rugged & (end(budget) - schedule.trials > policy.SHORTEST_RUN * budget)


def favoured(schedule: SchedulerState) -> jax.Array:
    """The account that takes most trials now, or -1."""
    strategy, population = (schedule.record_runs[each] for each in (EVOLUTION, RECOMBINATION))
    polishing = (schedule.phase == FINISHING) & strategy.leading & ~strategy.round.done
    own = jnp.where(polishing | (schedule.phase == EVOLVING), EVOLUTION, -1)
    return jnp.where(population.round.done, own, RECOMBINATION)
