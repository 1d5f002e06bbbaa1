"""`--widen` and `--retry-failed`, which revise a checkpoint before its search goes on."""

import argparse
import contextlib
import logging
from collections.abc import Callable
from concurrent import futures
from typing import Any, Self

import jax
import numpy as np

from jaxglobal.engine.method import BaseMethod
from jaxglobal.journal import format, table
from jaxglobal.journal.file import Journal
from jaxglobal.objective import trial
from jaxglobal.objective.functions import Functions
from jaxglobal.objective.trial import Record
from jaxglobal.run.job import Job
from jaxglobal.run.monitor import Monitor, OutOfTime
from jaxglobal.run.recheck import rechecked
from jaxglobal.run.resume import origin_of
from jaxglobal.space.parse import parse_bounds


class Revision:
    """The locked checkpoint of a problem, widened if that was asked for, before its search."""

    def __init__(
        self,
        options: argparse.Namespace,
        functions: Functions,
        bounds: Any,
        sign: int,
        method: BaseMethod,
    ) -> None:
        with jax.enable_x64():
            self._space = space = parse_bounds(bounds)
        unused: dict[str, Any] = dict.fromkeys(("batch_size", "target", "x0", "jac"))
        monitor = Monitor(None, None, False, 1)
        self._job = Job(
            functions, space, method, 1, sign=sign, jit=False, monitor=monitor, **unused
        )
        self._header = format.describe(space, functions, sign, bounds)
        self._origin = origin_of(self._job, [options.checkpoint])
        self._journal = Journal(options.checkpoint, self._header, options.widen, self._origin)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._origin.note_the_end_of_the_run()
        self._journal.close()

    def retry(self, pool: Any, stop: Callable[[], bool]) -> None:
        """Take the failed trials out, and make them again until `stop`: on `pool`, if threads."""
        records = self._journal.records
        failed = table.outcomes(table.tabulate(self._header, records).trials) == "failed"
        if not failed.any():
            return
        kept = [records[at] for at in np.flatnonzero(~failed)]
        name = f"checkpoint {self._journal.path!r}"
        kept = rechecked(self._job, self._origin, self._header, kept, name)
        logging.getLogger("jaxglobal").warning("failed trials to run again: %d", failed.sum())
        self._journal.rewrite(self._header, kept)

        def again(place: int) -> list[Record]:
            row = np.clip(records[place].row, self._space.lower, self._space.upper)
            with contextlib.suppress(OutOfTime):
                return [] if stop() else [trial.attempt(self._job.functions, self._space, row)]
            return []

        places = np.flatnonzero(failed).tolist()
        with contextlib.ExitStack() as stack:
            finished: Any = map(again, places)
            if isinstance(pool, futures.ThreadPoolExecutor):
                running = [pool.submit(again, place) for place in places]
                stack.callback(lambda: [each.cancel() for each in running])
                finished = (each.result() for each in futures.as_completed(running))
            for made in finished:
                self._journal.append(trial.logged(self._space, record) for record in made)
