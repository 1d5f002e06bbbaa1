"""The host loop: the search asks, and an evaluator in Python answers."""

import operator
from typing import Any

from jaxglobal.engine.method import Status
from jaxglobal.engine.result import Result
from jaxglobal.journal.history import History
from jaxglobal.run.evaluators import Evaluator
from jaxglobal.run.job import Job
from jaxglobal.run.monitor import Monitor
from jaxglobal.run.opening import Opening
from jaxglobal.run.replay import Replay
from jaxglobal.run.searcher import News, Searcher

_made = operator.attrgetter("made")


def loop(searcher: Searcher, evaluator: Evaluator, monitor: Monitor) -> Status:
    """Run to the end, and return the monitor's reason if it was the one to stop."""
    news: list[News] = []
    why, abandoned = Status.RUNNING, False
    while True:
        # A replay is not watched, since nothing may stop it half way.
        looking = not why and (abandoned or any(map(_made, news)))
        # A callback sees the latest trials before the next ones are chosen.
        pausing = looking and monitor.calls_back
        requests = searcher.exchange(news, 0 if why or pausing else evaluator.room())
        if looking and (why := monitor.look(searcher.so_far)):
            requests = requests[:0]
        elif pausing:
            requests = searcher.exchange([], evaluator.room())
        if not len(requests) and not evaluator.expects(stopping=bool(why or searcher.status)):
            return why
        news = evaluator.evaluate(requests)
        abandoned = not news and monitor.time_left() <= 0


def solve(job: Job, history: History, evaluator: Evaluator, **options: Any) -> Result:
    """`options` are for `job.engine`."""
    known = history.take_given() if job.replays else history.take()
    x0 = history.start(job.x0, known)
    blind = job.objective is None and job.space.dimension and job.method.starts_anywhere()
    searcher = Searcher(job, opening=Opening(job, x0) if blind else None, x0=x0, **options)
    searcher.adopt(known)
    if history.records:
        evaluator = Replay(job, searcher, history, evaluator)
    why = loop(searcher, evaluator, job.monitor)
    searcher.adopt(history.take())
    return job.finish(searcher.summary(why=why))
