"""Trials that are made before the search starts, to learn about constraints written in Python.

The search needs the length of each constraint's value, and the scale of each equality.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxglobal.run.job import Job
from jaxglobal.space.design import LANDMARKS, landmarks, spread

_MOST = 32  # After so many, the search is more likely to reach a constraint than these are.
_BUDGET_SHARE = 0.1


class FirstTrials:
    """`x0` or the centre, and then points spread evenly over the box.

    Attributes:
        like_the_search: whether the first batch is the one that the search would begin with.
        landmarks: the rows whose values set the equalities' tolerances, keyed by their bytes.
    """

    def __init__(self, job: Job, x0: Any) -> None:
        share = min(int(_BUDGET_SHARE * job.max_trials), _MOST)
        self._count = min(max(share, job.batch, 1), job.max_trials)
        self._space, self._x0, self._budget = jax.device_get(job.space), x0, job.max_trials
        self.landmarks: dict[bytes, np.ndarray] = {}
        if job.functions.feasibility.wants_samples and job.max_trials >= 4 * LANDMARKS:
            self.landmarks = self._rows_at(landmarks(job.space.dimension))
        plain = x0 is None and job.batch == 1 and not job.space.levels.any()
        self.like_the_search = plain and not self.landmarks and job.method.starts_at_the_centre()

    def remaining(self, tried: list[np.ndarray], settled: bool) -> np.ndarray:
        """The rows still to try. Once the lengths are `settled`, those are only landmarks."""
        keys = {row.tobytes() for row in tried}
        fresh = [(key, row) for key, row in self._rows.items() if key not in keys]
        room = 0 if settled else max(self._count - len(tried), 0)
        wanted = dict(fresh[:room]) | {k: row for k, row in self.landmarks.items() if k not in keys}
        rows = list(wanted.values())[: max(self._budget - len(tried), 0)]
        return np.reshape(rows, (-1, self._space.width))

    @functools.cached_property
    def _rows(self) -> dict[bytes, np.ndarray]:
        rows = list(self._rows_at(spread(self._count, self._space.dimension)).values())
        if self._x0 is not None:
            rows[0] = self._space.from_x(self._x0, "x0")
        return {row.tobytes(): row for row in rows}

    def _rows_at(self, points: np.ndarray) -> dict[bytes, np.ndarray]:
        rows = (self._space.canonical(self._space.to_row(each, np)) for each in points)
        return {row.tobytes(): row for row in rows}
