"""One rank's account of an asynchronous search: who tries what, and who may start how many.

The budget is split into quotas, which only their owner spends or gives away. So `max_trials` holds
however late a message is, with no master and no waiting for an answer.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxglobal.engine.method import Status
from jaxglobal.mpi import wire
from jaxglobal.run.wire import TrialValues

Key = int
"""A trial's number. Ranks count up from their own in steps of their count, earlier trials down."""

_LOST = "two ranks died during this trial"

Outcome = tuple[TrialValues, wire.Packed | None]
"""What a search needs of a finished trial, and the whole of it if there is a journal."""

Report = tuple[dict[Key, Outcome], dict[Key, bytes]]
"""The trials that a rank has finished, and the rows that it starts. No class: it pickles faster."""


class Gift(NamedTuple):
    to: int
    trials: int


class Farewell(NamedTuple):
    """A rank's last message, which also asks the others to stop."""

    why: Status


Message = Report | Gift | Farewell


class Ledger:
    def __init__(
        self, budget: int, size: int, earlier: Sequence[tuple[bytes, Outcome]] = ()
    ) -> None:
        self.budget = budget
        self.outcomes = {-at: outcome for at, (_, outcome) in enumerate(earlier, 1)}
        self.rows = {-at: row for at, (row, _) in enumerate(earlier, 1)}
        self.why = Status.RUNNING
        self.news: dict[Key, Any] = dict(self.rows)  # Its keys: what others started or finished.
        self.batches = 0
        self._retried: set[Key] = set()
        self._deal(size)

    def enter(self, sender: int, message: Message) -> dict[Key, Outcome]:
        """Book a message, and return the results that it brings."""
        finished: dict[Key, Outcome] = {}
        if isinstance(message, Gift):
            self.quota[sender] -= message.trials
            self.quota[message.to] += message.trials
        elif isinstance(message, Farewell):
            self.why = self.why or message.why
            self.gone.add(sender)
        else:
            finished, started = message
            self.news |= finished | started
            self.book(sender, finished, started)
        return finished

    def book(self, rank: int, finished: dict[Key, Outcome], started: dict[Key, bytes]) -> None:
        """A report that is no news, such as this rank's own."""
        self.outcomes |= finished
        self.rows |= started
        self.batches += bool(started)
        self.quota[rank] -= len(started)
        self.running[rank] += len(started) - len(finished)

    def gift(self, rank: int) -> Gift | None:
        """What `rank` should give now: the richest shares with one that has run out."""
        quota, running = self.quota, self.running
        if self.why or min(quota) > 0 or rank != quota.index(max(quota)):
            return None
        to = min((poor for poor, left in enumerate(quota) if left <= 0), key=running.__getitem__)
        # The last trial goes to a rank that can start it now.
        trials = (quota[rank] + (running[rank] > 0 and running[to] <= 0)) // 2
        return Gift(to, trials) if trials > 0 else None

    def knowledge(self) -> Any:
        return self.rows, self.outcomes, self.why, self._retried

    def merge(self, survivors: list[Any], rank: int) -> list[Key]:
        """Start afresh from all that the survivors know, and return the trials to make again.

        A trial that is lost twice may be what kills its ranks, so it counts as failed.
        """
        self.why = Status.RUNNING
        for rows, outcomes, why, retried in survivors:
            self.news |= {key: None for key in rows if key not in self.rows}
            self.news |= {key: None for key in outcomes if key not in self.outcomes}
            self.rows, self.outcomes = self.rows | rows, self.outcomes | outcomes
            self._retried = self._retried | retried
            if why not in (Status.MAX_TRIALS, Status.EXHAUSTED):  # These no longer need hold.
                self.why = self.why or why
        lost = self.rows.keys() - self.outcomes.keys()
        for key in sorted(lost & self._retried):
            self.outcomes[key] = ((), b""), wire.failure(self.rows[key], _LOST)
            self.news[key] = None
        again = [] if self.why else sorted(lost - self._retried)
        self._retried |= lost
        size = len(survivors)
        self._deal(size)
        self.running = _split(len(again), size)
        return again[rank::size]

    def _deal(self, size: int) -> None:
        self.quota = _split(max(self.budget - len(self.rows), 0), size)
        self.running = [0] * size
        self.gone: set[int] = set()


def _split(total: int, size: int) -> list[int]:
    return [(total + size - 1 - rank) // size for rank in range(size)]
