"""Descents from the covering's trials. A lower record lets larger boxes be discarded."""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base.control import when
from jaxglobal.base.trees import arrays, indices, select, take, tally
from jaxglobal.methods.base import Asked, Setup
from jaxglobal.methods.local import stage
from jaxglobal.methods.local.descent import Descent
from jaxglobal.methods.local.stage import Lanes, Start
from jaxglobal.store.outcome import FAILED, Grade, Trial, beats, best_of

_STAGE = Descent()
_MOST_LANES = 32
_SHARE = 4  # Descents from points that are no record get this many trials for each box.
_FIRST_STEP = 0.05  # In the unit cube.


@arrays
class Work:
    lanes: Lanes
    start: Trial  # The best trial since the last descent began; a failed one if there is none.
    urgent: jax.Array  # [] It was a record.
    credit: jax.Array  # [] Trials that other descents may spend.


@dataclasses.dataclass(frozen=True)
class Descents:
    """With `eager`, the best recent trial starts a descent even if it is no record.

    In many dimensions no box ever beats a local minimum, so records alone would start only one.
    """

    setup: Setup
    eager: bool

    @property
    def lanes(self) -> int:
        fitting = self.setup.batch_size // _STAGE.width(self.setup) * _SHARE // (_SHARE + 1)
        return min(max(fitting, 1), _MOST_LANES) if self.eager else 1

    @property
    def tickets(self) -> int:
        """Descents use the tickets below this."""
        return self.lanes * _STAGE.width(self.setup)

    def init(self) -> Work:
        return Work(
            lanes=stage.idle(_STAGE, self.setup, self.lanes),
            start=self.setup.blank_trial(),
            urgent=jnp.bool_(False),
            credit=jnp.int32(0),
        )

    def ask(self, work: Work, wanted: jax.Array) -> tuple[Asked, Work]:
        """Points for the first places of a batch."""
        waiting, turns = work.lanes.waiting, indices(self.setup.batch_size)
        granted = jnp.clip(wanted - jnp.cumsum(waiting, dtype=jnp.int32) + waiting, 0, waiting)
        lanes, points, tickets = stage.hand_out(work.lanes, granted, turns)
        asked = Asked(points=points, tickets=tickets, valid=turns < granted.sum(dtype=jnp.int32))
        return asked, replace(work, lanes=lanes)

    def tell(
        self,
        work: Work,
        trials: Trial,
        tickets: jax.Array,
        valid: jax.Array,
        before: Grade,
        record: Grade,
    ) -> Work:
        """Learn from trials that took the record from `before` to `record`."""
        own = valid & (tickets >= 0) & (tickets < self.tickets)
        others = valid & ~own
        best, found = take((trials, others), best_of(trials.grade, others))
        leads = found & beats(best.grade, before) & (best.grade.index > FAILED)
        start = select(found & beats(best.grade, work.start.grade), best, work.start)
        urgent = work.urgent | leads
        credit = jnp.minimum(work.credit + _SHARE * tally(others) - tally(own), 1)
        lanes = stage.collect(work.lanes, trials, tickets, own)

        do = urgent | (self.eager & (credit > 0) & (start.grade.index > FAILED))
        do &= valid.any() & ~lanes.active.all()
        radius = jnp.asarray(_FIRST_STEP, self.setup.dtype)
        begun = Start(trial=start, radius=radius, key=jnp.uint32(0), effort=jnp.int32(0))
        lanes = stage.launch(_STAGE, self.setup, lanes, begun, do)
        due = lanes.complete & valid.any()
        lanes = when(due, lambda each: stage.advance(_STAGE, self.setup, each, record, due), lanes)
        start = select(do, self.setup.blank_trial(), start)
        return Work(lanes=lanes, start=start, urgent=urgent & ~do, credit=credit)
