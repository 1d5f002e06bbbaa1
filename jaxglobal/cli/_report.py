"""`jaxglobal report`: one self-contained page about a checkpoint."""

import argparse
import collections
import contextlib
import datetime
import functools
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jaxglobal._pareto import non_dominated
from jaxglobal.cli import _page, _table
from jaxglobal.cli._page import picture, tag, tiles
from jaxglobal.cli._paths import stamp
from jaxglobal.journal import file, table
from jaxglobal.journal.table import Table
from jaxglobal.space.variables import Choice, Integer

_LISTED, _MAPPED = 10, 4  # Trials in a table, and variables in the map of pairs.
_HALF, _SMALL = (4.8, 3.3), (3.3, 2.7)  # Inches. Both are legible on a phone.
_POLL_SECONDS, _RELOAD_SECONDS = 0.5, 3


def run(options: argparse.Namespace) -> int:
    path, output = options.checkpoint, options.output or f"{options.checkpoint}.html"
    _table.check_output("--output", output, [path])
    _table.check_output("--csv", options.csv, [path, output])
    if options.watch:
        _watch(path, os.path.realpath(output), options.csv)
    _write(output, _made(path, table.read(path), options.csv))
    print(output)
    return 0


def _made(path: str, found: Table, csv: str | None) -> str:
    """The page. The CSV file is written on the way."""
    if csv is not None:
        _table.write_csv(csv, found.shown)
    name = os.path.basename(path)
    return _page.whole(f"{name}: jaxglobal", _sections(name, found))


def _write(output: str | Path, page: str) -> None:
    Path(output).write_text(page, encoding="utf-8", errors="backslashreplace")


def _watch(path: str, output: str, csv: str | None) -> NoReturn:
    """Draw the page again whenever the checkpoint changes, or once it appears."""
    if os.path.exists(output) and not os.path.isfile(output):
        raise ValueError(f"--watch needs an ordinary file to write, and {output!r} is none")

    def publish(text: str) -> None:
        """At one stroke: a browser that read half a page might never reload it."""
        with tempfile.TemporaryDirectory(dir=os.path.dirname(output)) as folder:
            _write(draft := Path(folder, "page"), text)
            with contextlib.suppress(PermissionError):  # Windows replaces no open file.
                return os.replace(draft, output)
            _write(output, text)

    page: str | None = None
    seen: Any = ()
    try:
        while True:
            began = time.monotonic()
            if (now := stamp(Path(path))) != seen:
                header, records = file.read(path)[:2] if now else (None, [])
                first, seen = page is None, now
                if header is None:
                    page = _page.whole("jaxglobal", [tag("p", f"Waiting for a run on {path}.")])
                else:
                    page = _made(path, table.tabulate(header, records), csv)
                publish(_page.reloading(page, _RELOAD_SECONDS))
                if first:
                    print(output, flush=True)
            # Drawing takes at most half of one core from the run.
            time.sleep(max(time.monotonic() - began, _POLL_SECONDS))
    finally:
        if page is not None:
            publish(page)


def _sections(name: str, found: Table) -> Iterator[str]:
    trials, outcomes = found.shown, table.outcomes(found.trials)
    counts = ", ".join(f"{n:,} {kind}" for kind, n in collections.Counter(outcomes).items())
    yield tag("h1", f"{found.header['direction'].capitalize()} {found.header['objective']}")
    yield tag("p", f"{name} at {time.strftime('%Y-%m-%d %H:%M:%S')}: {counts or 'no trial yet'}")
    yield from _front(found) if trials.fun.ndim > 1 else _best(found)
    if (seconds := found.seconds[np.isfinite(found.seconds)]).size:
        total = datetime.timedelta(seconds=round(seconds.sum()))
        text = f"The median is {np.median(seconds):.3g} s, and the sum {total}."
        yield _titled("Durations", text, _HALF, _plot().durations, found)
    if failed := np.flatnonzero(outcomes == "failed")[-_LISTED:].tolist():
        reasons = [
            (at + 1, *(x[at] for x in trials.x.values()), found.errors[at] or "not finite")
            for at in failed
        ]
        yield tag("h2", "Latest failures")
        yield _page.table(("trial", *trials.x, "reason"), reasons, cards=True)


def _front(found: Table) -> Iterator[str]:
    feasible = np.flatnonzero(found.trials.feasible)
    front = feasible[non_dominated(found.trials.fun[feasible])]
    text = f"{len(front)} trials are feasible, and no other is as good in every objective."
    yield _titled("The front", text, _HALF, _plot().front, found)
    if len(front):
        headings, rows = _table.tabulate(found.shown)
        spread = np.unique(np.linspace(0, len(front) - 1, _LISTED).round().astype(int))
        yield tag("h2", "Along the front")
        yield _page.table(headings, [rows[place] for place in front[spread]])


def _best(found: Table) -> Iterator[str]:
    trials, outcomes = found.shown, table.outcomes(found.trials)
    ranked = found.ranking[outcomes[found.ranking] != "failed"][:_LISTED].tolist()
    if found.fun_error:
        ranked = _repeats_of(trials, ranked[0])[-_LISTED:][::-1].tolist()
        yield tag("h2", f"Estimated value {found.fun:.6g} ± {found.fun_error:.2g}")
        yield tag("p", "The values are noisy. This is the mean of repeated trials, and its error.")
    elif trials.feasible.any():
        yield tag("h2", f"Best value {found.fun:.10g}, at trial {ranked[0] + 1} of {found.nfev}")
    else:
        yield tag("h2", "No feasible point" + ("; the least violating" if ranked else ""))
    best = {key: column[ranked[0]] if ranked else "" for key, column in trials.x.items()}
    point = [(key, best[key], _range(each, best[key])) for key, each in found.bounds.items()]
    yield _page.table(("variable", "value", "range"), point, digits=10)
    if found.nfev:
        yield from _pictures(found)
    if ranked:
        headings, rows = _table.tabulate(trials)
        title = "Latest trials at this point" if found.fun_error else "Best trials"
        yield tag("h2", title) + _page.table(headings, [rows[place] for place in ranked])


def _repeats_of(trials: Any, place: int) -> np.ndarray:
    same = [column == column[place] for column in trials.x.values()]
    return np.flatnonzero(np.all(same, axis=0) & trials.feasible)


def _pictures(found: Table) -> Iterator[str]:
    plot = _plot()
    from jaxglobal.plot._effects import MOST_SLICES
    from jaxglobal.plot._scene import scene_of

    def part(columns: list[int]) -> str:
        left_out = len(columns) < count
        return f" These are the {len(columns)} of {count} variables that matter most." * left_out

    def one_slice(column: int, ax: Any) -> None:
        plot.slices(scene, variables=[column], ax=ax)[0].get_legend().remove()

    scene = scene_of(found, None)
    assert scene is not None
    names, count = scene.space.names, len(scene.varying)
    line = "the estimate" if found.fun_error else "the best"
    top = [_titled("History", f"Every trial, and {line} so far.", _HALF, plot.convergence, found)]
    if count > 1 and scene.shares is not None:
        leading = [at for at in np.argsort(-scene.shares)[:3] if scene.shares[at] > 0.1 / count]
        said = ", ".join(f"{names[at]} {scene.shares[at]:.0%}" for at in leading)
        text = f"{said}: estimated shares of the value's variation over the whole ranges."
        inches = _HALF[0], max(0.9 + 0.34 * min(count, MOST_SLICES), 2)
        top.insert(0, _titled("What mattered", text, inches, plot.importances, scene))
    yield tiles(top, 26)
    columns = scene.columns(None, MOST_SLICES)
    yield tag("h2", "The value against each variable")
    marks = "The star is the best trial. Crosses are infeasible (grey) or failed (orange)."
    yield tag("p", marks + " The other variables vary too." * (count > 1) + part(columns))
    yield tiles(
        (picture(names[at], _SMALL, functools.partial(one_slice, at)) for at in columns), 19
    )
    if count > 1:
        columns = scene.columns(None, _MAPPED)
        inches = _HALF if len(columns) == 2 else (7.5, 6.2)
        text, draw = "Each pair of variables." + part(columns), plot.trials
        yield _titled("Where the trials fell", text, inches, draw, scene, variables=columns)


def _plot() -> Any:
    from jaxglobal import plot  # It says what to install, so it comes before matplotlib.

    return plot


def _titled(title: str, text: str, inches: Any, draw: Any, drawn: Any, **more: Any) -> str:
    image = picture(title, inches, functools.partial(draw, drawn, **more))
    return tag("h2", title) + tag("p", text) + image


def _range(variable: Any, best: Any) -> str:
    if isinstance(variable, Choice):
        return ", ".join(variable.options)
    notes = ", integer" * isinstance(variable, Integer) + ", logarithmic" * variable.log
    if variable.low < variable.high and best in (variable.low, variable.high):
        notes += "; the best is at its end"
    return f"{_page.shown(variable.low, 7)} to {_page.shown(variable.high, 7)}{notes}"
