"""A user's `Stage` as a built-in one, with the duties that the protocol spares its author."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import arrays, indices, options, repeat, select, static, take
from jaxglobal.engine.method import Setup
from jaxglobal.engine.user_code import (
    ContractError,
    Layout,
    TracedCode,
    as_arrays,
    checked,
    name_of,
    trace,
)
from jaxglobal.methods.local.stage import BaseStage, Round, Stage, Start
from jaxglobal.store.outcome import Grade, Trial, beats, best_of


@arrays
class TracedStageMemory:
    own: list[jax.Array]  # The arrays of the user's `Round`.
    begun: jax.Array  # [] Its first round has been handed out.


@options
class TracedStage(BaseStage):
    """It keeps the best trial for the user, and every point inside the cube."""

    init_code: TracedCode
    advance_code: TracedCode
    size: int = static()

    def width(self, setup: Setup) -> int:
        return self.size

    def init(self, setup: Setup, start: Start) -> Round:
        return self.init_code(start)

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        return self.advance_code(state, tried, record)


def traced(stage: Stage, setup: Setup) -> TracedStage:
    """The two functions, with every shape that they return checked."""
    name, setup = name_of(stage), replace(setup.general(), gradients=False)
    layout: Layout

    def init(start: Start) -> Round:
        nonlocal layout
        own = _complete(setup, stage.init(setup, start), f"{name}.init", None)
        layout = Layout(own)
        memory = TracedStageMemory(own=layout.flatten(own, name), begun=jnp.bool_(False))
        return _outer(replace(own, count=jnp.int32(0), done=jnp.bool_(False)), start.trial, memory)

    def advance(state: Round, tried: Trial, record: Grade) -> Round:
        old, used = layout.restore(state.memory.own), indices(len(state.points)) < state.count
        tried = replace(tried, values=jnp.where(used[:, None], tried.values, jnp.nan))
        lowest = take(tried, best_of(tried.grade, used))
        best = select(beats(lowest.grade, state.best.grade), lowest, state.best)
        new = stage.advance(setup, old, tried, record)
        new = _complete(setup, new, f"{name}.advance", len(used))
        leaves = layout.flatten(new, f"the Round from {name}.advance")
        # A built-in stage begins with an empty round, so the user's first one comes second.
        leaves = select(state.memory.begun, leaves, state.memory.own)
        return _outer(
            layout.restore(leaves), best, TracedStageMemory(own=leaves, begun=jnp.bool_(True))
        )

    def blank_start() -> Start:
        radius, key = jnp.ones((), setup.dtype), jnp.uint32(0)
        return Start(trial=setup.blank_trial(), radius=radius, key=key, effort=jnp.int32(0))

    first, state = trace(stage, init, jax.eval_shape(blank_start))
    size = state.points.shape[0]
    told = jax.eval_shape(lambda: (repeat(setup.blank_trial(), size), setup.blank_trial().grade))
    return TracedStage(first, trace(stage, advance, state, *told)[0], size)


def _complete(setup: Setup, own: Any, by: str, width: int | None) -> Round:
    """The user's `Round` with its defaults filled in. A point that is NaN ends the run."""
    if not isinstance(own, Round):
        raise ContractError(f"{by} must return a Round, got {type(own).__name__}")
    points = checked(own.points, f"Round.points from {by}", (width, setup.dimension), setup.dtype)
    if not len(points):
        raise ContractError(f"Round.points from {by} must have at least one row")
    count = len(points) if own.count is None else own.count
    count = checked(count, f"Round.count from {by}", (), jnp.dtype("int32"))
    lost = (jnp.isnan(points).any(1) & (indices(len(points)) < count)).any()
    own = replace(
        own,
        points=jnp.clip(jnp.nan_to_num(points), 0, 1),
        count=jnp.clip(count, 0, len(points)),
        done=checked(own.done, f"Round.done from {by}", (), jnp.dtype(bool)) | lost,
    )
    return as_arrays(own, f"the Round from {by}")


def _outer(own: Round, best: Trial, memory: TracedStageMemory) -> Round:
    # Nothing says that the user's stage has converged when it is done, so its end counts as rough.
    return replace(own, best=best, rough=jnp.bool_(True), memory=memory)
