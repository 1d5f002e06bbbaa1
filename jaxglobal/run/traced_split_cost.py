"""A costly outer part under `jit` or `vmap`. The fused loop pauses for each new costly value."""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import settings
from jaxglobal.base.control import compute_if, loop, update_if
from jaxglobal.base.trees import argmax, indices, options, put, repeat, static, take
from jaxglobal.engine.engine import Batch, Engine
from jaxglobal.engine.method import EXTERNAL
from jaxglobal.engine.result import Result, map_x
from jaxglobal.objective.costly import Costly, with_value
from jaxglobal.run import fused
from jaxglobal.run.job import Job
from jaxglobal.run.solve import refuse_python


@options
class _CostlyValues(fused.Source):
    """The objective, with one stored costly value for each of the P outer trials and one for x0."""

    values: list[Any]  # [P + 1, ...] each
    outer: Any  # [P + 1, block] The outer variables at which each value was computed.
    block: tuple[int, ...] = static()
    may_hold: ClassVar[bool] = True

    def answer(self, engine: Engine, batch: Batch, told: jax.Array) -> fused.Answer:
        slots, ready = _slots(engine, batch), ~self.missing(engine, batch).any()
        shared = self.objective.inputs[: -len(self.values)]

        def trial(row: jax.Array, slot: jax.Array) -> Any:
            own = replace(self.objective, inputs=[*shared, *take(self.values, slot)])
            return own.trial(row, engine.setup.gradients)

        def trials() -> Any:
            # Padding repeats a real point, as in `Objective.evaluate`.
            real = jnp.where(batch.valid, indices(len(slots)), argmax(batch.valid))
            operands = take((batch.rows, slots), real)
            if self.objective.program.vectorises:
                return jax.vmap(trial)(*operands)
            return jax.lax.map(lambda each: trial(*each), operands)

        values, jacobians = compute_if(batch.valid & ready, trials)
        return fused.Answer(values, jacobians, ready)

    def missing(self, engine: Engine, batch: Batch) -> Any:
        """Which points of a batch have no costly value yet."""
        known = take(self.outer, _slots(engine, batch))
        return batch.valid & (known != batch.rows[:, np.array(self.block)]).any(1)


def solve(job: Job) -> Result:
    refuse_python(job)
    costly = Costly.of(job.method, job.functions, job.space)
    try:
        shapes = jax.eval_shape(costly.as_arrays, job.space.lower)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError("costly must be written with jax.numpy to be under jit or vmap") from error
    template = jax.tree.map(jnp.zeros_like, shapes)
    job = replace(job, functions=with_value(job.functions, template)).traced()
    assert job.objective is not None
    engine = job.engine(fused=True, substitutes=False)
    count = engine.method.outer_batch_size + 1  # type: ignore[attr-defined]
    outer = np.full((count, len(costly.block)), np.nan, job.space.dtype)
    stored = _CostlyValues(
        job.objective, repeat(jax.tree.leaves(template), count), outer, costly.block
    )

    def fill(slot: tuple[jax.Array, jax.Array, list[Any]]) -> list[Any]:
        needed, row, old = slot
        return update_if(needed, lambda _: jax.tree.leaves(costly.as_arrays(row)), old)

    def one_round(both: tuple[_CostlyValues, Any]) -> tuple[_CostlyValues, Any]:
        stored, carry = both
        held, slots = carry.held, indices(len(stored.outer))
        in_slot = _slots(engine, held)[None] == slots[:, None]
        requested = in_slot & stored.missing(engine, held)[None]
        needed, rows = requested.any(1), take(held.rows, argmax(requested, 1))
        values = jax.lax.map(fill, (needed, rows, stored.values))
        outer = put(stored.outer, slots, rows[:, np.array(stored.block)], needed)
        stored = replace(stored, values=values, outer=outer)
        return stored, fused.iterate((engine, stored, fused.FOREVER), carry)

    def going(both: tuple[_CostlyValues, Any]) -> jax.Array:
        return both[1].held.valid.any() | ~engine.done(both[1].state)

    with settings.Neutral():
        start = fused.Carry(state=engine.init(), held=fused.nothing_held(engine))
        summary = engine.summary(loop(going, one_round, (stored, start))[1].state)
        return _no_derivative(map_x(job.space, summary))


@jax.custom_jvp
def _no_derivative(result: Result) -> Result:
    return result


@_no_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError("a solve with costly has no derivative; move the costly part into fun")


def _slots(engine: Engine, batch: Batch) -> Any:
    method: Any = engine.method
    own = method.outer_place(batch.tickets)
    return jnp.where(batch.tickets == EXTERNAL, method.outer_batch_size, own)
