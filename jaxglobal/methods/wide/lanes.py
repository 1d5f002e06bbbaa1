"""Descents side by side. Each lane makes one step a round, and starts anew when it has ended."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.backend import materialised
from jaxglobal.base.linalg import dot
from jaxglobal.base.trees import arrays, indices, repeat, select
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import minima
from jaxglobal.methods.hybrid.minima import Minimum
from jaxglobal.methods.hybrid.policy import CONVERGED
from jaxglobal.methods.local.quasi_newton import with_curvature_of
from jaxglobal.methods.local.stage import BaseStage, Round, Start
from jaxglobal.methods.wide import policy
from jaxglobal.store.outcome import FAILED, Grade, Trial, beats


@arrays
class Lane:
    round: Round  # While it is `done`, its point is the start of the next descent.
    radius: jax.Array  # [] The scale of that descent's first step.
    hopped: jax.Array  # [] It starts near a minimum, and so with the last descent's curvature.
    home: Trial  # The best end of this lane's descents, without its Jacobian.


@arrays
class End:
    trial: Trial  # Without its Jacobian.
    dropped: jax.Array  # [] The descent has failed, or heads for a known minimum.
    new: jax.Array  # [] It has just ended otherwise.
    settled: jax.Array  # [] It has converged to a smooth minimum.


def seen_by_descents(setup: Setup) -> Setup:
    """Every trial has a Jacobian, and a fit's trial has no values but the sum of squares."""
    return replace(
        setup, gradients=True, constraints=setup.constraints * (not setup.feasibility.fit)
    )


def init(stage: BaseStage, setup: Setup, starts: jax.Array) -> Lane:
    inner = seen_by_descents(setup)
    blank, radius = inner.blank_trial(), jnp.asarray(policy.FIRST_STEP, setup.dtype)
    if setup.feasibility.fit:
        rows = setup.outputs if setup.gradients else setup.dimension + 1
        blank = replace(blank, jacobian=jnp.zeros((rows, setup.dimension), setup.dtype))
    done = replace(stage.init(inner, _start(blank, radius)), done=jnp.bool_(True))
    lane = Lane(
        round=done, radius=radius, hopped=jnp.bool_(False), home=replace(blank, jacobian=None)
    )
    lanes = repeat(lane, len(starts))
    return replace(lanes, round=replace(lanes.round, points=starts[:, None]))


def advance(
    stage: BaseStage,
    setup: Setup,
    known: Minimum | None,
    screen: bool,
    rival: Grade,
    lane: Lane,
    trial: Trial,
    rejected: jax.Array,
) -> tuple[Lane, End]:
    """A descent gives up if it cannot beat the `rival`, or heads for a `known` minimum.

    With `screen`, one that starts anywhere ends at once if it is in such a minimum's bowl.
    """
    inner = seen_by_descents(setup)
    begun = stage.init(inner, _start(trial, lane.radius))
    begun = select(lane.hopped, with_curvature_of(begun, lane.round), begun)
    old = select(lane.round.done, begun, lane.round)
    tried = replace(trial, point=trial.point[None], values=trial.values[None])
    new = stage.advance(inner, old, tried, rival)
    new = replace(new, points=materialised(new.points), done=materialised(new.done))
    end, step = replace(new.best, jacobian=None), new.points[0] - new.best.point
    dropped = rejected | (end.grade.index == FAILED)
    if known is not None:
        near = minima.squared_distances(known, new.points[0]) < (policy.NEAR * lane.radius) ** 2
        dropped |= (near & known.settled & ~beats(end.grade, known.grade)).any()
    if known is not None and screen:
        assert trial.jacobian is not None
        in_a_bowl = minima.explains(known, minima.bowl_view(known, trial, trial.jacobian))
        dropped |= lane.round.done & ~lane.hopped & in_a_bowl
    ended = new.done & ~dropped
    converged = ~beats(rival, end.grade) | (dot(step, step) < CONVERGED**2)
    home = select(ended & beats(end.grade, lane.home.grade), end, lane.home)
    lane = replace(lane, round=replace(new, done=new.done | dropped), home=home)
    return lane, End(trial=end, dropped=dropped, new=ended, settled=converged & ~new.rough)


def rejections(setup: Setup, lanes: Lane, trials: Trial) -> jax.Array:
    """The infeasible starts to draw again, which is quicker than to descend if many are feasible.

    Some lanes descend all the same, since only they can find a small feasible island.
    """
    drawn = lanes.round.done & ~lanes.hopped & (lanes.radius == policy.FIRST_STEP)
    feasible = trials.grade.index == trials.values.shape[1]
    surplus = jnp.where(drawn, feasible.astype(setup.dtype) - policy.FEASIBLE_SHARE, 0).sum()
    return drawn & ~feasible & (surplus > 0) & (indices(len(drawn)) % policy.PERSISTENT != 0)


def restart(lanes: Lane, which: jax.Array, starts: jax.Array, radii: Any, hopped: Any) -> Lane:
    old = lanes.round.points, lanes.radius, lanes.hopped
    at, radii, hopped = select(which, (starts[:, None], radii, hopped), old)
    new = replace(lanes.round, points=at, done=lanes.round.done | which)
    return replace(lanes, round=new, radius=radii, hopped=hopped)


def _start(trial: Trial, radius: jax.Array) -> Start:
    return Start(trial=trial, radius=radius, key=jnp.uint32(0), effort=jnp.int32(0))
