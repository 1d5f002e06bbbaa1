"""The Jacobian of a fit's residuals by differences, for a model whose precision is not known.

A step is good when the second difference is small beside the first. That ratio grows with the
curvature if the step is too long, and with the rounding if it is too short.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxglobal.space.space import Space

ROUNDS = 4
"""So many steps are tried for a parameter at most, at two calls each."""
_FIRST = 2.0**-10  # The first step, as a share of the parameter,
_SMALLEST = 1e-2  # or of this share of its range if that is more.
_GOOD = 0.01

Residuals = Callable[[np.ndarray], np.ndarray | None]
"""At a row; None where there are none."""


def first_steps(space: Space, row: Any, xp: Any) -> Any:
    span = space.span(row, xp)
    typical = xp.where(space.columns("log"), row, xp.maximum(abs(row), _SMALLEST * span))
    return _FIRST * xp.minimum(typical, span)


def jacobian(
    at: Residuals, space: Space, row: np.ndarray, vector: np.ndarray, columns: Any, calls: int
) -> np.ndarray:
    """[residuals, columns] at a `row` whose residuals are `vector`, in so many `calls` a column."""
    found = np.full((len(vector), len(columns)), np.nan, vector.dtype)
    for place, column in enumerate(columns):
        found[:, place] = _Column(at, space, row, vector, column, calls).slopes()
    return found


class _Column:
    def __init__(
        self, at: Residuals, space: Space, row: np.ndarray, vector: Any, column: int, calls: int
    ) -> None:
        self._at, self._space, self._row, self._column, self._calls = at, space, row, column, calls
        self._known: dict[float, Any] = {0.0: vector.astype(float)}

    def slopes(self) -> Any:
        space, column = self._space, self._column
        step = float(first_steps(space, self._row, np)[column])
        longest = float(space.span(self._row, np)[column]) / 4
        least, slopes, shrinking = np.inf, np.nan, True
        first = step
        for turn in range(ROUNDS):
            # A model that rounds the parameter to fewer bits still moves by a power of two.
            step = 2.0 ** np.floor(np.log2(min(step, longest)))
            ratio, found = self._measure(step)
            improved = ratio < least or (turn == 0 and found is not None)
            if improved:
                least, slopes = ratio, found
            if least < _GOOD:
                break
            if shrinking and (found is None or (improved and ratio < np.inf)):
                step *= max(_GOOD / 4 / ratio, 2.0**-8)
            else:
                shrinking, step = False, 16 * max(step, first)
        return slopes

    def _measure(self, step: float) -> tuple[float, Any]:
        """The ratio of the differences, and the slopes: on both sides, or else on one."""
        here = self._known[0.0]
        sides = [side for side in (step, -step) if self._moved(side) is not None]
        if len(sides) == 2:
            ahead, behind = self._known[step], self._known[-step]
            first, second = (ahead - behind) / 2, ahead - 2 * here + behind
        elif sides:
            near, far = self._known[step := sides[0]], self._moved(2 * step)
            second = 0 * here if far is None else far - 2 * near + here
            first = near - here - second / 2
        else:
            return np.inf, None
        size = abs(first).max()
        ratio = np.linalg.norm(second / size) / np.linalg.norm(first / size) if size else np.inf
        return float(ratio), first / step

    def _moved(self, step: float) -> Any:
        if step not in self._known:
            row, found = self._row.copy(), None
            row[self._column] += step
            if self._calls and self._space.contains(row):
                self._calls -= 1
                found = self._at(row)
            usable = found is not None and np.isfinite(found).all()
            self._known[step] = np.asarray(found, float) if usable else None
        return self._known[step]
