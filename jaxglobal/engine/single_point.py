"""The search of a space whose variables are all fixed."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import argmax, arrays, indices, options, static, take
from jaxglobal.engine.method import Asked, BaseMethod, Setup, Status
from jaxglobal.store.outcome import FAILED, Trial


@arrays
class PointState:
    asked: jax.Array  # []
    told: jax.Array  # []
    bound: jax.Array  # [] The value; inf if it is infeasible, and -inf if it is not known.


@options
class SinglePoint(BaseMethod):
    """With `certify`, it stands in for a method that proves its answer."""

    certify: bool = static(default=False)

    def certifies(self) -> bool:
        return self.certify

    def init(self, setup: Setup) -> PointState:
        unknown = jnp.asarray(-jnp.inf, setup.dtype)
        return PointState(asked=jnp.bool_(False), told=jnp.bool_(False), bound=unknown)

    def ask(self, setup: Setup, state: PointState, wanted: jax.Array) -> tuple[Asked, PointState]:
        turn = indices(setup.batch_size)
        valid = (turn == 0) & ~state.asked & ~state.told & (wanted > 0)
        points = jnp.zeros((setup.batch_size, 0), setup.dtype)
        asked = Asked(points=points, tickets=turn, valid=valid)
        return asked, replace(state, asked=state.asked | valid[0])

    def tell(
        self, setup: Setup, state: PointState, trials: Trial, tickets: jax.Array, valid: jax.Array
    ) -> PointState:
        grade = take(trials.grade, argmax(valid))
        bound = jnp.where(grade.index == setup.outputs, grade.value, jnp.inf)
        bound = jnp.where(valid.any() & (grade.index != FAILED), bound, state.bound)
        return replace(state, told=state.told | valid.any(), bound=bound)

    def status(self, setup: Setup, state: PointState) -> jax.Array:
        end = jnp.where(self.certify & (state.bound > -jnp.inf), Status.COVERED, Status.EXHAUSTED)
        return jnp.where(state.told, end, Status.RUNNING).astype(jnp.int32)

    def report(self, setup: Setup, state: PointState) -> dict[str, jax.Array]:
        if not self.certify:
            return {}
        return {"lower_bound": state.bound, "certified": jnp.isfinite(state.bound)}
