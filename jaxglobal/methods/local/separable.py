"""ExaMin's separable stage: a one-dimensional global search along each axis in turn."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.backend import peak, top
from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, arrays, indices, options, put, select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.global_search.characteristic import (
    Subinterval,
    characteristic,
    split_fraction,
)
from jaxglobal.methods.local.stage import BaseStage, Round, Start, best_tried
from jaxglobal.store.outcome import FAILED, Grade, Trial, beats, best_of

_TRIALS = 40  # On each axis.
_RELIABILITY = 2.5
_FINEST = 1e-4  # Of the window. A descent does better from there.
_SURVEY = 15  # After so many trials on an axis, a parabola's vertex may be tried instead:
_HOPE, _CLOSE = 3.0, 3.0  # if so many times its drop wins, and it is so many `finest` steps away.
_FIRST = 3  # Places taken by the two ends of the line and by the point itself.


@arrays
class SeparableMemory:
    places: jax.Array  # [slots] Along the axis, in order of arrival.
    grades: Grade  # [slots]
    filled: jax.Array  # [] 0 before a line is begun.
    axis: jax.Array  # []
    origin: jax.Array  # [N] The point that the line passes through.
    reach: jax.Array | None  # [N] Scales the `window` on each axis.
    window: jax.Array  # [] How far the line reaches on either side of it.
    key: jax.Array  # []


@options
class Separable(BaseStage):
    def width(self, setup: Setup) -> int:
        return 1 if setup.elastic else min(max(setup.batch_size // 4, 1), 8)

    def remember(self, setup: Setup, start: Start) -> SeparableMemory:
        slots = _FIRST + _TRIALS + self.width(setup)
        return SeparableMemory(
            places=jnp.zeros(slots, setup.dtype),
            grades=Grade(index=jnp.zeros(slots, jnp.int32), value=jnp.zeros(slots, setup.dtype)),
            filled=jnp.int32(0),
            axis=jnp.int32(-1),
            origin=start.trial.point,
            reach=None if setup.space.stretch is None else _or_ones(start),
            window=start.radius,
            key=start.key,
        )

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        memory, turn = state.memory, indices(len(state.points))
        used, grades = turn < state.count, tried.grade
        slot = best_of(grades, used)
        better = (state.count > 0) & beats(take(grades, slot), state.best.grade)
        best = select(better, best_tried(state, tried, slot), state.best)
        places, grades = put(
            (memory.places, memory.grades),
            memory.filled + turn,
            (take(tried.point.T, memory.axis), grades),
            used,
        )
        memory = replace(memory, places=places, grades=grades, filled=memory.filled + state.count)
        ended = (state.count == 0) | (memory.filled >= _FIRST + _TRIALS)
        memory = select(ended, _next_line(memory, best), memory)

        finest = jnp.maximum(1.01 * take(setup.space.grain(), memory.axis), _FINEST * memory.window)
        places, count = _split(memory, best.grade, len(turn), finest)
        along = indices(setup.dimension) == memory.axis
        return replace(
            state,
            points=jnp.where(along[None], places[:, None], memory.origin[None]),
            count=count,
            best=best,
            done=memory.axis >= setup.dimension,
            memory=memory,
        )


def _or_ones(start: Start) -> jax.Array:
    return jnp.ones_like(start.trial.point) if start.reach is None else start.reach


def _next_line(memory: SeparableMemory, best: Trial) -> SeparableMemory:
    axis, slots = memory.axis + 1, indices(len(memory.places))
    here = take(best.point, axis)
    # The window is off centre by chance, so that a second pass tries other points.
    lean = 1 + hashing.uniform(hashing.mix(memory.key, axis), (2,), here.dtype) / 2
    if memory.reach is not None:
        lean *= take(memory.reach, axis)
    low, high = here - lean[0] * memory.window, here + lean[1] * memory.window
    places = jnp.clip(jnp.where(slots == 0, low, jnp.where(slots == 1, high, here)), 0, 1)
    grades = Grade(
        index=jnp.where(slots == 2, best.grade.index, FAILED),
        value=jnp.where(slots == 2, best.grade.value, 0),
    )
    return replace(
        memory, places=places, grades=grades, filled=jnp.int32(_FIRST), axis=axis, origin=best.point
    )


def _split(
    memory: SeparableMemory, best: Grade, width: int, finest: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The next places on the line. It has few trials, so every interval is scored afresh."""
    places, slots = memory.places, indices(len(memory.places))
    filled = slots < memory.filled
    gaps = places[:, None] - places[None]  # A column for each place: so the CPU vectorises `peak`.
    gaps = jnp.where(filled[:, None] & (gaps > 0), gaps, jnp.inf)
    # Where the point itself lies on an end of the line, it stands for that end.
    gaps = jnp.where((slots[:, None] == 1) & (places[1] == places[2]), jnp.inf, gaps)
    filled &= (slots != 0) | (places[0] != places[2])
    nearest, right = peak(-gaps, 0)
    real = filled & (nearest > -jnp.inf)
    length = jnp.where(real, -nearest, 1)
    known, value = memory.grades.index == best.index, memory.grades.value
    known_right, value_right = take((known, value), right)
    both = real & known & known_right
    slope = jnp.where(both, (value_right - value) / length, 0)
    steepest = jnp.maximum(jnp.abs(slope).max(), jnp.finfo(slope.dtype).tiny)
    lower = jnp.minimum(
        jnp.where(known, value, jnp.inf), jnp.where(known_right, value_right, jnp.inf)
    )
    height = jnp.where(known | known_right, (lower - best.value) / steepest, 0)
    interval = Subinterval(
        index=(known | known_right).astype(jnp.int32),
        same_index=known == known_right,
        length=length,
        slope=slope / steepest,
        low=height,
        high=height,
    )
    score = jnp.nan_to_num(characteristic(interval, _RELIABILITY).astype(jnp.float32))
    scores, chosen = top(jnp.where(real, score, -jnp.inf), width)
    inside = places + length * split_fraction(interval, _RELIABILITY, 1)
    wide = (scores > -jnp.inf) & (take(length, chosen) > finest)
    vertex, promising = _vertex(memory, right, length, jnp.where(both, slope, 0), best, finest)
    chosen = jnp.where(promising & (indices(width) == 0), vertex, take(inside, chosen))
    return chosen, jnp.cumprod(wide.astype(jnp.int32)).sum(dtype=jnp.int32)


def _vertex(
    memory: SeparableMemory,
    right: jax.Array,
    length: jax.Array,
    slope: jax.Array,
    best: Grade,
    finest: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The lowest vertex of a parabola through three neighbours, and whether it may beat `best`.

    Without it, a valley that has been tried only on its sides would lose to a higher one. See
    Baudiš and Pošík, "Global line search algorithm hybridized with quadratic interpolation".
    """
    middle, value, onward, next_length = take(
        (memory.places, memory.grades.value, slope, length), right
    )
    bend = (onward - slope) / (length + next_length)
    offset = -(slope + bend * length) / (2 * bend)
    drop = bend * offset**2
    promising = (slope < 0) & (onward > 0) & (value - _HOPE * drop < best.value)
    promising &= (abs(offset) > _CLOSE * finest) & (memory.filled > _SURVEY)
    place = argmax(jnp.where(promising, drop - value, -jnp.inf))
    return take(middle + offset, place), promising.any()
