"""The pattern search of Hooke and Jeeves, "Direct search solution of numerical and statistical
problems"."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import arrays, indices, options, select, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local.stage import BaseStage, Round, Start, best_tried
from jaxglobal.store.outcome import Grade, Trial, beats

_PATTERN = -1


@arrays
class HookeJeevesMemory:
    explorer: Trial  # The point that moves along the axes.
    move: jax.Array  # [] 2k or 2k + 1: up or down the k-th axis that has an order; or _PATTERN.
    leaped: jax.Array  # [] The exploration began with a pattern move.
    step: jax.Array  # []


@options
class HookeJeeves(BaseStage):
    def remember(self, setup: Setup, start: Start) -> HookeJeevesMemory:
        return HookeJeevesMemory(
            explorer=start.trial,
            move=jnp.int32(_PATTERN),
            leaped=jnp.bool_(False),
            step=start.radius,
        )

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        memory, base, unit = state.memory, state.best, setup.space.grain()
        axes = np.flatnonzero(~setup.space.unordered).astype(np.int32)
        trial = best_tried(state, tried, jnp.int32(0))
        better = beats(trial.grade, memory.explorer.grade)
        moves = (state.count > 0) & (better | (memory.move == _PATTERN))
        explorer = select(moves, trial, memory.explorer)
        move = jnp.where(moves, memory.move | 1, memory.move) + 1

        explored = move >= 2 * len(axes)
        leap = explored & beats(explorer.grade, base.grade)
        step = jnp.where(explored & ~leap & ~memory.leaped, memory.step / 2, memory.step)
        best = select(leap, explorer, base)
        explorer = select(explored, best, explorer)
        move = jnp.where(leap, _PATTERN, jnp.where(explored, 0, move))

        along = indices(setup.dimension) == take(axes, move // 2)
        probe = jnp.where(along, jnp.where(move % 2 == 0, 1, -1) * jnp.maximum(step, unit), 0)
        point = explorer.point + jnp.where(leap, best.point - base.point, probe)
        point = jnp.clip(point, 0, 1)
        # A point that cannot be the record needs only a few digits.
        finest = jnp.where(beats(record, best.grade), 1e-3, jnp.finfo(setup.dtype).eps ** 0.5 / 64)
        finest = jnp.maximum(finest, unit[axes].min() / 2)
        return replace(
            state,
            points=point[None],
            count=jnp.int32(1),
            best=best,
            done=explored & (step < finest) & (step < memory.step),
            rough=jnp.bool_(True),
            memory=HookeJeevesMemory(
                explorer=explorer,
                move=move,
                leaped=jnp.where(explored, leap, memory.leaped),
                step=step,
            ),
        )
