"""A descent among real and whole variables: the real ones are solved again for each neighbour.

Under constraints, a neighbouring whole value is seldom feasible with the real values unchanged, so
its own trial says little about it.
"""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import argmax, arrays, indices, options, select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local.stage import BaseStage, Round, Start
from jaxglobal.store.outcome import FAILED, Grade, Trial, beats

_PAIRED = 5  # With no more whole variables than this, constraints may also trade one for another.
_RADIUS = 0.05  # Of the first step at a neighbour, in the unit cube.


@arrays
class NeighboursMemory:
    descent: Round  # Of the real variables.
    probing: jax.Array  # [] The round is a neighbour's first trial instead.
    base: Trial  # The best end so far, whose neighbours are being tried.
    untried: jax.Array  # [moves]
    move: jax.Array  # [] The latest; -1 during the first descent.
    stride: jax.Array  # [] It doubles while one move keeps gaining.
    lowest: Grade  # []


@options
class Neighbours(BaseStage):
    """It takes many descents, so only the record's neighbours are tried."""

    descent: BaseStage

    def width(self, setup: Setup) -> int:
        return self.descent.width(setup)

    def remember(self, setup: Setup, start: Start) -> NeighboursMemory:
        return NeighboursMemory(
            descent=self.descent.init(setup, start),
            probing=jnp.bool_(False),
            base=start.trial,
            untried=jnp.ones(len(_moves(setup)), bool),
            move=jnp.int32(-1),
            stride=jnp.ones((), setup.dtype),
            lowest=start.trial.grade,
        )

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        memory, first = state.memory, state.memory.move < 0
        probe = replace(tried, point=tried.point[0], values=tried.values[0])
        radius = jnp.asarray(_RADIUS, setup.dtype)
        start = Start(trial=probe, radius=radius, key=jnp.uint32(0), effort=jnp.int32(0))
        run = select(memory.probing, self.descent.init(setup, start), memory.descent)
        run = self.descent.advance(setup, run, tried, record)
        ended = run.done | (run.best.grade.index == FAILED)
        lowest = self.descent.lowest(run)
        lowest = select(beats(lowest, memory.lowest), lowest, memory.lowest)

        gained = ended & (first | beats(run.best.grade, memory.base.grade))
        base, moves = select(gained, run.best, memory.base), _moves(setup)
        numbers, latest = indices(len(moves)), take(moves, memory.move)
        back = ~first & (memory.stride == 1) & (moves == -latest[None]).all(1)
        spent = ended & (numbers == memory.move) & (memory.stride == 1)
        untried = jnp.where(gained, ~back, memory.untried & ~spent)
        points, inside = _neighbours(setup, base.point, moves)
        open_ = untried & inside
        # The moves take turns, starting with the one that has just been made.
        move = argmax(open_ * (1 + (numbers >= memory.move)))
        stride = jnp.where(gained & ~first & (move == memory.move), 2 * memory.stride, 1)
        leap, fits = _neighbours(setup, base.point, stride * latest[None])
        stride = jnp.where(fits[0], stride, 1)
        point = jnp.where(stride > 1, leap[0], take(points, move))

        probing = ended & open_.any() & ~beats(record, lowest)
        return Round(
            points=jnp.where(probing, point[None], run.points),
            count=jnp.where(probing, 1, run.count),
            best=select(beats(run.best.grade, base.grade), run.best, base),
            done=ended & ~probing,
            rough=jnp.where(gained, run.rough, state.rough),
            memory=NeighboursMemory(
                descent=run,
                probing=probing,
                base=base,
                untried=untried,
                move=jnp.where(ended, move, memory.move),
                stride=jnp.where(ended, stride, memory.stride),
                lowest=lowest,
            ),
        )

    def lowest(self, state: Round) -> Grade:
        return state.memory.lowest


def _moves(setup: Setup) -> np.ndarray:
    """[moves, width] What each adds to a row."""
    space = setup.space
    units = np.eye(space.width, dtype=setup.dtype)[np.array(space.free)[space.levels > 0]]
    moves = [sign * unit for unit in units for sign in (1, -1)]
    if setup.constraints and not setup.feasibility.fit and len(units) <= _PAIRED:
        moves += [up - down for up, down in itertools.permutations(units, 2)]
    return np.array(moves)


def _neighbours(setup: Setup, point: jax.Array, moves: jax.Array | np.ndarray) -> tuple:
    """The points that `moves` lead to, and which of them are in the box."""
    space = setup.space
    rows = space.to_row(point)[None] + moves
    inside = ((rows >= space.lower[None]) & (rows <= space.upper[None])).all(1)
    return jnp.where((space.levels > 0)[None], jax.vmap(space.to_point)(rows), point[None]), inside
