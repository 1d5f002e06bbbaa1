"""A local search of whole variables that constraints tie together, as in an ordering.

It first steps along each variable, to measure the constraints' slopes. Then it tries random moves,
and keeps each one that is no worse. Where the constraints are linear, a move is repaired or dropped
before it costs a trial. Where they are not, the kinds of move that stay feasible are tried most.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import staging
from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, arrays, indices, options, put, select, take, tally
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local import whole_moves
from jaxglobal.methods.local.stage import BaseStage, Round, Start, best_tried
from jaxglobal.methods.local.whole_moves import KINDS, LinearModel
from jaxglobal.store.outcome import Grade, Trial, beats

_CHECKS = 2  # Trials anywhere in the box, which show the constraints that are not linear.
_REMEMBERED = 2048  # Points that it does not ask for again.
_REPAIRS = 4  # The most variables that change to make a move feasible.
_DRAWS = 30  # For each variable: after so many moves with no gain, it is at a local minimum.
_KICKS = 1  # For each variable: so many times it leaves that minimum in vain, and then it ends.
_FEW = 4  # Beside real variables, so few whole ones are searched by unit steps instead.
_NO_MOVE = -1


@arrays
class ExchangesMemory:
    here: Trial  # The point that moves.
    lowest: Trial  # The best, by `_merit`.
    model: LinearModel
    anchor: Trial  # Where the slopes are measured from.
    unmeasured: jax.Array  # [width]
    checks: jax.Array  # [] Left.
    kind: jax.Array  # [] Of the move that is being tried,
    kicking: jax.Array  # [] and whether it may be kept although it is worse.
    tries: jax.Array  # [kinds] From a feasible point.
    successes: jax.Array  # [kinds] Those that were feasible too.
    draws: jax.Array  # [] Since the latest gain.
    kicks: jax.Array  # [] Since `lowest` improved.
    seen: jax.Array  # [_REMEMBERED]
    key: jax.Array  # []


@options
class Exchanges(BaseStage):
    """Real variables keep their values."""

    def remember(self, setup: Setup, start: Start) -> ExchangesMemory:
        space, zero, m = setup.space, jnp.int32(0), setup.outputs - 1
        slopes = jnp.full((m, space.width), jnp.nan, setup.dtype)
        return ExchangesMemory(
            here=start.trial,
            lowest=start.trial,
            model=LinearModel(slopes=slopes, linear=jnp.ones(m, bool)),
            anchor=start.trial,
            unmeasured=jnp.asarray(whole_moves.whole_columns(space)),
            checks=zero + _CHECKS,
            kind=zero + _NO_MOVE,
            kicking=jnp.bool_(False),
            tries=jnp.ones(len(KINDS), setup.dtype),
            successes=jnp.ones(len(KINDS), setup.dtype),
            draws=zero,
            kicks=zero,
            seen=_noted(jnp.zeros(_REMEMBERED, jnp.uint32), _row(setup, start.trial.point)),
            key=start.key,
        )

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        space, trial, told = setup.space, best_tried(state, tried, jnp.int32(0)), state.count > 0
        best = select(told & beats(trial.grade, state.best.grade), trial, state.best)
        asked = _row(setup, state.points[0])
        memory = select(told, _learn(setup, state.memory, asked, trial), state.memory)
        memory = replace(memory, key=hashing.mix(memory.key, 0))

        measuring = _measuring(memory)
        row, kind, draws = _draw(setup, memory, ~measuring)
        kicking = ~measuring & (draws > _patience(setup))
        row = jnp.where(measuring, _probe(setup, memory), row)
        memory = replace(
            memory, kind=jnp.where(measuring, _NO_MOVE, kind), kicking=kicking, draws=draws
        )
        most = _KICKS * np.count_nonzero(space.levels)
        done = kicking & ((memory.kicks >= most) | (draws > 3 * _patience(setup)))
        base = select(measuring, memory.anchor, select(kicking, memory.lowest, memory.here))
        point = jnp.where(space.levels > 0, space.to_point(row), base.point)
        return Round(
            points=point[None],
            count=jnp.int32(1),
            best=best,
            done=done,
            rough=jnp.bool_(False),
            memory=memory,
        )


def suits(setup: Setup) -> bool:
    """Whether constraints may tie whole variables together."""
    whole = setup.space.levels > 0
    constrained = bool(setup.constraints) and not setup.feasibility.fit
    return constrained and bool(whole.all() or whole.sum() > _FEW)


def is_measuring(state: Round) -> jax.Array:
    """Whether the point that it asks for only serves the linear model."""
    return _measuring(state.memory)


def without_a_model_of(state: Round, constraints: jax.Array) -> Round:
    """For `constraints`, a mask, that depend on more than the whole variables."""
    model = replace(state.memory.model, linear=state.memory.model.linear & ~constraints)
    return replace(state, memory=replace(state.memory, model=model))


def _measuring(memory: ExchangesMemory) -> jax.Array:
    return memory.unmeasured.any() | (memory.checks > 0)


def _row(setup: Setup, point: jax.Array) -> jax.Array:
    """With zeros for all but the whole variables."""
    return jnp.where(whole_moves.whole_columns(setup.space), setup.space.to_row(point), 0)


def _patience(setup: Setup) -> int:
    return _DRAWS * int(np.count_nonzero(setup.space.levels))


def _merit(trial: Trial) -> Grade:
    """By how many functions could be called, then the sum of the violations, then the objective.

    The largest violation, which ranks trials elsewhere, is the same for most neighbours.
    """
    limits, value = trial.values[:-1], trial.values[-1]
    violation = jnp.where(limits > 0, limits, 0).sum()
    feasible = (violation == 0) & jnp.isfinite(value)
    index = 2 * tally(jnp.isfinite(trial.values)) + feasible
    return Grade(index=index, value=jnp.where(feasible, value, violation))


def _noted(seen: jax.Array, row: jax.Array) -> jax.Array:
    mark = hashing.fingerprint(row)
    return put(seen, (mark % _REMEMBERED).astype(jnp.int32), mark)


def _is_seen(seen: jax.Array, row: jax.Array) -> jax.Array:
    mark = hashing.fingerprint(row)
    return take(seen, (mark % _REMEMBERED).astype(jnp.int32)) == mark


def _learn(setup: Setup, old: ExchangesMemory, asked: jax.Array, trial: Trial) -> ExchangesMemory:
    """The engine tries another point in place of a known one, so `trial` may not be at `asked`."""
    space, limits = setup.space, trial.values[:-1]
    row, measuring = _row(setup, trial.point), old.unmeasured.any()
    exact = (row == asked).all()
    origin = select(measuring, old.anchor, old.here)
    change, start = row - _row(setup, origin.point), origin.values[:-1]
    column = old.unmeasured & (indices(space.width) == argmax(old.unmeasured))
    slopes = (limits - start) / change.sum()
    model = old.model.checked(start, change, limits)
    model = replace(model, slopes=jnp.where((exact & column)[None], slopes[:, None], model.slopes))

    new, held = _merit(trial), _merit(old.here)
    gained, lowest = beats(new, held), beats(new, _merit(old.lowest))
    feasible, was_feasible = (each.grade.index == setup.outputs for each in (trial, old.here))
    kicked = old.kicking & exact & (feasible | ~was_feasible)
    counted = exact & was_feasible & (indices(len(KINDS)) == old.kind)
    # Beyond a violated inequality the later constraints have shown no slopes.
    again = lowest & ~measuring & (new.index // 2 > _merit(old.anchor).index // 2)
    return replace(
        old,
        here=select(kicked | ~beats(held, new), trial, old.here),
        lowest=select(lowest, trial, old.lowest),
        model=model,
        anchor=select(again | (measuring & ~exact), trial, old.anchor),
        unmeasured=jnp.where(
            again, whole_moves.whole_columns(space), old.unmeasured & ~(exact & column)
        ),
        checks=jnp.where(again, _CHECKS, jnp.maximum(old.checks - ~measuring, 0)),
        tries=old.tries + counted,
        successes=old.successes + (counted & feasible),
        draws=jnp.where(gained | kicked, 0, old.draws),
        kicks=jnp.where(lowest, 0, old.kicks + kicked),
        seen=_noted(_noted(old.seen, asked), row),
    )


def _probe(setup: Setup, memory: ExchangesMemory) -> jax.Array:
    """A unit step along the next variable to measure, or else a row anywhere."""
    space = setup.space
    row = _row(setup, memory.anchor.point)
    along = indices(space.width) == argmax(memory.unmeasured)
    anywhere = space.to_row(hashing.uniform(memory.key, (setup.dimension,), setup.dtype))
    return jnp.where(
        memory.unmeasured.any(), row + along * jnp.where(row < space.upper, 1, -1), anywhere
    )


def _draw(
    setup: Setup, memory: ExchangesMemory, wanted: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Draw moves until one is new and may be feasible. Returns its row and kind, and the draws.

    Past the patience, it is a *kick*: a few moves in a row from the best point.
    """
    space, model, patience = setup.space, memory.model, _patience(setup)
    rates = whole_moves.priors(space) * memory.successes / memory.tries
    here, lowest = (
        (_row(setup, each.point), each.values[:-1]) for each in (memory.here, memory.lowest)
    )
    length = 2 + memory.kicks % 3

    def draw(carry: tuple) -> tuple:
        row, _, draws, made, _ = carry
        key, kicking = hashing.mix(memory.key, draws + 1), draws >= patience
        origin, start = select(kicking, lowest, here)
        base = jnp.where(made > 0, row, origin)
        levels = model.levels(start, base - origin)
        chance, depth = hashing.uniform(key + 2, (2,), setup.dtype)
        kind = argmax(jnp.cumsum(rates) >= chance * rates.sum())
        most = jnp.ceil(depth * _REPAIRS).astype(jnp.int32)
        new = model.repair(
            space, base, levels, whole_moves.move(space, base, kind, key), most, key + 3
        )
        allowed = model.violation(model.levels(start, new - origin)) <= model.violation(levels)
        allowed &= (new != base).any()
        made += kicking & allowed
        found = allowed & ~_is_seen(memory.seen, new) & (~kicking | (made >= length))
        return jnp.where(allowed, new, base), kind, draws + 1, made, found

    zero = jnp.int32(0)
    row, kind, draws, _, _ = staging.while_loop(
        lambda carry: ~carry[4] & (carry[2] <= 3 * patience),
        draw,
        (here[0], zero, memory.draws, zero, ~wanted),
    )
    return row, kind, draws
