"""The search of a space whose variables are all fixed."""

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import indices, options
from jaxglobal.methods.base import Asked, Method, Setup, Status
from jaxglobal.store.outcome import Trial


@options
class SinglePoint(Method):
    """The state counts 0: untried, 1: asked for, 2: told."""

    def init(self, setup: Setup) -> jax.Array:
        return jnp.int32(0)

    def ask(self, setup: Setup, state: jax.Array, wanted: jax.Array) -> tuple[Asked, jax.Array]:
        turn = indices(setup.batch_size)
        valid = (turn == 0) & (state == 0) & (wanted > 0)
        points = jnp.zeros((setup.batch_size, 0), setup.dtype)
        return Asked(points=points, tickets=turn, valid=valid), state + valid[0]

    def tell(
        self, setup: Setup, state: jax.Array, trials: Trial, tickets: jax.Array, valid: jax.Array
    ) -> jax.Array:
        return jnp.where(valid.any(), 2, state)

    def status(self, setup: Setup, state: jax.Array) -> jax.Array:
        return jnp.where(state == 2, jnp.int32(Status.EXHAUSTED), jnp.int32(Status.RUNNING))
