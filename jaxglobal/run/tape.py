"""The fused loop with a journal: a tape holds earlier trials to replay, and takes the new ones.

Replay and search are one program, so that they round alike and the replay asks for the very same
points.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.control import plan
from jaxglobal.base.trees import arrays, options, ordinals, put, select, take, tally
from jaxglobal.engine.engine import Batch, Engine
from jaxglobal.journal.history import History
from jaxglobal.objective import trial
from jaxglobal.objective.trial import Record
from jaxglobal.run import fused, replay
from jaxglobal.run.evaluators import interrupt_after

_TAPE_TRIALS, _TAPE_NUMBERS = 2048, 2**20  # The tape crosses to the device for every chunk.


@arrays
class Tape:
    rows: Any
    values: Any
    jacobians: Any
    cursor: Any  # [] The trials on it that were told.


@options
class Taped:
    """Another source, asked only for trials past the first `known` ones of the tape."""

    source: fused.Source
    known: Any
    end: Any  # A batch that would pass this place is held.

    def answer(self, engine: Engine, batch: Batch, tape: Tape) -> fused.Answer:
        places = tape.cursor + ordinals(batch.valid)
        recalled, columns = batch.valid & (places < self.known), (tape.values, tape.jacobians)
        rows, stored = plan(recalled, lambda: take((tape.rows, columns), places))
        fits = tape.cursor + tally(batch.valid) <= self.end
        ready = fits & ~jnp.any(recalled[:, None] & (rows != batch.rows))
        new = replace(batch, valid=batch.valid & ~recalled & ready)
        answer = plan(new.valid, lambda: self.source.answer(engine, new, None))
        ready &= answer.ready | ~new.valid.any()
        found = select(recalled, stored, (answer.values, answer.jacobians))
        written = put((tape.rows, *columns), places, (batch.rows, *found), new.valid & ready)
        cursor = tape.cursor + tally(batch.valid & ready)
        tape = Tape(rows=written[0], values=written[1], jacobians=written[2], cursor=cursor)
        return fused.Answer(*found, ready, tape)


class Recorder:
    """A `Runner` that has replayed `history`, and adds its new trials to it."""

    def __init__(self, runner: fused.Runner, history: History) -> None:
        self.job, self.searcher, self.supply = runner.job, runner.searcher, runner.supply
        self._runner, self._history = runner, history
        self.pace: list[Any] = []
        self._engine = engine = runner.searcher.session.engine
        numbers = engine.outputs * engine.setup.space.width
        self._length = max(min(_TAPE_TRIALS, _TAPE_NUMBERS // numbers), engine.setup.batch_size)
        self._next: list[Record] = []  # The earlier trials of the held batch, in its order.
        runner.held, done = fused.nothing_held(engine), False
        # Neither the clock nor a callback may stop the run before it knows all earlier trials.
        while history.waiting and not done:
            done, _ = self.advance(fused.FOREVER)
            if runner.holding and history.waiting:
                self._line_up()
        self.searcher.adopt(history.take())

    def advance(self, iterations: Any) -> tuple[bool, bool]:
        history, runner = self._history, self._runner
        known = self._next + history.peek(self._length - len(self._next))
        end = len(known) if history.waiting else self._length
        source = Taped(runner.placed_source(), np.int32(len(known)), np.int32(end))
        with interrupt_after():
            done, moved, tape = runner.call(source, self._tape(known), iterations)
            if tape.cursor:
                history.take(min(tape.cursor, len(known)) - len(self._next))
                history.append(self._records(tape, range(len(known), tape.cursor)))
                self._next = []
        return done, moved

    def _line_up(self) -> None:
        """Put the held batch in the tape's order: the earlier trials first."""
        held = self._runner.held
        places = np.flatnonzero(held.valid)
        known, new = replay.catch_up(self.job, self.searcher, self._history, held.rows[places])
        order = np.resize(places[[*known, *new] or [0]], len(held.valid))
        valid = np.arange(len(order)) < len(known) + len(new)
        self._runner.held = replace(jax.tree.map(lambda a: a[order], held), valid=valid)
        pairs = zip(known.values(), self._runner.held.rows, strict=False)
        self._next = [record._replace(row=row) for record, row in pairs]

    def _tape(self, records: list[Record]) -> Tape:
        setup, shape = self._engine.setup, (self._length, self._engine.outputs)
        rows = np.zeros((self._length, setup.space.width), setup.dtype)
        values = np.full(shape, np.nan, setup.dtype)
        jacobians = (
            np.full((*shape, rows.shape[1]), np.nan, setup.dtype) if setup.gradients else None
        )
        with np.errstate(over="ignore"):  # A value beyond float32 is a failed trial.
            for place, record in enumerate(records):
                rows[place], values[place] = record.row, record.values(shape[1])
                if jacobians is not None and record.jacobian is not None:
                    jacobians[place, : len(record.jacobian)] = record.jacobian
        return Tape(rows=rows, values=values, jacobians=jacobians, cursor=np.int32(0))

    def _records(self, tape: Tape, places: range) -> list[Record]:
        cuts, slopes = trial.cuts(self._engine.widths), tape.jacobians
        return [
            Record(
                tape.rows[place],
                [tape.values[place, cut] for cut in cuts],
                None if slopes is None else slopes[place],
            )
            for place in places
        ]
