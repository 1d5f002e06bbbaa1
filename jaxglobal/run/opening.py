"""First trials that need no compiled search, made to learn the lengths of Python constraints."""

import functools
from typing import Any

import jax
import numpy as np

from jaxglobal.run.job import Job

_MOST = 32  # Beyond so many blind trials, it is better to compile and let the search look.
_BUDGET_SHARE = 0.1


class Opening:
    """`x0` or the centre, and then points spread evenly over the box.

    Attributes:
        like_the_search: its first batch is the one that the search would begin with.
    """

    def __init__(self, job: Job, x0: Any) -> None:
        share = min(int(_BUDGET_SHARE * job.max_trials), _MOST)
        self._count = min(max(share, job.batch, 1), job.max_trials)
        self._space, self._x0 = job.space, x0
        plain = x0 is None and job.batch == 1 and not job.space.levels.any()
        self.like_the_search = plain and job.method.starts_at_the_centre()

    def left(self, tried: list[np.ndarray]) -> np.ndarray:
        """The rows to try after these, which count against the opening's length."""
        keys = {row.tobytes() for row in tried}
        fresh = [row for key, row in self._rows.items() if key not in keys]
        return np.reshape(fresh[: max(self._count - len(tried), 0)], (-1, self._space.width))

    @functools.cached_property
    def _rows(self) -> dict[bytes, np.ndarray]:
        space = jax.device_get(self._space)
        rows = np.array([space.to_row(each, np) for each in _spread(self._count, space.dimension)])
        if self._x0 is not None:
            rows[0] = space.from_x(self._x0, "x0")
        return {row.tobytes(): row for row in rows}


def _spread(count: int, dimension: int) -> np.ndarray:
    """The Kronecker sequence of the generalised golden ratio, which starts at the centre."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimension + 1))) % 1
