"""The Pareto front."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxglobal._pareto import non_dominated
from jaxglobal.journal.table import Table
from jaxglobal.plot._common import (
    ACCENT,
    MANY,
    PLAIN,
    axes,
    legend,
    made_trials,
    marker_area,
    note,
    opened,
)


def front(result: Any, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The front that `jg.pareto` found.

    Two objectives are drawn over the other feasible trials, and a third as colour. With more,
    each point is a line across one axis for each objective.

    Args:
        names: a name for each objective.
    """
    made = made_trials(result := opened(result))
    is_checkpoint = isinstance(result, Table)
    if made.fun.ndim != 2:
        raise ValueError("result must come from jg.pareto; for one objective use plot.convergence")
    feasible, count = made.fun[made.feasible].astype(float), made.fun.shape[1]
    values = feasible[non_dominated(feasible)] if is_checkpoint else np.asarray(result.fun, float)
    values = values[np.isfinite(values).all(1)]  # A front from under a trace is padded.
    labels = [f"fun[{i}]" for i in range(count)] if names is None else list(map(str, names))
    if len(labels) != count:
        raise ValueError(f"names must hold {count}, one for each objective, got {names!r}")
    ax = axes(ax)
    if not len(values):
        note(ax, "no feasible trial")
    elif count > 3:
        _parallel(ax, values, labels)
    else:
        _scatter(ax, values, feasible, labels)
    return ax


def _scatter(ax: Axes, values: np.ndarray, feasible: np.ndarray, labels: list[str]) -> None:
    style: dict[str, Any] = {"s": marker_area(len(values)), "lw": 0, "zorder": 2}
    style["rasterized"] = len(values) > MANY
    if len(labels) == 3:
        dots = ax.scatter(values[:, 0], values[:, 1], c=values[:, 2], **style)
        ax.figure.colorbar(dots, ax=ax).set_label(labels[2], **PLAIN)
    else:
        ax.scatter(values[:, 0], values[:, 1], color=ACCENT, label="front", **style)
        # Poor trials may lie far away, so the front alone sets the view.
        ax.margins(0.12)
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        many = len(feasible) > MANY
        ax.scatter(
            feasible[:, 0],
            feasible[:, 1],
            s=5,
            color="0.7",
            lw=0,
            label="other trials",
            rasterized=many,
        )
        legend(ax, loc="upper right")
    ax.set_xlabel(labels[0], **PLAIN)
    ax.set_ylabel(labels[1], **PLAIN)


def _parallel(ax: Axes, values: np.ndarray, labels: list[str]) -> None:
    low, high = values.min(0), values.max(0)
    shares = (values - low) / np.where(high > low, high - low, 1)
    ax.plot(shares.T, color="C0", lw=0.8, alpha=float(np.clip(20 / len(values), 0.1, 0.8)))
    ticks = [f"{name}\n{a:.3g}\nto {b:.3g}" for name, a, b in zip(labels, low, high, strict=True)]
    ax.set_xticks(range(len(labels)), ticks, **PLAIN)
    ax.set_yticks([0, 1], ["best", "worst"])
    ax.grid(axis="x", color="0.2")
