"""CMA-ES and recombination, each on a fixed share of the batch, run after run."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.backend import fold, materialised
from jaxglobal.base import hashing
from jaxglobal.base.linalg import diagonal
from jaxglobal.base.trees import select
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid.policy import BROAD_SPREAD, REFINING_STEP
from jaxglobal.methods.local import runs
from jaxglobal.methods.local.evolution import Evolution
from jaxglobal.methods.local.recombination import Recombination, start_from
from jaxglobal.methods.local.stage import BaseStage, Round, Start
from jaxglobal.methods.wide import policy
from jaxglobal.store.outcome import Trial, beats


def init(setup: Setup, stage: BaseStage, points: jax.Array) -> Round:
    """A run that has ended, so that the first begins once `points` have been tried."""
    return replace(runs.idle(stage, replace(setup, gradients=False)), points=points)


def advance(
    setup: Setup, old: Round, tried: Trial, record: Trial, rough: jax.Array, key: jax.Array
) -> tuple[Round, jax.Array]:
    """The next generation, and whether the record is still `rough`.

    A run looks at the whole box, or else polishes a rough record.
    """
    strategy = Evolution(len(old.points))
    new = strategy.learn(setup, old, tried, record.grade)
    extents = new.memory.spread * diagonal(new.memory.factor)
    narrow = fold(jnp.multiply, extents / policy.HANDOVER) < 1
    over = materialised(old.done | new.done | (~rough & narrow))
    rough &= ~(over & ~beats(record.grade, new.best.grade))  # The run has ended with the record.
    anywhere = hashing.uniform(key, record.point.shape, setup.dtype)
    centre = 0.5 + (anywhere - 0.5) * policy.CENTRES
    start = Start(
        trial=record,
        radius=jnp.where(rough, REFINING_STEP, BROAD_SPREAD).astype(setup.dtype),
        key=key + 1,
        effort=jnp.int32(0),
        centre=jnp.where(rough | setup.space.unordered, record.point, centre),
    )
    return strategy.sample(setup, select(over, strategy.init(setup, start), new)), rough


def recombine(
    setup: Setup, stage: Recombination, old: Round, tried: Trial, record: Trial, key: jax.Array
) -> Round:
    """The next children. A population that has converged is replaced."""
    run = select(old.done, stage.init(setup, start_from(record, key)), old)
    return stage.advance(setup, run, tried, record.grade)
