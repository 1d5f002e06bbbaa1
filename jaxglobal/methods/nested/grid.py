"""A uniform grid as the method of a level."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import indices, options, static, tally
from jaxglobal.engine.method import Asked, BaseMethod, Setup, Status
from jaxglobal.store.outcome import Trial


@options
class Grid(BaseMethod):
    """The finest grid that fits the budget. The state counts the nodes handed out."""

    sides: tuple[int, ...] = static(default=())

    def specialise(self, setup: Setup, max_trials: int) -> "Grid":
        if self.sides:
            return self
        limits = [int(levels) or math.inf for levels in setup.space.levels]
        sides = [1] * setup.dimension
        while growing := [axis for axis, side in enumerate(sides) if side < limits[axis]]:
            axis = min(growing, key=sides.__getitem__)
            if math.prod(sides) // sides[axis] * (sides[axis] + 1) > max_trials:
                break
            sides[axis] += 1
        return Grid(tuple(sides))

    def init(self, setup: Setup) -> jax.Array:
        return jnp.int32(0)

    def ask(self, setup: Setup, state: jax.Array, wanted: jax.Array) -> tuple[Asked, jax.Array]:
        turn, sides = indices(setup.batch_size), np.array(self.sides, np.int32)[None]
        numbers = state + turn
        digits = numbers[:, None] // (sides.cumprod(1, dtype=np.int32) // sides) % sides
        # A real axis includes its ends; a discrete one takes the middles of its cells.
        margin = (0.5 * ((setup.space.levels[None] > 0) | (sides == 1))).astype(setup.dtype)
        points = (digits.astype(setup.dtype) + margin) / (
            sides.astype(setup.dtype) - 1 + 2 * margin
        )
        valid = (turn < wanted) & (numbers < math.prod(self.sides))
        return Asked(points=points, tickets=turn, valid=valid), state + tally(valid)

    def tell(
        self, setup: Setup, state: jax.Array, trials: Trial, tickets: jax.Array, valid: jax.Array
    ) -> jax.Array:
        return state

    def status(self, setup: Setup, state: jax.Array) -> jax.Array:
        running = state < math.prod(self.sides)
        return jnp.where(running, jnp.int32(Status.RUNNING), jnp.int32(Status.EXHAUSTED))
