"""Where and when the separable stage and the evolution strategy begin a run."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base import hashing
from jaxglobal.base.trees import select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import phases, policy
from jaxglobal.methods.hybrid.allocation import EVOLUTION, SEPARABLE
from jaxglobal.methods.hybrid.schedule import SchedulerState
from jaxglobal.methods.local import widening
from jaxglobal.methods.local.stage import Start
from jaxglobal.store.outcome import beats

LARGER_RUN = policy.BROAD_RUNS + 1
"""The number of the first broad run with a doubled population."""


def follows_the_hops(setup: Setup) -> bool:
    """Whether, after a failed pass, the separable stage searches through the hops' base.

    In a fit it finds frequencies and peak positions, but not from a record with the wrong ones.
    With gradients, redraws do that better.
    """
    return setup.feasibility.fit and not setup.gradients


def separable(setup: Setup, schedule: SchedulerState, key: jax.Array) -> Start:
    record, own = schedule.record, schedule.record_runs[SEPARABLE]
    windows = jnp.array([policy.NARROWING**turn for turn in range(policy.WINDOWS)], setup.dtype)
    radius = take(windows, jax.lax.rem(own.launched, jnp.int32(policy.WINDOWS)))
    reach = widening.reach(setup, schedule.trials)
    start = Start(trial=record, radius=radius, key=key, effort=jnp.int32(0), reach=reach)
    if not follows_the_hops(setup):
        return start
    base = replace(schedule.results.chain.base, jacobian=record.jacobian)
    whole = replace(start, trial=base, radius=jnp.ones_like(radius))
    return select(beats(record.grade, base.grade) & (own.failures > 0), whole, start)


def needs_polishing(schedule: SchedulerState) -> jax.Array:
    """Polishing the record takes precedence over a run that is not ahead of it."""
    found, own = schedule.results, schedule.record_runs[EVOLUTION]
    lasting = found.allocation.discovery_rate < policy.POLISH_DISCOVERY_RATE
    if (phase := schedule.phase) is not None:
        lasting = (lasting | (phase == phases.FINISHING)) & (phase != phases.EVOLVING)
    behind = own.round.done | ~own.leading | beats(schedule.record.grade, own.round.best.grade)
    return found.unpolished & lasting & behind


def evolution(
    setup: Setup, schedule: SchedulerState, key: jax.Array, number: jax.Array, polish: jax.Array
) -> Start:
    """The run with this `number`: a broad one, or one that stays close to the record."""
    record, plans = schedule.record, []
    first = 1 + round(policy.sparseness(setup.dimension))
    for effort in range(first, first + policy.EFFORTS):
        plans += [(policy.BROAD_SPREAD, effort % policy.EFFORTS)] * policy.BROAD_RUNS
        plans.append((policy.REFINING_STEP, 0))
    radii, efforts = zip(*plans, strict=True)
    plan = jnp.where(polish, len(plans) - 1, jax.lax.rem(number, jnp.int32(len(plans))))
    radius, chosen = take((jnp.array(radii, setup.dtype), jnp.array(efforts, jnp.int32)), plan)
    if schedule.phase is not None:
        finishing = polish & (schedule.phase == phases.FINISHING)
        radius, chosen = jnp.where(finishing, policy.FINISHING_STEP, radius), chosen + finishing
    # After the first, a broad run from the record would only lead back to it.
    away = (radius > policy.REFINING_STEP) & (number > 0) & ~setup.space.unordered
    anywhere = hashing.uniform(key + 1, record.point.shape, setup.dtype)
    inside = 0.5 + (anywhere - 0.5) * (1 - 2 * policy.BROAD_SPREAD)
    inside = widening.confine(setup, schedule.trials, record, inside[None])[0]
    centre = jnp.where(away, inside, record.point)
    return Start(trial=record, radius=radius, key=key, effort=chosen, centre=centre)
