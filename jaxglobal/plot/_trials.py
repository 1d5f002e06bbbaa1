"""Where the trials fell: over a trace in one dimension, level lines in two, slices in more."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Patch

from jaxglobal.base import checks
from jaxglobal.objective.functions import parse_functions
from jaxglobal.plot import _landscape
from jaxglobal.plot._common import (
    ACCENT,
    MANY,
    axes,
    divided,
    legend,
    marker_area,
    note,
    rejects,
)
from jaxglobal.plot._scene import Scene, scene_of

_MOST_VARIABLES = 5
_SHADE = "0.88"
_COLOURS = "viridis"


@dataclasses.dataclass(frozen=True)
class _Surface:
    """The user's functions, to draw behind the trials."""

    sample: _landscape.Sampler
    resolution: int

    def section(self, scene: Scene, *columns: int) -> tuple[list[np.ndarray], Any, np.ndarray]:
        """The grids of some variables, and what `sample` gives there with the others at best."""
        grids = [_landscape.grid(scene.space, column, self.resolution) for column in columns]
        mesh = np.meshgrid(*grids)
        rows = np.tile(scene.rows[scene.best[0] if len(scene.best) else -1], (mesh[0].size, 1))
        rows[:, columns] = np.stack([each.ravel() for each in mesh], axis=1)
        values, infeasible = (each.reshape(mesh[0].shape) for each in self.sample(rows))
        return grids, np.ma.masked_invalid(values), infeasible


def trials(
    result: Any,
    fun: Callable[..., Any] | None = None,
    bounds: Any = None,
    *,
    args: tuple[Any, ...] = (),
    constraints: Any = (),
    jit: bool = True,
    variables: Sequence[int | str] | None = None,
    resolution: int | None = None,
    ax: Axes | None = None,
) -> Any:
    """The trials in the space of the variables. Nothing is evaluated unless `fun` is given.

    One variable gives values against it, and two give a map. More give a map for each pair, in
    the place of `ax`, and a square array of axes comes back, with None above its diagonal.

    Args:
        fun, bounds, args, constraints, jit: as for `minimize`. With `fun`, its trace or level
            lines are drawn and the infeasible region is shaded, on slices through the best point.
            `bounds` alone sets the limits and the logarithmic axes.
        variables: which to show, by number or name; by default the five that matter most.
        resolution: grid points along each axis; `fun` is called that squared for each map.
            By default 200, or 40 with `jit=False`.
    """
    checks.one_of("jit", jit, True, False)
    resolution = checks.whole(
        "resolution", (200 if jit else 40) if resolution is None else resolution, 2
    )
    if fun is not None and bounds is None:
        raise ValueError("fun needs bounds, the region over which to draw it")
    if fun is not None and isinstance(result, str | os.PathLike):
        raise ValueError("fun is drawn only behind a result, and not behind a checkpoint's path")
    if (scene := scene_of(result, bounds)) is None:
        note(ax := axes(ax), "no trial yet")
        return ax
    columns, surface = scene.columns(variables, _MOST_VARIABLES), None
    if fun is not None:
        functions = parse_functions(fun, constraints, args)
        surface = _Surface(_landscape.sampler(functions, bounds, scene.space, jit), resolution)
    if len(columns) > 2:
        side = 1.2 + 1.9 * (len(columns) - 1)
        return _pairs(axes(ax, (side + 1, side)), scene, surface, columns, variables is None)
    ax = axes(ax)
    if len(columns) == 1:
        handles = trace(ax, scene, columns[0], surface)
    else:
        handles = _map(ax, scene, surface, columns[0], columns[1], marker_area(len(scene.rows)))
        if not surface:
            _colour_bar(scene, ax)
    legend(ax, handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False)
    return ax


def trace(ax: Axes, scene: Scene, column: int, surface: _Surface | None = None) -> list[Any]:
    """The values against one variable. Returns what a legend should name."""
    handles: list[Any] = []
    floor = ax.get_xaxis_transform()
    if surface:
        (grid,), values, infeasible = surface.section(scene, column)
        discrete = scene.space.columns("levels")[column]
        handles += ax.plot(grid, values, "_" if discrete else "-", ms=14, color="C0", label="fun")
        if infeasible.any():
            ax.fill_between(grid, 0, 1, infeasible, transform=floor, color=_SHADE, lw=0, zorder=0)
            handles.append(Patch(color=_SHADE, label="infeasible region"))
    along = scene.drawn[:, column]
    ax.plot(along, np.full(len(along), 0.02), "|", color="0.3", alpha=0.4, transform=floor)
    handles += _dots(ax, scene, along, scene.made.fun, marker_area(len(along)), coloured=False)
    # These have no value to stand at.
    handles += rejects(ax, scene.made, along, np.full(len(along), 0.06), 16, transform=floor)
    ax.margins(y=0.12)
    scene.label(ax, "x", column)
    ax.set_ylabel("value")
    return handles


def _map(
    ax: Axes, scene: Scene, surface: _Surface | None, across: int, up: int, area: float
) -> list[Any]:
    handles: list[Any] = []
    if surface and {across, up} <= set(scene.space.free):
        grids, values, infeasible = surface.section(scene, across, up)
        # Quantiles, so that the lines do not all crowd on the steepest wall.
        known = values.compressed()
        levels: Any = (
            np.unique(np.quantile(known, np.linspace(0.02, 0.98, 13))) if known.size else []
        )
        if len(levels) > 1:
            norm = _norm(np.asarray(levels))
            ax.contour(*grids, values, levels, cmap=_COLOURS, norm=norm, linewidths=0.7, zorder=1)
        if infeasible.any():
            ax.contourf(*grids, infeasible.astype(float), [0.5, 1.5], colors=[_SHADE], zorder=0)
            handles.append(Patch(color=_SHADE, label="infeasible region"))
    x, y = scene.drawn[:, across], scene.drawn[:, up]
    handles += rejects(ax, scene.made, x, y, area)
    handles += _dots(ax, scene, x, y, area, coloured=not surface)
    scene.label(ax, "x", across)
    scene.label(ax, "y", up)
    return handles


def _pairs(
    whole: Axes, scene: Scene, surface: _Surface | None, columns: list[int], by_default: bool
) -> np.ndarray:
    count = len(columns) - 1
    (figure, cells), panels = divided(whole, count, count), np.full((count, count), None)
    handles = {}
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        ax = panels[row, column] = figure.add_subplot(cells[row, column])
        area = marker_area(len(scene.rows)) / 2
        for handle in _map(ax, scene, surface, columns[column], columns[row + 1], area):
            handles[handle.get_label()] = handle
        ax.tick_params(labelsize="small")
        ax.label_outer()
    corner = figure.add_subplot(cells[0, -1])
    corner.set_axis_off()
    left_out = by_default and scene.space.dimension > len(columns)
    title = f"{len(columns)} of {scene.space.dimension} variables" if left_out else None
    legend(corner, handles=list(handles.values()), loc="center", frameon=False, title=title)
    if not surface:
        _colour_bar(scene, [ax for ax in panels.ravel() if ax] + [corner])
    return panels


def _dots(
    ax: Axes, scene: Scene, x: np.ndarray, y: np.ndarray, area: float, coloured: bool
) -> list[Any]:
    """The feasible trials, the better ones on top, and the best."""
    if not len(scene.best):
        return []
    values, shown = scene.made.fun, np.flatnonzero(scene.made.feasible)
    shown = shown[np.argsort(-np.abs(values[shown].astype(float) - values[scene.best]))]
    style: dict[str, Any] = {"color": "0.1"}
    if coloured and np.ptp(values[shown]):
        style = {"c": values[shown], "cmap": _COLOURS, "norm": _norm(values[shown])}
    many, best, others = len(shown) > MANY, scene.best, scene.minima
    rings: dict[str, Any] = {"fc": "none", "ec": ACCENT, "label": "local minimum", "zorder": 4}
    return [
        ax.scatter(
            x[shown], y[shown], area, lw=0, label="trial", rasterized=many, zorder=3, **style
        ),
        ax.scatter(
            x[best], y[best], 150, ACCENT, marker="*", ec="w", lw=0.6, label="best", zorder=4
        ),
        *([ax.scatter(x[others], y[others], 60, **rings)] if len(others) else []),
    ]


def _norm(values: np.ndarray) -> colors.Normalize:
    """Colours by rank, since a few huge values would leave one colour for all the rest."""
    edges = np.unique(np.quantile(values.astype(float), np.linspace(0, 1, 11)))
    return colors.BoundaryNorm(edges, 256)


def _colour_bar(scene: Scene, beside: Any) -> None:
    values = scene.made.fun[scene.made.feasible]
    if values.size and np.ptp(values):
        scale, figure = ScalarMappable(_norm(values), _COLOURS), np.ravel(beside)[0].figure
        figure.colorbar(scale, ax=beside, label="value", format="%.4g", aspect=30)
