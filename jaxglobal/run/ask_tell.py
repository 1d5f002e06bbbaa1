"""The pure steps of `Search`, whose caller tells points back by value, in any order."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.backend import staging
from jaxglobal.base.control import compute_if, update_if
from jaxglobal.base.trees import argmax, arrays, options, ordinals, select, static, take, tally
from jaxglobal.engine.engine import Batch, Engine, State
from jaxglobal.engine.result import Result
from jaxglobal.run import equality_samples
from jaxglobal.run.batching import batched_like, with_axes_of
from jaxglobal.store import matching, repeats, rounding, tickets


@arrays
class HandedOut:
    """What has been handed out and has not come back."""

    tickets: tickets.Tickets
    repeats: repeats.Repeats
    latest: jax.Array  # [p, width] The last batch that was handed out.
    outside: jax.Array  # [] Points told that were not asked for, and that freed no pending one.
    dropped: jax.Array  # [] Points told outside the bounds or past the budget.
    rounded: jax.Array  # [] Whether any came back rounded.


@arrays
class AskTellState(State):
    handed_out: HandedOut
    samples: equality_samples.Samples | None


@options
class AskTellEngine(Engine):
    """An engine whose state includes what has been handed out."""

    scales: bool = static(default=False)  # Its first batches set the equalities' tolerance.

    @staging.inlined
    def init(self) -> AskTellState:
        setup, width = self.setup, self.setup.space.width
        slots = max(4 * setup.batch_size, 128)
        handed_out = HandedOut(
            tickets=tickets.empty(slots, width, setup.dimension, setup.dtype),
            repeats=repeats.empty(width, setup.dtype),
            latest=jnp.full((setup.batch_size, width), jnp.nan, setup.dtype),
            outside=jnp.int32(0),
            dropped=jnp.int32(0),
            rounded=jnp.bool_(False),
        )
        samples = equality_samples.empty(self) if self.scales else None
        return AskTellState(**vars(super().init()), handed_out=handed_out, samples=samples)

    def ask(self, state: Any, most: Any = None) -> tuple[Batch, State]:
        if state.samples is None:
            return super().ask(state, most)
        room = jnp.where(self.done(state), 0, self.limit - state.log.count - state.pending)
        landmarks, samples = equality_samples.ask(self, state.samples, room)
        sampling = landmarks.valid.any()
        state = replace(self.expect(state, landmarks.valid), samples=samples)  # type: ignore[call-arg]
        most = jnp.where(sampling, 0, self.setup.batch_size)
        batch, state = equality_samples.scaled(self, samples).ask(state, most)
        return select(sampling, landmarks, batch), state

    def tell(
        self, state: Any, batch: Batch, values: jax.Array, jacobians: jax.Array | None = None
    ) -> State:
        samples = state.samples and equality_samples.tell(self, state.samples, batch, values)
        engine = equality_samples.scaled(self, samples)
        return engine.tell(replace(state, samples=samples), batch, values, jacobians)

    def summary(self, state: Any, trials: bool = True) -> Result:
        result = equality_samples.scaled(self, state.samples).summary(state, trials)
        if state.samples is not None:
            size = self.setup.batch_size
            result = replace(result, nit=result.nit + (state.samples.asked + size - 1) // size)
        return replace(result, details=result.details | {"dropped": state.handed_out.dropped})


@staging.inlined
def ask(engine: Engine, old: AskTellState) -> tuple[Batch, AskTellState]:
    """The next batch. Its rows, with repeats in place of invalid ones, are `handed_out.latest`."""
    handed_out, waiting = old.handed_out, old.handed_out.tickets
    batch, state = engine.ask(old)
    batch = replace(batch, rows=engine.setup.space.canonical(batch.rows))
    # An empty batch repeats a trial, or else a pending point, so that no new value is ignored.
    # That point is offered again too if it may have come back changed beyond recognition.
    pending = (state.log.count == 0) | ((handed_out.outside > 0) & (waiting.issued >= 0).any())
    earlier = jnp.where(pending, take(waiting.rows, argmax(waiting.issued)), state.log.best[0])
    count = tally(batch.valid)
    empty = (count == 0) & (state.log.count + state.pending > 0)
    filler = jnp.where(empty, earlier, take(batch.rows, argmax(batch.valid)))
    handed_out = replace(
        handed_out,
        tickets=tickets.issue(waiting, batch.rows, batch.points, batch.tickets, batch.valid),
        repeats=repeats.add(handed_out.repeats, filler, len(batch.valid) - count),
        latest=select(batch.valid, batch.rows, filler[None]),
    )
    return batch, _with_handed_out(state, handed_out)


@staging.inlined
def tell(
    engine: Engine,
    old: AskTellState,
    rows: jax.Array,
    values: jax.Array,
    jacobians: jax.Array | None,
    given: jax.Array,
) -> tuple[tuple[jax.Array, jax.Array], AskTellState]:
    """Learn the `given` rows. Returns how many lay outside the bounds, and past the budget."""
    space, handed_out = engine.setup.space, old.handed_out

    def look_further(_: Any) -> tuple:
        original = _as_handed_out(engine, handed_out, rows, given)
        slots, asked = tickets.find(handed_out.tickets, original, given)
        return original, slots, asked, *repeats.redeem(handed_out.repeats, original, given & ~asked)

    # Usually every row is exactly a pending one.
    slots, asked = tickets.find(handed_out.tickets, rows, given)
    found = rows, slots, asked, handed_out.repeats, jnp.zeros_like(given)
    original, slots, asked, copies, repeated = update_if(
        (given & ~asked).any(), look_further, found
    )
    waiting, points, numbers = tickets.redeem(handed_out.tickets, slots, asked)
    inside = jax.vmap(space.contains)(original)
    valid, rows = given & inside & ~repeated, jnp.clip(rows, space.lower[None], space.upper[None])
    own = Batch(rows=rows, points=points, tickets=numbers, valid=valid)
    # A pending point whose ticket has been overwritten comes back as if from outside.
    forgotten = old.pending - tally(handed_out.tickets.issued >= 0)
    outside = valid & ~asked & (ordinals(valid & ~asked) >= forgotten)
    batch = select(asked, own, engine.external(rows, valid))
    state = engine.tell(engine.expect(old, outside), batch, values, jacobians)
    stray, lost = tally(given & ~inside), tally(valid) - (state.log.count - old.log.count)
    # Once the pending points no longer fit, the outside ones must have been told in their place.
    others = handed_out.outside + tally(outside)
    freed = jnp.where(state.log.count + state.pending > engine.limit, others, 0)
    state = replace(state, pending=jnp.maximum(state.pending - freed, 0))
    dropped = handed_out.dropped + stray + lost
    rounded = handed_out.rounded | (valid[:, None] & (original != rows)).any()
    handed_out = replace(handed_out, rounded=rounded)
    handed_out = replace(handed_out, tickets=waiting, repeats=copies, outside=others - freed)
    return (stray, lost), _with_handed_out(state, replace(handed_out, dropped=dropped))


def tell_batch(engine: Engine, state: AskTellState, batch: Batch, *results: Any) -> AskTellState:
    """Learn the batch that has just been asked for, which needs no look-up."""
    latest, bare = state.handed_out.latest, _with_handed_out(state, None)
    if engine.setup.wide and state.samples is None:
        setup = replace(engine.setup, unbroken=True, external=engine.start is not None)
        engine, bare = replace(engine, setup=setup), batched_like(bare, results)
        rows, points, latest = with_axes_of((batch.rows, batch.points, latest), results)
        batch = replace(batch, rows=rows, points=points)
        new = batched_like(_tell(engine, bare, batch, *results), results)
    else:
        new = _tell(engine, bare, batch, *results)
    return _with_handed_out(new, replace(state.handed_out, latest=latest))


_tell = jax.jit(AskTellEngine.tell)


def _with_handed_out(state: Any, handed_out: HandedOut | None) -> AskTellState:
    return replace(state, handed_out=handed_out)


def _as_handed_out(
    engine: Engine, handed_out: HandedOut, rows: jax.Array, given: jax.Array
) -> jax.Array:
    """`rows`, with the caller's rounding undone."""
    known = jnp.concatenate([handed_out.tickets.rows, handed_out.repeats.rows])
    in_use = jnp.concatenate([handed_out.tickets.issued >= 0, handed_out.repeats.copies > 0])

    def is_known(rows: jax.Array) -> jax.Array:
        return matching.match(known, in_use, rows, given)[2]

    # A proof needs the values at the very points that it asked for.
    slack = rounding.slack(engine.setup.space, rows, decimals=not engine.method.certifies())
    changed, latest = given & ~is_known(rows), handed_out.latest
    if len(latest) == len(rows) > 1:
        # Close points round alike, so a row is first tried as the one at its place in the batch.
        in_order = changed & given.all() & jnp.all(abs(rows - latest) <= slack, 1)
        in_order &= compute_if(in_order, lambda: is_known(latest))
        rows, changed = select(in_order, latest, rows), changed & ~in_order
    return rounding.restore(rows, changed, slack, known, in_use)
