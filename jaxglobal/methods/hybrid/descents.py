"""The default's descents: each is watched, and dropped once it heads for a known minimum."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import arrays, select
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import minima, policy
from jaxglobal.methods.hybrid.minima import BowlView, Minimum
from jaxglobal.methods.hybrid.starts import EMPTY, FINISH, HOP, POLISH, Candidate
from jaxglobal.methods.local import runs
from jaxglobal.methods.local.stage import BaseStage, Round, Start
from jaxglobal.store.outcome import Grade, Trial, beats


@arrays
class WatchedDescent:
    round: Round
    kind: jax.Array  # [] Of its start. EMPTY once its result has been processed.
    radius: jax.Array  # []
    first: jax.Array  # [] The value at its start.
    bowl_view: BowlView  # Of its start.
    targets: jax.Array  # [MINIMA] The known minima that it has come to.
    dropped: jax.Array  # []
    settled: jax.Array  # [] If it is done, it is at a minimum as far as one can tell.
    leading: jax.Array  # [] Its best trial is the record.


def idle(stage: BaseStage, setup: Setup) -> WatchedDescent:
    zeros, no = jnp.zeros(policy.MINIMA, jnp.float32), jnp.bool_(False)
    return WatchedDescent(
        round=runs.idle(stage, setup),
        kind=jnp.int32(EMPTY),
        radius=jnp.ones((), setup.dtype),
        first=jnp.zeros((), setup.dtype),
        bowl_view=BowlView(level=zeros, degree=zeros),
        targets=jnp.zeros(policy.MINIMA, bool),
        dropped=no,
        settled=no,
        leading=no,
    )


def begin(
    stage: BaseStage,
    setup: Setup,
    old: WatchedDescent,
    start: Candidate,
    key: jax.Array,
    do: jax.Array,
) -> WatchedDescent:
    first = Start(trial=start.trial, radius=start.radius, key=key, effort=jnp.int32(0))
    new = replace(
        old,
        round=stage.init(setup, first),
        kind=start.kind,
        radius=start.radius,
        first=start.priority.value,
        bowl_view=replace(old.bowl_view, degree=jnp.zeros_like(old.bowl_view.degree)),
    )
    return select(do, new, old)


def advance(
    stage: BaseStage,
    setup: Setup,
    old: WatchedDescent,
    tried: Trial,
    known: Minimum,
    record: Grade,
    base: Grade,
    displaced: jax.Array,
) -> WatchedDescent:
    """The next round. A descent from a hop has to beat the `base`, not the `record`.

    One that is `displaced` ends, unless it holds the record.
    """
    thorough = (old.kind == POLISH) | (old.kind == FINISH)
    rival = select(thorough, old.round.best.grade, select(old.kind == HOP, base, record))
    new = stage.advance(setup, old.round, tried, rival)
    here, lowest = new.best.point, stage.lowest(new)
    step = ((new.points[0] - here) ** 2).sum()
    near = jnp.minimum(policy.NEAR * old.radius, policy.NEAREST) ** 2
    targets = minima.squared_distances(known, here) < near
    targets &= ~beats(new.best.grade, known.grade)
    dropped, bowl_view = targets.any(), old.bowl_view
    if (slope := stage.slope(new)) is not None:
        seen = minima.bowl_view(known, new.best, slope)
        dropped |= minima.explains(known, seen)
        bowl_view = select(seen.degree != 0, seen, bowl_view)
    dropped = (dropped & ~thorough) | (displaced & beats(record, lowest))
    converged = ~beats(rival, lowest) | (step < policy.CONVERGED**2)
    return replace(
        old,
        round=replace(new, done=new.done | dropped),
        bowl_view=bowl_view,
        targets=targets,
        dropped=dropped,
        settled=thorough | (converged & ~new.rough),
        leading=~dropped & ~beats(record, lowest),
    )
