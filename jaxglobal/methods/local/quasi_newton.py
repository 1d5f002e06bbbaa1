"""Descent without constraints: quasi-Newton steps along the faces, and a backtracking search."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import materialised
from jaxglobal.base.control import update_if
from jaxglobal.base.linalg import dot, largest, norm
from jaxglobal.base.trees import arrays, options, select, static
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local import curvature, differences, frame
from jaxglobal.methods.local.stage import BaseStage, Round, Start
from jaxglobal.store.outcome import FAILED, Grade, Trial

# What the round in progress is for.
_START, _STEP, _FIRST_SIDE, _SECOND_SIDE, _ALONG = map(np.int32, range(5))

_GROWTH = 3.0  # A step is at most this many times as long as the one before.
_WOLFE = 0.9  # The slope along a line must ease to this share before it shows any curvature.
_MISSES_TO_RESET, _MOST_MISSES = (
    8,
    12,
)  # Misses on one line after which to go straight downhill, and to stop.
_SEARCHES_FROM = 6  # From this N on, a stencil costs enough for a search along the line to pay.
_INEXACT = 3.0  # It goes on while the minimum is farther than this share of the step, over N,
_FARTHEST, _MOST_ALONG = 4.0, 2  # up to so many times the step, and for so many trials.
_MANY_STEPS = 20  # Steps for each variable, several times what a smooth minimum takes.
_HOPELESS = 3e-3  # Give up when a step promises less than this share of the gap to the record,
_SETTLED = 5e-3  # unless steps are still longer than this.
_WIDEST = 4  # Two-sided differences take steps between so many times ε^¾ and ε^½,
_ABOVE_ROUNDING = 200  # such that a second difference is about so many times the rounding error.
_STEEP = 1e-3  # At a smooth minimum, the gradient has fallen below this share of its largest.


@arrays
class Line:
    """The line being searched, and what led to it."""

    gradient: jax.Array  # [N] At `anchor` and along the faces, in units of `scale`.
    direction: jax.Array  # [N]
    blocked: jax.Array  # [N] Those faces.
    curvature: Any
    anchor: jax.Array  # [N] The point of the latest update of `curvature`.
    age: jax.Array  # [] Lines since `curvature` was reset.
    scale: jax.Array  # [] The gradient's length at that time, which makes steps scale-free.
    steepest: jax.Array  # [] The longest gradient seen.


@arrays
class LineSearch:
    """Without gradients a slope costs N trials, so a few more go to finding the line's minimum."""

    origin: Trial  # Where the slope was taken.
    tries: jax.Array  # [] Since the first step was accepted.


@arrays
class QuasiNewtonMemory:
    phase: jax.Array  # []
    gradient: jax.Array  # [N] At the best point.
    line: Line
    misses: jax.Array  # [] Steps rejected on this line.
    tries: jax.Array  # [] Steps tried in all.
    moved: jax.Array  # [] It has left its start.
    pace: jax.Array  # [] A moving average of the steps' lengths.
    reach: jax.Array  # [] The longest step allowed.
    fine: jax.Array  # [] Differences are two-sided, since one-sided ones have led nowhere.
    size: jax.Array  # [N] Their steps.
    side: tuple[jax.Array, jax.Array] | None  # What the first stencil showed.
    probed: jax.Array | None  # [] The lowest value of any stencil.
    search: LineSearch | None
    frame: jax.Array | None  # [N] Of the `line` and of `reach`.


@options
class QuasiNewton(BaseStage):
    transformation: Any = static(default=None)  # Of optax, to choose the directions instead.

    def width(self, setup: Setup) -> int:
        return differences.width(setup)

    def remember(self, setup: Setup, start: Start) -> QuasiNewtonMemory:
        point, zero, no = start.trial.point, jnp.zeros((), setup.dtype), jnp.bool_(False)
        vector, count = jnp.zeros_like(point), jnp.int32(0)
        searches = not setup.gradients and setup.dimension >= _SEARCHES_FROM
        line = Line(
            gradient=vector,
            direction=vector,
            blocked=jnp.zeros(len(point), bool),
            curvature=curvature.choose(setup, self.transformation).init(point),
            anchor=point,
            age=count,
            scale=zero,
            steepest=zero,
        )
        return QuasiNewtonMemory(
            phase=jnp.asarray(_START),
            gradient=vector,
            line=line,
            misses=count,
            tries=count,
            moved=no,
            pace=start.radius,
            reach=start.radius,
            fine=no,
            size=vector + float(jnp.finfo(setup.dtype).eps) ** 0.5,
            side=None if setup.gradients else (vector[None], vector),
            probed=None if setup.gradients else start.trial.values[0],
            search=LineSearch(origin=start.trial, tries=count) if searches else None,
            frame=frame.unit(setup.space, point),
        )

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        phase, before = state.memory.phase, state.best
        state, accepted, rejected = _judge(setup, state, tried)
        memory, here = state.memory, state.best
        if here.jacobian is None:
            memory, known = _read_stencil(setup, memory, here, tried)
        else:
            gradient = jnp.where(jnp.isfinite(here.jacobian[0]), here.jacobian[0], 0)
            memory, known = replace(memory, gradient=gradient), ~rejected
        # A line that leads nowhere may be the fault of stale curvature.
        retry = rejected & (memory.misses >= _MISSES_TO_RESET) & (memory.line.age > 1)

        def turn(line: Line) -> Line:
            return self._new_line(setup, line, memory, here.point, retry)

        if setup.wide:  # Some lane turns in every round.
            line = select(known | retry, turn(memory.line), memory.line)
        else:
            line = update_if(known | retry, turn, memory.line)
        memory = replace(memory, line=line, misses=jnp.where(known | retry, 0, memory.misses))
        state = replace(state, memory=memory)
        moved = accepted | (phase == _START) | (phase == _ALONG)
        state = _next_round(setup, state, record, known | rejected, moved)
        return state if memory.search is None else _along(setup, state, before, phase, accepted)

    def slope(self, state: Round) -> jax.Array:
        memory = state.memory
        return jnp.where((memory.phase == _STEP) & ~memory.moved, memory.gradient, jnp.nan)[None]

    def lowest(self, state: Round) -> Grade:
        probed, here = state.memory.probed, state.best.grade
        return here if probed is None else replace(here, value=jnp.fmin(probed, here.value))

    def _new_line(
        self,
        setup: Setup,
        line: Line,
        memory: QuasiNewtonMemory,
        point: jax.Array,
        afresh: jax.Array,
    ) -> Line:
        raw = frame.gradient(setup.space, memory.frame, point, memory.gradient)
        own = self.transformation is None
        blocked = jnp.where(raw > 0, point <= 0, point >= 1)
        along = jnp.where(blocked, 0, raw)
        length = materialised(norm(along))
        # Curvature holds only while the faces do.
        keep = ~afresh & (line.age > 0) & jnp.all(blocked == line.blocked)
        keep &= length > 1e-16 * line.scale
        s = materialised(frame.step(setup.space, memory.frame, line.anchor, point))
        scale = jnp.where(keep, line.scale, jnp.maximum(length, jnp.finfo(setup.dtype).tiny))
        gradient, model = along / scale, curvature.choose(setup, self.transformation)
        y = materialised(jnp.where(keep, gradient - line.gradient, 0))
        # Until the slope eases, the line is extended and the model is not updated.
        extend = keep & own & (dot(s, y) < (_WOLFE - 1) * dot(line.gradient, s))
        known = curvature.carried(model, line.curvature, point, keep, afresh)
        direction, known = model.update(known, gradient, point, s, y)
        direction = jnp.where(blocked | (setup.space.levels > 0), 0, direction)
        span = _length(direction)
        usable = jnp.isfinite(span) & (span > 0)
        # A first step has no length of its own, and nor has a user's transformation.
        wanted = jnp.where(keep & own, jnp.minimum(span, memory.reach), memory.reach)
        direction = jnp.where(usable, direction * (wanted / span), -memory.reach * gradient)
        return Line(
            gradient=jnp.where(extend, line.gradient, gradient),
            direction=jnp.where(extend, 2 * s, direction),
            blocked=blocked,
            curvature=select(extend, line.curvature, known),
            anchor=jnp.where(extend, line.anchor, point),
            age=jnp.where(keep, (line.age + 1) * usable, 1),
            scale=scale,
            steepest=jnp.maximum(line.steepest, length),
        )


def with_curvature_of(new: Round, old: Round) -> Round:
    """A descent that is about to begin, with what an earlier one has learnt."""
    if not isinstance(new.memory, QuasiNewtonMemory):
        return new
    line = replace(new.memory.line, curvature=old.memory.line.curvature)
    return replace(new, memory=replace(new.memory, line=line))


def inverse_hessian(state: Round) -> jax.Array | None:
    """Up to a factor of either sign, if the descent keeps the matrix itself."""
    known = state.memory.line.curvature if isinstance(state.memory, QuasiNewtonMemory) else None
    return curvature.matrix(known, state.best.point)


def _length(step: jax.Array) -> jax.Array:
    return jnp.sqrt(dot(step, step))


def _judge(setup: Setup, state: Round, tried: Trial) -> tuple[Round, jax.Array, jax.Array]:
    """Move to the step that was tried, or shorten it to a parabola's minimum, and say which."""
    memory, here = state.memory, state.best
    trial = replace(tried, point=tried.point[0], values=tried.values[0])
    step = materialised(frame.step(setup.space, memory.frame, here.point, trial.point))
    rise = trial.values[0] - here.values[0]
    better = (rise < 0) & jnp.isfinite(trial.values[0])
    if trial.jacobian is not None:  # When values no longer differ, exact gradients still do.
        better |= (rise == 0) & (2 * largest(trial.jacobian.ravel()) < largest(memory.gradient))
    stepped, better = memory.phase == _STEP, materialised(better)
    accepted, rejected = (stepped | (memory.phase == _ALONG)) & better, stepped & ~better
    gradient = frame.gradient(setup.space, memory.frame, here.point, memory.gradient)
    predicted, length = materialised(dot(gradient, step)), _length(step)
    in_the_cube = length if memory.frame is None else _length(trial.point - here.point)
    shrink = predicted / (2 * (predicted - rise))
    shrink = jnp.where(jnp.isfinite(shrink), jnp.clip(shrink, 0.02, 0.5), 0.4)
    direction = memory.line.direction * jnp.where(rejected, shrink, 1)
    memory = replace(
        memory,
        line=replace(memory.line, direction=direction),
        misses=memory.misses + rejected,
        tries=memory.tries + stepped,
        moved=memory.moved | accepted,
        pace=jnp.where(accepted & stepped, 0.7 * memory.pace + 0.3 * in_the_cube, memory.pace),
        reach=jnp.where(
            accepted, jnp.maximum(_GROWTH * length, memory.reach / (1 + stepped)), memory.reach
        ),
    )
    return replace(state, best=select(accepted, trial, here), memory=memory), accepted, rejected


def _along(
    setup: Setup, state: Round, before: Trial, phase: jax.Array, accepted: jax.Array
) -> Round:
    """In place of a stencil, the minimum of the parabola along the line, if that is far off."""
    memory, here = state.memory, state.best
    first = LineSearch(origin=before, tries=jnp.int32(0))
    search = select(phase == _STEP, first, replace(memory.search, tries=memory.search.tries + 1))
    origin = search.origin
    step = frame.step(setup.space, memory.frame, origin.point, here.point)
    predicted = dot(frame.gradient(setup.space, memory.frame, origin.point, memory.gradient), step)
    bend = here.values[0] - origin.values[0] - predicted
    further = jnp.where(bend > 0, jnp.minimum(-predicted / (2 * bend), _FARTHEST), _FARTHEST) - 1
    point = jnp.clip(frame.moved(setup.space, memory.frame, here.point, further * step), 0, 1)
    far = setup.dimension * _length(point - here.point) > _INEXACT * _length(
        here.point - origin.point
    )
    go = accepted & far & (predicted < 0) & (search.tries < _MOST_ALONG)
    return replace(
        state,
        points=jnp.where(go, point[None], state.points),
        count=jnp.where(go, 1, state.count),
        memory=replace(memory, search=search, phase=jnp.where(go, _ALONG, memory.phase)),
    )


def _read_stencil(
    setup: Setup, memory: QuasiNewtonMemory, here: Trial, tried: Trial
) -> tuple[QuasiNewtonMemory, jax.Array]:
    """Take in a stencil's results, and say whether the gradient is complete."""
    assert memory.side is not None and memory.probed is not None
    side = differences.one_sided(setup, here, tried)
    first, second = memory.phase == _FIRST_SIDE, memory.phase == _SECOND_SIDE
    complete = second | (first & ~memory.fine & ~jnp.isnan(side[0]).any())
    slopes = jnp.where(second, differences.two_sided(memory.side, side), side[0])[0]
    # At the edge of a hole neither side may be defined; the last slope then serves.
    gradient = jnp.where(complete & ~jnp.isnan(slopes), slopes, memory.gradient)
    probes = jnp.where((first | second) & jnp.isfinite(tried.values), tried.values, memory.probed)
    probed = jnp.minimum(probes.min(), memory.probed)
    # Beside a stiff direction or a kink, the usual step is too long for the slope along the valley.
    eps = float(jnp.finfo(setup.dtype).eps)
    bend = abs((memory.side[0] - side[0])[0] * memory.size)
    size = memory.size * jnp.sqrt(_ABOVE_ROUNDING * eps * abs(here.values[0]) / bend)
    size = jnp.clip(size, _WIDEST * eps**0.75, _WIDEST * eps**0.5)
    size = jnp.where(second & memory.fine & (bend > 0), size, memory.size)
    return replace(memory, gradient=gradient, size=size, side=side, probed=probed), complete


def _next_round(
    setup: Setup, state: Round, record: Grade, ready: jax.Array, moved: jax.Array
) -> Round:
    """The next step if it is `ready`, else a stencil; or the end."""
    memory, line, here = state.memory, state.memory.line, state.best.point
    value, misses, eps = state.best.values[0], memory.misses, float(jnp.finfo(setup.dtype).eps)
    point = jnp.clip(frame.moved(setup.space, memory.frame, here, line.direction), 0, 1)
    gain, square = dot(memory.gradient, here - point), dot(here - point, here - point)

    # A record that its own stencil set is no reason to give up.
    lowest = value if memory.probed is None else jnp.minimum(memory.probed, value)
    behind = (record.index > FAILED) & (record.value < lowest)
    informed = (line.age > 2) | (misses > 1)
    hopeless = informed & behind & (gain < _HOPELESS * (value - record.value))
    hopeless &= memory.pace < _SETTLED
    resolution = eps if setup.gradients else jnp.where(memory.fine, eps**0.75, eps**0.5)
    stalled = ~(square > resolution**2) | (misses > _MOST_MISSES)
    crawl = jnp.where(memory.fine, 0.1, 100) * eps**0.5 if eps < 1e-10 else 8 * eps
    stalled |= memory.pace < crawl  # On noise.
    stalled |= informed & (misses > 0) & (abs(gain) <= eps * abs(value))
    steep = (_length(line.gradient) * line.scale > _STEEP * line.steepest) | (line.steepest == 0)
    if not setup.gradients:
        stalled |= ~memory.fine & (misses >= 4) & (square < 1e-3**2)
        # Differences blur a kink or a narrow valley, but there the descent takes many steps.
        steep |= memory.tries > _MANY_STEPS * (setup.dimension + 1)
    done = ready & (hopeless | stalled)
    state = replace(state, done=done, rough=stalled & steep & ~hopeless)
    if setup.gradients:
        memory = replace(memory, phase=jnp.asarray(_STEP))
        return replace(state, memory=memory, points=point[None], count=jnp.int32(1))

    # One-sided differences run out of digits first; a point that leads the search deserves more.
    refine = (
        done
        & ~hopeless
        & ~memory.fine
        & ~behind
        & ((misses > 0) | (memory.pace < crawl) | (eps > 1e-10))
    )
    fine, first = memory.fine | refine, moved | refine
    stepping = ready & ~refine
    size = jnp.where(refine, _WIDEST * eps**0.5, memory.size)
    points = jnp.where(stepping, point[None], differences.stencil(setup, here, size, first))
    memory = replace(
        memory,
        phase=jnp.where(stepping, _STEP, jnp.where(first, _FIRST_SIDE, _SECOND_SIDE)),
        fine=fine,
        size=size,
        reach=jnp.maximum(memory.reach, refine * size.max()),
    )
    count = jnp.where(stepping, 1, jnp.int32(len(points)))
    return replace(state, memory=memory, points=points, count=count, done=done & ~refine)
