"""What one rank knows of an asynchronous search: every trial, and every rank's remaining budget.

The budget is split into one quota for each rank, and only that rank spends it or transfers some of
it. So `max_trials` is never exceeded, however late a message is, and no rank waits for permission.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxglobal.engine.method import Status
from jaxglobal.mpi import wire
from jaxglobal.run.wire import TrialValues

Key = int
"""A trial's number. Rank r of K uses r, r + K, r + 2K, ...; trials of an earlier run are < 0."""

_LOST = "two ranks died during this trial"

Outcome = tuple[TrialValues, wire.Packed | None]
"""A finished trial's values, and its whole record if there is a checkpoint to write."""

Announcement = tuple[dict[Key, Outcome], dict[Key, bytes]]
"""The trials that a rank has finished and those that it starts. A plain tuple pickles fastest."""


class Transfer(NamedTuple):
    """Moves some of the sender's quota to another rank."""

    to: int
    trials: int


class Stop(NamedTuple):
    """A rank's last message, which also asks the others to stop."""

    why: Status


Message = Announcement | Transfer | Stop


class Ledger:
    def __init__(
        self, budget: int, size: int, earlier: Sequence[tuple[bytes, Outcome]] = ()
    ) -> None:
        self.budget = budget
        self.outcomes = {-at: outcome for at, (_, outcome) in enumerate(earlier, 1)}
        self.rows = {-at: row for at, (row, _) in enumerate(earlier, 1)}
        self.why = Status.RUNNING
        self.news: dict[Key, Any] = dict(self.rows)  # Keys not yet told to the searcher.
        self.batches = 0
        self._retried: set[Key] = set()
        self._split_budget(size)

    def apply(self, sender: int, message: Message) -> dict[Key, Outcome]:
        """Apply a message, and return the finished trials in it."""
        finished: dict[Key, Outcome] = {}
        if isinstance(message, Transfer):
            self.quota[sender] -= message.trials
            self.quota[message.to] += message.trials
        elif isinstance(message, Stop):
            self.why = self.why or message.why
            self.stopped.add(sender)
        else:
            finished, started = message
            self.news |= finished | started
            self.add_trials(sender, finished, started)
        return finished

    def add_trials(
        self, rank: int, finished: dict[Key, Outcome], started: dict[Key, bytes]
    ) -> None:
        """Record trials without adding them to `news`, as is right for this rank's own."""
        self.outcomes |= finished
        self.rows |= started
        self.batches += bool(started)
        self.quota[rank] -= len(started)
        self.running[rank] += len(started) - len(finished)

    def transfer(self, rank: int) -> Transfer | None:
        """What `rank` should send now. The largest quota is halved when another rank has none."""
        quota, running = self.quota, self.running
        if self.why or min(quota) > 0 or rank != quota.index(max(quota)):
            return None
        to = min((other for other, left in enumerate(quota) if left <= 0), key=running.__getitem__)
        # The last trial goes to a rank that can start it now.
        trials = (quota[rank] + (running[rank] > 0 and running[to] <= 0)) // 2
        return Transfer(to, trials) if trials > 0 else None

    def snapshot(self) -> Any:
        return self.rows, self.outcomes, self.why, self._retried

    def merge(self, survivors: list[Any], rank: int) -> list[Key]:
        """Combine the survivors' snapshots, and return the lost trials that `rank` must repeat.

        A trial that is lost twice may be what kills its ranks, so it counts as failed.
        """
        self.why = Status.RUNNING
        for rows, outcomes, why, retried in survivors:
            self.news |= {key: None for key in rows if key not in self.rows}
            self.news |= {key: None for key in outcomes if key not in self.outcomes}
            self.rows, self.outcomes = self.rows | rows, self.outcomes | outcomes
            self._retried = self._retried | retried
            if why not in (Status.MAX_TRIALS, Status.EXHAUSTED):  # These may not hold now.
                self.why = self.why or why
        lost = self.rows.keys() - self.outcomes.keys()
        for key in sorted(lost & self._retried):
            self.outcomes[key] = ((), b""), wire.failure(self.rows[key], _LOST)
            self.news[key] = None
        again = [] if self.why else sorted(lost - self._retried)
        self._retried |= lost
        size = len(survivors)
        self._split_budget(size)
        self.running = _split(len(again), size)
        return again[rank::size]

    def _split_budget(self, size: int) -> None:
        self.quota = _split(max(self.budget - len(self.rows), 0), size)
        self.running = [0] * size
        self.stopped: set[int] = set()


def _split(total: int, size: int) -> list[int]:
    return [(total + size - 1 - rank) // size for rank in range(size)]
