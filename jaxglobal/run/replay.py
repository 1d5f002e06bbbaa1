"""Answering a resumed search from its journal.

A search is deterministic, so a resumed one asks for the journal's points in the journal's order,
and ends in the state that it was stopped in. Trials that it passes over, as it does after a change
of budget, method or batch, are told as external.
"""

import numpy as np

from jaxglobal.journal.history import History
from jaxglobal.objective.trial import Record
from jaxglobal.run.evaluators import Evaluator
from jaxglobal.run.job import Job
from jaxglobal.run.searcher import News, Searcher, finished


class Replay(Evaluator):
    """Another evaluator, spared the trials that `history` holds."""

    def __init__(self, job: Job, searcher: Searcher, history: History, inner: Evaluator) -> None:
        self._job, self._searcher, self._history, self._inner = job, searcher, history, inner

    def room(self) -> int:
        return self._inner.room()

    def expects(self, stopping: bool) -> bool:
        return self._inner.expects(stopping)

    def evaluate(self, requests: np.ndarray) -> list[News]:
        rows = requests[:, : self._job.space.width]
        known, new = self._catch_up(rows)
        news = [finished(self._job, requests[at], each, made=False) for at, each in known.items()]
        if new or not len(requests):
            news += self._inner.evaluate(requests[new])
        if known and new:  # In the order of the run that never stopped.
            places = {request.tobytes(): place for place, request in enumerate(requests)}
            news.sort(key=lambda each: places.get(each.request, len(places)))
        return news

    def _catch_up(self, rows: np.ndarray) -> tuple[dict[int, Record], list[int]]:
        """The earlier trials at a batch's `rows` by their places, and the places still to try."""
        history, searcher = self._history, self._searcher
        passed = history.take_passed(rows)
        searcher.adopt(passed)
        found = {place: history.recall(row) for place, row in enumerate(rows)}
        known = {place: record for place, record in found.items() if record is not None}
        new = [place for place in found if place not in known]
        if passed:  # They may have ended the search, or used the budget that this batch was given.
            new = [] if searcher.status else new[: self._job.max_trials - len(history.records)]
        return known, new
