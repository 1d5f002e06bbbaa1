"""The `Stage` protocol, its types, and the base of the built-in stages."""

from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import arrays, repeat, take
from jaxglobal.engine.method import Setup
from jaxglobal.store.outcome import Grade, Trial


@arrays
class Start:
    """Where a stage begins. Only `trial`, `radius` and `seed` are public."""

    trial: Trial
    radius: jax.Array  # [] The scale of its first steps, in the unit cube.
    key: jax.Array  # [] A uint32 for `base.hashing`.
    effort: jax.Array  # [] 0 at first; larger asks for a broader search.
    centre: jax.Array | None = None  # [N] Where a population begins, if not at the trial.
    reach: jax.Array | None = None  # [N] Scales `radius` for a line along each axis.

    @property
    def seed(self) -> jax.Array:
        """For `jax.random.key`. Each start has its own."""
        return self.key


@arrays
class Round:
    """A stage's state: the points that it wants tried next, and what it remembers.

    A user's stage need give only `points` and `memory`. `best` and `rough` are not public.
    """

    points: jax.Array  # [width, N]
    count: Any = None  # [] How many points are in use; None for all. With 0, it advances at once.
    best: Any = None  # Its best `Trial`.
    done: Any = False  # []
    rough: Any = True  # [] It ended without seeing a smooth minimum.
    memory: Any


@runtime_checkable
class Stage(Protocol):
    """A local search: two pure JAX functions that go from one round of trials to the next.

    Any object with these two will do. The shapes in its `Round` never change.
    """

    def init(self, setup: Setup, start: Start) -> Round:
        """The first round."""

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        """The next round, after `tried`: the trials at `state.points`.

        A stage that cannot beat `record` may give up early.
        """


class BaseStage(Stage):
    """A built-in stage. Its first round is empty, and `tried` has the first point's Jacobian."""

    def width(self, setup: Setup) -> int:
        """The most points in a round."""
        return 1

    def remember(self, setup: Setup, start: Start) -> Any:
        """The first `Round.memory`."""
        raise NotImplementedError

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        raise NotImplementedError

    def slope(self, state: Round) -> jax.Array | None:
        """The Jacobian at the start, if the stage has one; NaN until known, and once it moves."""
        return None

    def lowest(self, state: Round) -> Grade:
        """The best of all its trials, which may be one that it only measured a slope with."""
        return state.best.grade

    def init(self, setup: Setup, start: Start) -> Round:
        return Round(
            points=repeat(start.trial.point, self.width(setup)),
            count=jnp.int32(0),
            best=start.trial,
            done=jnp.bool_(False),
            rough=jnp.bool_(False),
            memory=self.remember(setup, start),
        )


def best_tried(state: Round, tried: Trial, slot: jax.Array) -> Trial:
    """The trial in `slot`, shaped like `state.best`; its Jacobian is not known."""
    jacobian = state.best.jacobian
    return Trial(
        point=take(tried.point, slot),
        values=take(tried.values, slot),
        jacobian=None if jacobian is None else jnp.full_like(jacobian, jnp.nan),
    )
