"""A session as the host loop sees it: trials that start and finish, in any order, from anywhere."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxglobal.engine.method import ALONE, Status
from jaxglobal.engine.result import Result
from jaxglobal.objective.trial import Record
from jaxglobal.run import wire
from jaxglobal.run.job import Job
from jaxglobal.run.opening import Opening
from jaxglobal.run.session import Session


class News(NamedTuple):
    """What has become of a request."""

    request: bytes
    findings: wire.Findings | None  # None for a trial that has only begun, elsewhere.
    made: bool = True  # This process has just made it.


def finished(job: Job, request: np.ndarray, record: Record, made: bool = True) -> News:
    return News(request.tobytes(), findings(job, record), made)


def findings(job: Job, record: Record) -> wire.Findings:
    parts, dtype, data = record.parts, job.space.dtype, []
    if record.jacobian is not None and job.gradients:
        whole = len(parts) > len(job.functions.constraints)
        parts = [*(parts if whole else [record.values(sum(job.widths or ()) + 1)]), record.jacobian]
    for part in parts:  # Microseconds faster than a comprehension with `copy=False`.
        data.append((part if part.dtype is dtype else part.astype(dtype)).tobytes())
    return tuple(map(len, record.parts)), b"".join(data)


class Widths:
    """The length of each constraint's value, taken for the `least` until a trial shows it."""

    def __init__(self, known: Sequence[int | None], least: int = 1) -> None:
        self._known, self._least = list(known), least

    @property
    def settled(self) -> bool:
        return None not in self._known

    @property
    def assumed(self) -> tuple[int, ...]:
        return tuple(self._least if width is None else width for width in self._known)

    def learn(self, lengths: Sequence[int]) -> None:
        for number, width in enumerate(self._known[: len(lengths)]):
            if width not in (None, found := lengths[number]):
                raise ValueError(
                    f"constraints[{number}] must always return the same number of values, "
                    f"but returned {width} and then {found}"
                )
            self._known[number] = found


class Searcher:
    """Keeps the pending trials, and opens the `Session` when the constraints' lengths are known.

    Those lengths set array shapes, but a Python constraint shows its length only when a trial
    reaches it. An `opening` makes the first trials with no session. After it, a constraint that
    was never reached is taken for a scalar, and if it is not, a new session is told all trials.

    Args:
        open_session: takes an engine, which `job.engine` builds from `options`.
    """

    def __init__(
        self,
        job: Job,
        open_session: Callable[..., Session] = Session,
        opening: Opening | None = None,
        **options: Any,
    ) -> None:
        self._job, self._open, self._opening, self._options = job, open_session, opening, options
        self.widths = Widths(job.widths or [None] * len(job.functions.constraints), job.least_width)
        self._session: Session | None = None
        # By the request as it was handed out, the request as the session knows it.
        self._pending: dict[bytes, list[bytes]] = {}
        self._told: list[News] | None = []  # Kept while another session may need them.
        self._batches = self._earlier_batches = 0

    @property
    def session(self) -> Session:
        if self._session is None:
            self.exchange([], 0)
        return self._session or self._new_session(ranks=ALONE)  # A passing one, in the opening.

    @property
    def status(self) -> Status:
        return self._session.status if self._session else Status.RUNNING

    def exchange(self, news: Sequence[News], most: int) -> np.ndarray:
        """Learn the `news`, then ask for at `most` so many requests."""
        replies, marks = self._book(news)
        if self._told is not None:
            self._told += [each for each in news if each.findings]
            if self._opens():
                return self._hand_out(self._opening_requests(most))
            if self._session is None or self._session.engine.widths != self.widths.assumed:
                self._scale_the_equalities()
                own = self._session_that_asked()
                self._session, replies, marks = own or self._new_session(), [], []
                self._opening, self._earlier_batches = None, 0 if own else self._batches
            if self.widths.settled:
                self._told = None
        assert self._session is not None
        return self._hand_out(self._session.exchange(replies, most, marks))

    def adopt(self, records: Sequence[Record]) -> None:
        """Tell trials that the search did not ask for. What it did ask for stays pending."""
        if records:
            requests = wire.external(self._job.space, np.stack([each.row for each in records]))
            pairs = zip(requests, records, strict=True)
            self.exchange([finished(self._job, *pair) for pair in pairs], 0)

    def summary(self, trials: bool = True, why: Status = Status.RUNNING) -> Result:
        summary = self.session.summary(trials, why)
        earlier = self._earlier_batches if self._session else self._batches
        return replace(summary, nit=summary.nit + earlier)

    def so_far(self) -> Result:
        return self._job.result(self.summary(trials=False))

    def _book(self, news: Sequence[News]) -> tuple[list[bytes], list[tuple[bool, bool]]]:
        replies, marks = [], []
        for request, found, _ in news:
            if found is None:
                self._pending.setdefault(request, []).append(request)
                replies.append(request)
                marks.append((True, False))
                continue
            lengths, values = found
            self.widths.learn(lengths)
            if twins := self._pending.get(request):
                request = twins.pop() if twins[1:] else self._pending.pop(request)[0]
            replies.append(request + values)
            marks.append((twins is None, True))
        return replies, marks

    def _hand_out(self, requests: np.ndarray) -> np.ndarray:
        self._batches += bool(len(requests))
        for place in range(len(requests)):
            request = requests[place].tobytes()
            self._pending.setdefault(request, []).append(request)
        return requests

    def _opens(self) -> bool:
        if self._opening is None or (self.widths.settled and not self._opening.landmarks):
            return False
        return bool(self._pending) or len(self._opening_requests(1)) > 0

    def _opening_requests(self, most: int) -> np.ndarray:
        assert self._opening is not None
        rows = self._opening.left(self._rows_tried(), self.widths.settled)
        return wire.external(self._job.space, rows[:most])

    def _scale_the_equalities(self) -> None:
        """From the trials at the opening's landmarks, if any of them reached the equalities."""
        if self._opening is None or not self._opening.landmarks:
            return
        space, roles = self._job.space, self._job.functions.feasibility
        places = roles.settle(self.widths.assumed, space.dtype).equality_places
        levels = [
            np.frombuffer(found[1], space.dtype)[places.start : places.stop]
            for request, found, _ in self._told or ()
            if found and request[: space.lower.nbytes] in self._opening.landmarks
        ]
        if whole := [each for each in levels if len(each) == len(places)]:
            self._options["feasibility"] = roles.scaled(np.array(whole))

    def _rows_tried(self) -> list[np.ndarray]:
        requests = [each.request for each in self._told or ()]
        requests += [each for twins in self._pending.values() for each in twins]
        space = self._job.space
        return [np.frombuffer(request, space.dtype, space.width) for request in requests]

    def _opened(self, **changes: Any) -> Session:
        options = {**self._options, **changes, "constraints": self.widths.assumed}
        with self._job.monitor.compiling():
            return self._open(self._job.engine(**options))

    def _session_that_asked(self) -> Session | None:
        """If the opening was just the search's own first trial, a session that asked for it.

        That one needs no way to take in outside points, which is a fifth of a step to trace.
        """
        opening, told, space = self._opening, self._told or [], self._job.space
        if not (opening and opening.like_the_search and len(told) == self._batches == 1):
            return None
        session, (request, found, _) = self._opened(), told[0]
        (asked,) = session.exchange([], 1).copy()
        assert found is not None and (asked[space.width : -2] == 0.5).all()
        # NumPy's logarithm may round differently.
        asked[: space.width] = np.frombuffer(request, space.dtype, space.width)
        session.exchange([asked.tobytes() + found[1]], 0)
        return session

    def _new_session(self, **changes: Any) -> Session:
        """A session that has heard of every trial so far."""
        if self._batches:
            changes |= {"external": True, "x0": None}
        session, space = self._opened(**changes), self._job.space
        told = [wire.disowned(space, a) + b[1] for a, b, _ in self._told or () if b]
        for twins in self._pending.values():
            twins[:] = [wire.disowned(space, each) for each in twins]
        pending = [each for twins in self._pending.values() for each in twins]
        if told or pending:
            marks = [(True, True)] * len(told) + [(True, False)] * len(pending)
            session.exchange(told + pending, 0, marks)
        return session
