"""Opening a job's checkpoint and warm start."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from jaxglobal.journal import carry, file, format
from jaxglobal.journal.file import Journal
from jaxglobal.journal.history import History
from jaxglobal.journal.origin import Origin
from jaxglobal.journal.warm import parse_warm_start, within
from jaxglobal.objective.trial import Record
from jaxglobal.run.job import Job
from jaxglobal.run.recheck import confirmed, rechecked


@contextlib.contextmanager
def open_history(job: Job, widths: tuple[int, ...] | None = None) -> Iterator[History]:
    """The job's `checkpoint` and `warm_start`, either of which may be None. One rank calls this.

    `widths` is the length of each constraint's value, where that is known already.
    """
    space, given, records, journal = job.space, [], [], None
    warm = os.fsdecode(job.warm_start) if isinstance(job.warm_start, str | os.PathLike) else None
    if not job.resumes:
        yield History(space, [])
        return
    header = format.describe(space, job.functions, job.sign, job.bounds)
    if warm is not None:
        given = _carried_over(warm, header)
    elif job.warm_start is not None:
        given = parse_warm_start(job.warm_start, space, len(job.functions.constraints), widths)
    offered, given = len(given), within(space, given)
    job.monitor.left_out = offered - len(given)
    with contextlib.ExitStack() as stack:
        if paths := [path for path in (job.checkpoint, warm) if path is not None]:
            origin = origin_of(job, paths)
            stack.callback(origin.note_the_end_of_the_run)
        if job.checkpoint is not None:
            journal = stack.enter_context(Journal(job.checkpoint, header, origin=origin))
            records = journal.records
        if given:
            stored = History(space, records)
            given = [record for record in given if stored.find(record.row) is None]
        if (count := len(records) + len(given)) > job.max_trials:
            raise ValueError(
                f"max_trials={job.max_trials} counts the {count} trials of the checkpoint "
                f"or warm_start too; raise it to at least {count}"
            )
        History(space, records + given).check(widths)
        if warm is not None:
            given = rechecked(job, origin, header, given, f"warm_start {warm!r}")
        elif given and job.method.certifies():
            given = confirmed(job, header, given)
        if journal is not None:
            records = rechecked(job, origin, header, records, f"checkpoint {job.checkpoint!r}")
            if records is not journal.records:
                journal.rewrite(header, records)
        history = History(space, records + given, journal)
        history.append(given)
        yield history


def origin_of(job: Job, ours: list[str]) -> Origin:
    functions, costly = job.functions, getattr(job.method, "costly", None)
    options = [leaf.choice.options for leaf in job.space.leaves if leaf.choice]
    # The header holds the options that are text or numbers, and allows more of them.
    objects = [a for each in options for a in each if not isinstance(a, str | int | float | None)]
    parts = functions.fun, functions.constraints, functions.args, costly, objects
    return Origin(parts, job.objective, ours)


def _carried_over(path: str, header: dict[str, Any]) -> list[Record]:
    """The trials of another checkpoint of this problem, whose bounds may differ."""
    stored, records, *_ = file.read(path)
    if stored is None:
        return []
    if difference := format.difference_beyond_bounds(stored, header):
        raise ValueError(
            f"warm_start {path!r} belongs to another problem: {difference}. Only the ranges and "
            "options of its variables may differ"
        )
    return [record._replace(given=True) for record in carry.carried(records, stored, header)]
