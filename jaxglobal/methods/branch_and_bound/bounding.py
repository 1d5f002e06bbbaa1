"""What the functions' values and slopes prove about a batch of boxes.

A box is discarded or shrunk by the range of each function over it, by the mean-value form, and
where the objective is monotone. The last two need bounds on the slopes, which are infinite at a
jump or an undefined point. Under constraints the Lagrangian is bounded too.

After Hansen and Walster, "Global Optimization Using Interval Analysis". Arrays are [R, L, K]: the
inequalities and then the objective, the variables, and the boxes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.backend import staging
from jaxglobal.base.control import compute_if
from jaxglobal.base.trees import argmax, options
from jaxglobal.intervals import arithmetic
from jaxglobal.intervals.arithmetic import Interval, choose, larger, outward, point, smaller, stored
from jaxglobal.intervals.enclosure import FINITE, NOT_FINITE, Enclosure
from jaxglobal.methods.branch_and_bound.model import Axes, IntervalModel

_SWEEPS = 3  # Over the multipliers. A box starts from its parent's, so they sharpen with depth.
# The inequalities' weight in the choice of a side: far from a minimum, and near one.
_FAR_WEIGHT, _NEAR_WEIGHT = 0.5, 0.1


@options
class BoundedBoxes:
    box: Interval  # [L, K] What is left of each box.
    bound: jax.Array  # [K] On its feasible values; infinite if it holds no global minimiser.
    multipliers: jax.Array  # [m, K]
    centre: jax.Array  # [L, K] A point of the box.
    value: jax.Array  # [K] No less than the objective there; infinite if it is surely infeasible.
    axis: jax.Array  # [K] The side to halve.
    final: jax.Array  # [K] Halving could gain nothing that rounding would not hide.


@options
class _WholeBoxBounds:
    """Of the functions over the whole of each box."""

    least: jax.Array  # [K] The natural bound, which is infinite if no point is feasible.
    slopes: Interval  # Unbounded if the function may be undefined anywhere.
    idle: jax.Array  # Where the function is defined, this variable has no effect on it.
    binding: jax.Array  # [R, 1, K] The objective, and the inequalities that may fail.


@staging.with_jit  # The interval operations are jitted, so that each is traced once.
def examine(
    model: IntervalModel,
    axes: Axes,
    box: Interval,
    part: jax.Array,
    multipliers: jax.Array,
    cutoff: jax.Array,
    needed: jax.Array,
) -> BoundedBoxes:
    """Bound and shrink boxes. Points that are infeasible, or above `cutoff`, may be dropped."""

    # XLA would repeat a step in each use of its results, unless they leave a cond or a loop.
    wider = _wider(axes, box).map(stored)
    survey = _survey(compute_if(needed, lambda: model.bound(wider, part, slopes=True)))
    box, beaten = _monotone(axes, box, survey.slopes, survey.binding)
    box = box.map(stored)
    centre = compute_if(
        needed, lambda: _centre(axes, box, None if model.limits else survey.slopes[0])
    )
    at = compute_if(needed, lambda: model.bound(point(centre), part, slopes=False))
    offsets = (box - point(centre)).map(stored)
    values, slopes = at.value[:, 0], survey.slopes
    usable = (at.doubt == FINITE).all((0, 1)) & (values.lo[:-1] <= 0).all(0)
    value = jnp.where(usable, values.hi[-1], jnp.inf)
    if model.limits:
        multipliers = _improve(
            multipliers, values, slopes, offsets.magnitude, survey.binding[:-1, 0]
        )
        multipliers = _netted(multipliers, model.setup.feasibility.bands)
        values = _with_lagrangian(values, multipliers).map(stored)
        slopes = _with_lagrangian(slopes, multipliers[:, None]).map(stored)

    # The mean-value form: each function is at least its value at the centre plus these falls.
    falls = stored((slopes * offsets[None]).lo)
    lowest = stored((values + arithmetic.total(point(falls), (1,))).lo)
    goals = np.arange(len(lowest))[:, None] >= model.limits
    spare = point(jnp.where(goals, cutoff[None], 0)) - point(lowest)
    room = stored((spare[:, None] + point(falls)).hi)
    left = axes.inward(_contract(box, centre, offsets, slopes, room)).map(stored)

    void = beaten | (lowest[: model.limits] > 0).any(0) | (left.lo > left.hi).any(0)
    error = values.hi - values.lo
    blurred = goals & (values.lo - lowest <= error / 2) & jnp.isfinite(error)
    blurred &= smaller(cutoff, value)[None] - lowest <= 4 * error
    natural = survey.least >= lowest[-1]
    axis, helps = _side_to_halve(axes, left, survey, slopes[-1], natural, usable)
    return BoundedBoxes(
        box=left,
        bound=jnp.where(void, jnp.inf, larger(survey.least, lowest[model.limits :].max(0))),
        multipliers=multipliers,
        centre=centre,
        value=value,
        axis=axis,
        final=(blurred.any(0) & usable) | ~helps,
    )


def _wider(axes: Axes, box: Interval) -> Interval:
    """One step beyond each face, so that a slope there shows a better point just outside."""
    return choose(axes.integer, box, outward(box.lo, box.hi).clip(axes.domain.lo, axes.domain.hi))


def _survey(over: Enclosure) -> _WholeBoxBounds:
    assert over.slopes is not None
    least, doubted = over.value.lo[:, 0], over.doubt != FINITE
    void = (over.doubt >= NOT_FINITE).any((0, 1)) | (least[:-1] > 0).any(0)
    objective = np.arange(len(least))[:, None, None] == len(least) - 1
    return _WholeBoxBounds(
        least=jnp.where(void, jnp.inf, least[-1]),
        slopes=arithmetic.unbounded(doubted, over.slopes),
        idle=(over.slopes.lo == 0) & (over.slopes.hi == 0),
        binding=(over.value.hi > 0) | doubted | objective,
    )


def _monotone(
    axes: Axes, box: Interval, slopes: Interval, binding: jax.Array
) -> tuple[Interval, jax.Array]:
    """Boxes cut to a face towards which nothing gets worse, and those beaten from outside."""
    down, up = (((slopes.lo >= 0) | ~binding).all(0), ((slopes.hi <= 0) | ~binding).all(0))
    beaten = down & (slopes.lo[-1] > 0) & (box.lo > axes.domain.lo)
    beaten |= up & (slopes.hi[-1] < 0) & (box.hi < axes.domain.hi)
    face = Interval(jnp.where(up & ~down, box.hi, box.lo), jnp.where(down, box.lo, box.hi))
    return face, (beaten & jnp.logical_not(axes.integer)).any(0)


def _centre(axes: Axes, box: Interval, slopes: Interval | None) -> jax.Array:
    """For one function, the point with the best bound: Baumann, "Optimal centered forms"."""
    centre = axes.middle(box)
    if slopes is not None:
        fraction = slopes.lo / (slopes.lo - slopes.hi)
        best = smaller(box.lo + fraction * (box.hi - box.lo), box.hi)
        best = best if axes.integer is False else jnp.where(axes.integer, jnp.round(best), best)
        centre = jnp.where(fraction > 0, best, centre)
    return centre


def _improve(
    multipliers: jax.Array, values: Interval, slopes: Interval, radii: jax.Array, binding: jax.Array
) -> jax.Array:
    """Multipliers λ ≥ 0 that raise the bound on f + λ·g, by coordinate ascent. Any are sound.

    With the right ones that function is flat at a constrained minimum, so its bound closes in as
    the square of a box's width, where those of f and g apart only do so as the width itself.
    """
    rises = (slopes.lo + slopes.hi) / 2 * radii[None]
    known = jnp.isfinite(rises).all(1) & jnp.isfinite(values.lo)
    rises, levels = jnp.where(known[:, None], rises, 0), jnp.where(known, values.lo, 0)
    curved = ((slopes.hi[-1] - slopes.lo[-1]) * radii).sum(0) / 2
    squares = (rises[:-1] ** 2).sum(1)
    usable = binding & (squares > 0)

    def adjust(turn: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (multipliers, residual), row = state, lax.rem(turn, jnp.int32(len(squares)))
        old, rise, level, square, used = (
            lax.dynamic_index_in_dim(a, row, keepdims=False)
            for a in (multipliers, rises, levels, squares, usable)
        )
        scale = jnp.sqrt((residual**2).sum(0)) + curved
        new = old + (scale * level - (rise * residual).sum(0)) / square
        new = jnp.where(used & (new > 0) & jnp.isfinite(new), new, 0)
        residual += (new - old)[None] * rise
        return lax.dynamic_update_index_in_dim(multipliers, new, row, 0), residual

    first = multipliers, rises[-1] + (multipliers[:, None] * rises[:-1]).sum(0)
    return staging.fori_loop(jnp.int32(0), jnp.int32(_SWEEPS * len(squares)), adjust, first)[0]


def _netted(multipliers: jax.Array, sides: int) -> jax.Array:
    """The last so many are of the two sides of equalities. What both have only costs."""
    if not sides:
        return multipliers
    net = multipliers[-sides : -sides // 2] - multipliers[-sides // 2 :]
    return jnp.concatenate([multipliers[:-sides], larger(net, 0), larger(-net, 0)])


def _with_lagrangian(rows: Interval, multipliers: jax.Array) -> Interval:
    """One more row, f + λ·g, which is at most f wherever the inequalities hold."""
    extra = rows[-1] + arithmetic.total(rows[:-1] * point(multipliers), (0,))
    return jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]]), rows, extra)


def _contract(
    box: Interval, centre: jax.Array, offsets: Interval, slopes: Interval, room: jax.Array
) -> Interval:
    """What is left of boxes if a step d from the centre needs slope · d ≤ `room`, on every row."""

    def farthest(reach: jax.Array, slopes: Interval) -> jax.Array:
        rise = slopes.lo * reach[None]
        slope = jnp.where(room >= 0, slopes.lo, slopes.hi)
        barred = (outward(rise, rise).lo > room) & (slope > 0)
        steps = jnp.where(barred, room / slope, jnp.inf).min(0)
        return outward(steps, steps, arithmetic.DIVISION_ULPS).hi

    steps = Interval(-farthest(-offsets.lo, -slopes), farthest(offsets.hi, slopes))
    reached = steps + point(centre)
    return Interval(larger(reached.lo, box.lo), smaller(reached.hi, box.hi))


def _side_to_halve(
    axes: Axes,
    box: Interval,
    survey: _WholeBoxBounds,
    goal: Interval,
    natural: jax.Array,
    usable: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The side that most loosens the bound, and whether halving any could help.

    That goes by the objective's slope times the length, or, unless the `natural` bound is the
    better one, by the range of the Lagrangian's slope, `goal`. If a slope is unbounded it is the
    longest side. A variable that changes no value may still decide where there is one, which
    matters unless the centre is `usable`.
    """
    extent, lengths = axes.extent(box), box.hi - box.lo

    def votes(rates: jax.Array, idle: jax.Array) -> tuple[jax.Array, jax.Array]:
        change = jnp.where(extent > 0, rates * lengths, 0)
        bounded = jnp.isfinite(change).all(0, keepdims=True)
        change = jnp.where(bounded, change, jnp.where(idle & usable[None], 0, extent))
        return _scaled(change), bounded[0]

    each, bounded = jax.vmap(votes)(survey.slopes.magnitude, survey.idle)
    score = each[-1]
    if len(each) > 1:
        # The inequalities count too, but less on a side that is short already.
        effect = _scaled(jnp.where(survey.binding, each, 0).sum(0) * extent)
        curved = votes(goal.hi - goal.lo, survey.idle.all(0))[0]
        score = jnp.where(
            natural[None], score + _FAR_WEIGHT * effect, curved + _NEAR_WEIGHT * effect
        )
    return argmax(jnp.where(extent > 0, score, -1), 0), bounded.all(0) | (score > 0).any(0)


def _scaled(scores: jax.Array) -> jax.Array:
    return scores / larger(scores.max(0, keepdims=True), jnp.finfo(scores.dtype).tiny)
