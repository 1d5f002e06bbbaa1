"""A local search of whole variables, by steps of one that lengthen while they gain."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import argmax, arrays, indices, options, select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local.stage import BaseStage, Round, Start, best_tried
from jaxglobal.store.outcome import Grade, Trial, beats


@arrays
class UnitStepsMemory:
    untried: jax.Array  # [moves]
    move: jax.Array  # [] The latest; -1 before the first.
    stride: jax.Array  # [] It doubles while one move keeps gaining.


@options
class UnitSteps(BaseStage):
    """Real variables keep their values. Under constraints it also trades one unit for another."""

    def remember(self, setup: Setup, start: Start) -> UnitStepsMemory:
        untried = jnp.ones(len(_moves(setup)), bool)
        return UnitStepsMemory(
            untried=untried, move=jnp.int32(-1), stride=jnp.ones((), setup.dtype)
        )

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        memory, trial = state.memory, best_tried(state, tried, jnp.int32(0))
        gained = (state.count > 0) & beats(trial.grade, state.best.grade)
        best, moves = select(gained, trial, state.best), _moves(setup)
        numbers, latest = indices(len(moves)), take(moves, memory.move)
        back = (memory.stride == 1) & (moves == -latest[None]).all(1)
        spent = (numbers == memory.move) & (memory.stride == 1)
        untried = jnp.where(gained, ~back, memory.untried & ~spent)
        points, inside = _neighbours(setup, best.point, moves)
        open_ = untried & inside
        # The moves take turns, starting with the one that has just been made.
        move = argmax(open_ * (1 + (numbers >= memory.move)))
        stride = jnp.where(gained & (move == memory.move), 2 * memory.stride, 1)
        leap, fits = _neighbours(setup, best.point, stride * latest[None])
        stride = jnp.where(fits[0], stride, 1)
        return Round(
            points=jnp.where(stride > 1, leap, take(points, move)[None]),
            count=jnp.int32(1),
            best=best,
            done=~open_.any(),
            rough=state.rough,
            memory=UnitStepsMemory(untried=untried, move=move, stride=stride),
        )


def _moves(setup: Setup) -> np.ndarray:
    """[moves, width] What each adds to a row."""
    space = setup.space
    units = np.eye(space.width, dtype=setup.dtype)[np.array(space.free)[space.levels > 0]]
    moves = [sign * unit for unit in units for sign in (1, -1)]
    if setup.constraints and not setup.feasibility.fit:
        moves += [up - down for up, down in itertools.permutations(units, 2)]
    return np.array(moves)


def _neighbours(setup: Setup, point: jax.Array, moves: jax.Array | np.ndarray) -> tuple:
    """The points that `moves` lead to, and which of them are in the box."""
    space = setup.space
    rows = space.to_row(point)[None] + moves
    inside = ((rows >= space.lower[None]) & (rows <= space.upper[None])).all(1)
    return jnp.where((space.levels > 0)[None], jax.vmap(space.to_point)(rows), point[None]), inside
