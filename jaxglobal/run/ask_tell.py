"""The pure steps of `Search`, whose caller tells points back by value, in any order."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.backend import staging
from jaxglobal.base.control import batched_like, compute_if, update_if
from jaxglobal.base.trees import argmax, arrays, options, ordinals, select, take, tally
from jaxglobal.engine.engine import Batch, Engine, State
from jaxglobal.engine.result import Result
from jaxglobal.store import matching, repeats, rounding, tickets


@arrays
class Ledger:
    """What has been handed out and has not come back."""

    tickets: tickets.Tickets
    repeats: repeats.Repeats
    latest: jax.Array  # [p, width] The last batch that was handed out.
    outside: jax.Array  # [] Points told that were not asked for, and that freed no pending one.
    dropped: jax.Array  # [] Points told outside the bounds or past the budget.


@arrays
class LedgerState(State):
    ledger: Ledger


@options
class LedgerEngine(Engine):
    """An engine whose state includes a ledger."""

    @staging.inlined
    def init(self) -> LedgerState:
        setup, width = self.setup, self.setup.space.width
        slots = max(4 * setup.batch_size, 128)
        ledger = Ledger(
            tickets=tickets.empty(slots, width, setup.dimension, setup.dtype),
            repeats=repeats.empty(width, setup.dtype),
            latest=jnp.full((setup.batch_size, width), jnp.nan, setup.dtype),
            outside=jnp.int32(0),
            dropped=jnp.int32(0),
        )
        return LedgerState(**vars(super().init()), ledger=ledger)

    def summary(self, state: Any, trials: bool = True) -> Result:
        result = super().summary(state, trials)
        return replace(result, details=result.details | {"dropped": state.ledger.dropped})


@staging.inlined
def ask(engine: Engine, old: LedgerState) -> tuple[Batch, LedgerState]:
    """The next batch. Its rows, with repeats in place of invalid ones, are `ledger.latest`."""
    ledger, waiting = old.ledger, old.ledger.tickets
    batch, state = engine.ask(old)
    batch = replace(batch, rows=engine.setup.space.canonical(batch.rows))
    # An empty batch repeats a trial, or else a pending point, so that no new value is ignored.
    # That point is offered again too if it may have come back changed beyond recognition.
    pending = (state.log.count == 0) | ((ledger.outside > 0) & (waiting.issued >= 0).any())
    earlier = jnp.where(pending, take(waiting.rows, argmax(waiting.issued)), state.log.best[0])
    empty = ~batch.valid.any() & (state.log.count + state.pending > 0)
    filler = jnp.where(empty, earlier, take(batch.rows, argmax(batch.valid)))
    ledger = replace(
        ledger,
        tickets=tickets.issue(waiting, batch.rows, batch.points, batch.tickets, batch.valid),
        repeats=repeats.add(ledger.repeats, filler, tally(~batch.valid)),
        latest=select(batch.valid, batch.rows, filler[None]),
    )
    return batch, _with_ledger(state, ledger)


@staging.inlined
def tell(
    engine: Engine,
    old: LedgerState,
    rows: jax.Array,
    values: jax.Array,
    jacobians: jax.Array | None,
    given: jax.Array,
) -> tuple[tuple[jax.Array, jax.Array], LedgerState]:
    """Learn the `given` rows. Returns how many lay outside the bounds, and past the budget."""
    space, ledger = engine.setup.space, old.ledger

    def look_further(_: Any) -> tuple:
        handed = _as_handed_out(engine, ledger, rows, given)
        slots, asked = tickets.find(ledger.tickets, handed, given)
        return handed, slots, asked, *repeats.redeem(ledger.repeats, handed, given & ~asked)

    # Usually every row is exactly a pending one.
    slots, asked = tickets.find(ledger.tickets, rows, given)
    found = rows, slots, asked, ledger.repeats, jnp.zeros_like(given)
    handed, slots, asked, copies, repeated = update_if((given & ~asked).any(), look_further, found)
    waiting, points, numbers = tickets.redeem(ledger.tickets, slots, asked)
    inside = jax.vmap(space.contains)(handed)
    valid, rows = given & inside & ~repeated, jnp.clip(rows, space.lower[None], space.upper[None])
    own = Batch(rows=rows, points=points, tickets=numbers, valid=valid)
    # A pending point whose ticket has been overwritten comes back as if from outside.
    forgotten = old.pending - tally(ledger.tickets.issued >= 0)
    outside = valid & ~asked & (ordinals(valid & ~asked) >= forgotten)
    batch = select(asked, own, engine.external(rows, valid))
    state = engine.tell(engine.expect(old, outside), batch, values, jacobians)
    stray, lost = tally(given & ~inside), tally(valid) - (state.log.count - old.log.count)
    # Once the pending points no longer fit, the outside ones must have been told in their place.
    others = ledger.outside + tally(outside)
    freed = jnp.where(state.log.count + state.pending > engine.limit, others, 0)
    state = replace(state, pending=jnp.maximum(state.pending - freed, 0))
    dropped = ledger.dropped + stray + lost
    ledger = replace(ledger, tickets=waiting, repeats=copies, outside=others - freed)
    return (stray, lost), _with_ledger(state, replace(ledger, dropped=dropped))


def tell_batch(engine: Engine, state: State, batch: Batch, *results: Any) -> State:
    """Learn the batch that has just been asked for, which needs no ledger."""
    if engine.setup.wide:
        setup = replace(engine.setup, unbroken=True, external=engine.start is not None)
        return batched_like(replace(engine, setup=setup).tell(state, batch, *results), results)
    return engine.tell(state, batch, *results)


def _with_ledger(state: Any, ledger: Ledger) -> LedgerState:
    return replace(state, ledger=ledger)


def _as_handed_out(engine: Engine, ledger: Ledger, rows: jax.Array, given: jax.Array) -> jax.Array:
    """`rows`, with the caller's rounding undone."""
    known = jnp.concatenate([ledger.tickets.rows, ledger.repeats.rows])
    in_use = jnp.concatenate([ledger.tickets.issued >= 0, ledger.repeats.copies > 0])

    def is_known(rows: jax.Array) -> jax.Array:
        return matching.match(known, in_use, rows, given)[2]

    # A proof needs the values at the very points that it asked for.
    slack = rounding.slack(engine.setup.space, rows, decimals=not engine.method.certifies())
    changed, latest = given & ~is_known(rows), ledger.latest
    if len(latest) == len(rows) > 1:
        # Close points round alike, so a row is first tried as the one at its place in the batch.
        in_order = changed & given.all() & jnp.all(abs(rows - latest) <= slack, 1)
        in_order &= compute_if(in_order, lambda: is_known(latest))
        rows, changed = select(in_order, latest, rows), changed & ~in_order
    return rounding.restore(rows, changed, slack, known, in_use)
