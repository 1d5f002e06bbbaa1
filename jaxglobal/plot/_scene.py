"""The trials of one search in the space of its variables, and the axes that show a variable."""

import dataclasses
import functools
import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from jaxglobal.engine.result import Trials
from jaxglobal.journal.table import Table
from jaxglobal.plot import _importance, _landscape
from jaxglobal.plot._common import PLAIN, is_noisy, opened, scalar_trials
from jaxglobal.space.order import written_order
from jaxglobal.space.space import Space

_MOST_OPTIONS = 12  # Named along one axis.


@dataclasses.dataclass(frozen=True)
class Scene:
    space: Space
    rows: np.ndarray  # [trials, width]
    made: Trials
    best: np.ndarray  # [1] The place of the best trial; empty if none is feasible.
    minima: np.ndarray  # The places of the other local minima that the search found.
    order: list[int]  # The columns of a row, as the user wrote them.
    drawn: np.ndarray  # `rows`, with NaN for each variable of an option that was not chosen.

    @functools.cached_property
    def shares(self) -> np.ndarray | None:
        """The importance of each column."""
        shown = self.made.feasible & self.in_view
        return _importance.shares(self.space, self.rows[shown], self.made.fun[shown])

    @functools.cached_property
    def in_view(self) -> np.ndarray:
        """Which trials lie within the axes' limits, up to rounding."""
        lower, upper = self.space.lower, self.space.upper
        return (abs(self.rows - np.clip(self.rows, lower, upper)) <= 0.02 * (upper - lower)).all(1)

    @property
    def varying(self) -> list[int]:
        return [column for column in self.order if column in set(self.space.free)] or [0]

    def columns(self, variables: Sequence[int | str] | None, most: int) -> list[int]:
        """Those of `variables`, or else the `most` important ones, in the user's order."""
        if variables is None:
            chosen = self.varying
            if len(chosen) > most and (shares := self.shares) is not None:
                chosen = sorted(chosen, key=lambda column: -shares[column])
            return sorted(chosen[:most], key=self.order.index)
        if isinstance(variables, str | int):
            variables = [variables]
        columns = [at for variable in variables for at in self.space.find(variable, "variables")]
        if not columns or len(set(columns)) < len(columns):
            raise ValueError(
                f"variables must name one variable or more, each once, got {variables!r}"
            )
        return columns

    def label(self, ax: Axes, which: str, column: int) -> None:
        """Make the axis "x" or "y" that of a variable."""
        space = self.space
        axis, choice = getattr(ax, f"{which}axis"), space.columns("choice")[column]
        low, high, log = space.lower[column], space.upper[column], space.columns("log")[column]
        axis.set_label_text(shortened(space.names[column], 24), **PLAIN)
        if log:
            ax.set(**{f"{which}scale": "log"})
            if high > 10 * low:
                axis.set_minor_formatter(NullFormatter())
            margin = (high / low) ** 0.02
            low, high = low / margin, high * margin
        else:
            margin = max(0.02 * (high - low), 0.5 if space.columns("levels")[column] else 0)
            low, high = low - margin, high + margin
        if choice is not None:
            places = range(0, len(choice.options), -(-len(choice.options) // _MOST_OPTIONS))
            names = [shortened(str(choice.options[place]), 16) for place in places]
            slant = {"rotation": 30, "ha": "right"} if which == "x" else {}
            axis.set_ticks(places, names, **slant, **PLAIN)
        elif space.columns("levels")[column] and not log:
            axis.set_major_locator(MaxNLocator("auto", integer=True))
        if low < high:
            ax.set(**{f"{which}lim": (low, high)})


def scene_of(result: Any, bounds: Any) -> Scene | None:
    """None if there is no trial yet. A report passes one scene to many pictures."""
    if isinstance(result, Scene):
        return result
    result = opened(result)
    made, bounds = scalar_trials(result), getattr(result, "bounds", bounds)
    if not len(made.fun):
        return None
    best = np.flatnonzero(made.feasible & (made.fun == np.asarray(result.fun)))[:1]
    if isinstance(result, Table):
        best = result.ranking[: int(made.feasible.any())]
    elif is_noisy(result):  # Its value is a mean, and that of no trial.
        pairs = zip(jax.tree.leaves(made.x), jax.tree.leaves(result.x), strict=True)
        same = [(a == np.asarray(b)[None]).reshape(len(a), -1).all(1) for a, b in pairs]
        best = np.sum(same, axis=0).argmax()[None]
    space, rows = _landscape.read_rows(made.x, len(made.fun), bounds, best.sum())
    minima = np.zeros(0, int)
    if (found := getattr(result, "minima", None)) is not None and found.count > 1:
        # By their points, since symmetric minima have one value.
        count = int(found.count)
        x = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found.x)
        at = space.from_x(_landscape.as_read(x, bounds), "result.minima.x", (count,))
        nearest = [np.abs(rows - row).sum(1).argmin() for row in at]
        minima = np.setdiff1d(np.array(nearest, int), best)
    active = space.active(rows)
    if hasattr(result, "active"):  # A checkpoint's variables are all on one level.
        active = np.column_stack(jax.tree.leaves(result.active))
    drawn = np.where(active, rows, np.nan)
    return Scene(space, rows, made, best, minima, written_order(bounds, space), drawn)


def shortened(text: str, width: int) -> str:
    """At most two lines, with the end kept: long names tend to differ there."""
    if len(text) > 2 * width:
        text = text[: width - 1] + "…" + text[-width + 4 :]
    return textwrap.fill(text, width)
