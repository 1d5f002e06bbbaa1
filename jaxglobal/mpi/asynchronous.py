"""Ranks that announce each trial as it starts, send its result, and never wait for one another.

This is the scheme of Gergel, Barkalov and Sysoyev, "Globalizer: a novel supercomputer software
system for solving time-consuming global optimization problems", §3.3.
"""

import contextlib
import functools
import itertools
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxglobal.engine.method import EXTERNAL, PEER, Ranks
from jaxglobal.engine.result import Result
from jaxglobal.journal import format
from jaxglobal.journal.file import Journal
from jaxglobal.journal.history import History
from jaxglobal.mpi import wire, world
from jaxglobal.mpi.ledger import Farewell, Gift, Key, Ledger, Outcome
from jaxglobal.mpi.post import Post
from jaxglobal.objective import trial
from jaxglobal.objective.trial import Record
from jaxglobal.run import host
from jaxglobal.run.evaluators import Evaluator, in_this_process
from jaxglobal.run.job import Job
from jaxglobal.run.resume import origin_of
from jaxglobal.run.searcher import Searcher, TrialUpdate, trial_values
from jaxglobal.run.session import Session
from jaxglobal.run.wire import external

_IDLE_SECONDS = 0.0005  # Between looks at the post when there is nothing to do,
_BUSY_SECONDS = 0.01  # during a trial,
_QUIET_SECONDS = 0.1  # and while trials are shorter than that.
_PEER_REPLIES = 32  # The most replies of one call that are set aside for others' trials.


def solve(job: Job, comm: Any, history: History) -> Result:
    return _Rank(job, comm, history).run()


def searcher_of(job: Job, rank: int, size: int) -> Searcher:
    """One rank's own search, which also learns the trials of the others."""
    # In one batch's time, another rank ends one and starts one, or two if it is ahead.
    others = min(3 * job.batch * (size - 1), max(_PEER_REPLIES, job.batch))
    return Searcher(
        job,
        functools.partial(Session, replies=job.batch + others),
        ranks=Ranks(np.int32(rank), size),
        external=True,
        synchronous=False,
        costly=True,
        x0=None if rank else job.x0,
    )


class _Rank(Evaluator):
    """Makes this rank's trials, and brings news of everyone's."""

    def __init__(self, job: Job, comm: Any, history: History) -> None:
        self.job, self.comm, self.history = job, comm, history
        self.searcher = searcher_of(job, comm.rank, comm.size)
        self.attempt = in_this_process(job)
        earlier = [(record.row.tobytes(), self._outcome(record)) for record in history.records]
        self.ledger = Ledger(job.max_trials, comm.size, earlier)
        self.keys = itertools.count(comm.rank, comm.size)
        self.requests: dict[Key, bytes] = {}  # Those that the searcher has pending.
        self.made: list[TrialUpdate] = []  # This rank's results, until the searcher has them.
        self.unsent: dict[Key, Outcome] = {}  # The same, until the other ranks have them.
        self.width, self.dtype = job.space.width, job.space.dtype
        self.row_bytes = self.width * self.dtype.itemsize
        # What follows the row in a request from elsewhere. Earlier trials have no rank of their own
        # to follow them up, so the first does.
        self.from_peer, self.from_earlier = (
            external(job.space, np.zeros((1, self.width)), ticket)[0, self.width :].tobytes()
            for ticket in (PEER, PEER if comm.rank else EXTERNAL)
        )
        self.offered: int | None = None  # Quota that the searcher is spending just now.
        self.turns = 0  # Of the host loop, since the courier last woke.
        self.lock = threading.Lock()  # Over the ledger and the post.

    def run(self) -> Result:
        self._catch_up()  # Compiled first, so that all start together.
        self.post = post = Post(self.comm)
        again: list[Key] = []
        with contextlib.ExitStack() as files:
            while True:
                with self._courier():
                    self._catch_up()
                    self._try(again, self._rows(again))
                    self._catch_up()
                    why = host.loop(self.searcher, self, self.job.monitor)
                self.ledger.why = self.ledger.why or self.searcher.status or why
                self._part()
                summary = post.collectively(lambda comm: comm.bcast(self._verdict()))
                if not post.broken:
                    break
                again = self._recover(files)
        post.close()
        self.job.monitor.show(lambda: summary, last=True)
        return self.job.result(summary)

    def room(self) -> int:
        with self.lock:
            self.offered = self._room()
            return self.offered

    def expects(self, stopping: bool) -> bool:
        return not (stopping or self._over())

    def evaluate(self, requests: np.ndarray) -> list[TrialUpdate]:
        self.turns += 1
        with self.lock:
            self._collect()
            keys, rows = self._announce(requests)
            offered, self.offered = self.offered, None
            self._give()
        self._try(keys, rows)
        while True:
            with self.lock:
                self._collect()
                if self.made or self.ledger.news or self._over() or self._room() != offered:
                    return self._news()
                self._give()
            time.sleep(_IDLE_SECONDS)

    def _over(self) -> bool:
        return self.post.broken or bool(self.ledger.why)

    def _room(self) -> int:
        return 0 if self._over() else min(self.ledger.quota[self.post.rank], self.job.batch)

    def _announce(self, requests: np.ndarray) -> tuple[list[Key], np.ndarray]:
        """The trials to make. If another rank has just chosen a point, its result serves both."""
        taken: dict[bytes, Key] = {}
        started, rows = {}, requests[:, : self.width]
        for theirs in self.ledger.news:
            if theirs not in self.requests:
                taken[self.ledger.rows[theirs]] = theirs
        for place in range(len(requests)):
            request = requests[place].tobytes()
            if (key := taken.pop(row := request[: self.row_bytes], None)) is None:
                started[key := next(self.keys)] = row
            self.requests[key] = request
        self._report(started)
        return list(started), rows if len(started) == len(rows) else self._rows(started)

    def _rows(self, keys: Iterable[Key]) -> np.ndarray:
        data = b"".join(self.ledger.rows[key] for key in keys)
        return np.frombuffer(data, self.dtype).reshape(-1, self.width)

    def _news(self) -> list[TrialUpdate]:
        """The trials that have started or finished, and that the searcher has not heard of."""
        ledger, requests, news, self.made = self.ledger, self.requests, self.made, []
        for key in ledger.news:
            if not (known := key in requests):
                rest = self.from_earlier if key < 0 else self.from_peer
                requests[key] = ledger.rows[key] + rest
            if outcome := ledger.outcomes.get(key):
                news.append(TrialUpdate(requests.pop(key), outcome[0], False))
            elif not known:
                news.append(TrialUpdate(requests[key], None, False))
        ledger.news.clear()
        return news

    def _catch_up(self) -> None:
        with self.lock:
            news = self._news()
        self.searcher.exchange(news, 0)

    def _try(self, keys: list[Key], rows: np.ndarray) -> None:
        """Make trials. The last results wait for the next announcement, which saves a message."""
        size = self.job.batch if self.job.jit else 1
        for first in range(0, len(keys), size):
            records: Any = self.attempt(rows[first : first + size])
            with self.lock:
                self.history.append(records)
                for place, record in enumerate(records, first):
                    self.unsent[keys[place]] = outcome = self._outcome(record)
                    self.made.append(TrialUpdate(self.requests.pop(keys[place]), outcome[0]))
                if first + size < len(keys):
                    self._report({})

    def _report(self, started: dict[Key, bytes]) -> None:
        if self.unsent or started:
            self.post.send((self.unsent, started))
            self.ledger.book(self.post.rank, self.unsent, started)
            self.unsent = {}

    def _publish(self, message: Gift | Farewell) -> None:
        self.post.send(message)
        self.ledger.enter(self.post.rank, message)

    def _collect(self) -> None:
        for sender, message in self.post.receive():
            finished = self.ledger.enter(sender, message)
            if self.job.checkpoint is not None:
                self.history.append(map(self._unpacked, finished.values()))

    def _give(self) -> None:
        while self.offered is None and (gift := self.ledger.gift(self.post.rank)):
            self._publish(gift)

    def _outcome(self, record: Record) -> Outcome:
        job = self.job
        return trial_values(job, record), None if job.checkpoint is None else wire.packed(record)

    def _unpacked(self, outcome: Outcome) -> Record:
        assert outcome[1] is not None
        return wire.unpacked(outcome[1], self.dtype)

    @contextlib.contextmanager
    def _courier(self) -> Iterator[None]:
        """Keep the post moving in a thread, so that a long trial or callback holds up no one."""
        mpi, stop = world.require("mpi4py.MPI"), threading.Event()

        def serve() -> None:
            with world.abort_on_error(self.comm):
                pause = _BUSY_SECONDS
                while not stop.wait(pause):
                    # Between short trials the loop itself looks, and waking would only slow it.
                    often, self.turns = self.turns > pause / _BUSY_SECONDS, 0
                    pause = _QUIET_SECONDS if often else _BUSY_SECONDS
                    with self.lock:
                        self._report({})
                        self._collect()
                        self._give()

        if mpi.Query_thread() < mpi.THREAD_MULTIPLE:
            yield
            return
        thread = threading.Thread(target=serve, name="jaxglobal-post", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _part(self) -> None:
        """Wait for every rank's last message, which comes after all of its results."""
        post, ledger = self.post, self.ledger
        self._report({})
        self._publish(Farewell(ledger.why))
        while not post.broken and (len(ledger.gone) < post.size or not post.delivered()):
            time.sleep(_IDLE_SECONDS)
            self._collect()

    def _verdict(self) -> Result | None:
        """All ranks hold the same trials, but in different orders; the first rank's is kept."""
        if self.post.rank:
            return None
        self._catch_up()
        summary = self.job.monitor.explained(self.searcher.summary(why=self.ledger.why))
        return replace(summary, nit=np.int32(self.ledger.batches))

    def _recover(self, files: contextlib.ExitStack) -> list[Key]:
        """Pool what the survivors know, and return this rank's part of the lost trials."""
        writing, saved = self.post.rank == 0, set(self.ledger.outcomes)
        while self.post.broken:
            self.post.repair()
            known = self.post.collectively(lambda comm: comm.allgather(self.ledger.knowledge()))
        again, job = self.ledger.merge(known, self.post.rank), self.job
        if self.post.rank == 0:
            trial.logger.warning("a rank has died; the search goes on with %d", self.post.size)
        if self.post.rank == 0 and job.checkpoint is not None:
            records = {key: self._unpacked(each) for key, each in self.ledger.outcomes.items()}
            missing = [record for key, record in records.items() if key not in saved]
            if not writing:
                header = format.describe(job.space, job.functions, job.sign, job.bounds)
                origin = origin_of(job, [job.checkpoint])
                journal = files.enter_context(Journal(job.checkpoint, header, origin=origin))
                self.history = History(job.space, journal.records, journal)
                missing = [each for each in records.values() if not _tick_off(self.history, each)]
            self.history.append(missing)
        return again


def _tick_off(history: History, record: Record) -> bool:
    """Whether the journal has this trial. Each of its lines answers for one trial only."""
    place = history.place(record.row)
    return place is not None and history.waiting.pop(place) is not None
