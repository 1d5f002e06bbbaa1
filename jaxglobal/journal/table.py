"""A journal as a table of trials, for readers that do not have its problem."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxglobal.backend import without_compiling
from jaxglobal.engine import noise
from jaxglobal.engine.result import Trials
from jaxglobal.journal import file
from jaxglobal.objective.trial import Record
from jaxglobal.space.variables import Choice, Integer, Real
from jaxglobal.store import averages
from jaxglobal.store.feasibility import Feasibility
from jaxglobal.store.outcome import grade


class Table(NamedTuple):
    """It has the fields of a `Result` that pictures read: `trials`, `nfev` and `fun`."""

    header: dict[str, Any]
    bounds: dict[str, Any]  # The variables by name, in the user's order, with options as text.
    trials: Trials  # Its `x` has a column for each of `bounds`.
    ranking: np.ndarray  # The places of the trials, from the best to the worst.
    errors: list[str | None]
    seconds: np.ndarray  # NaN for a trial that was not timed.
    active: dict[str, np.ndarray]  # For each variable, which trials have it.
    average: tuple[float, float] | None = None  # Under noise: the first one's mean and its error.

    @property
    def shown(self) -> Trials:
        """`trials`, with NaN for each variable of an option that was not chosen."""
        x = self.trials.x
        return replace(
            self.trials, x={k: np.where(self.active[k], x[k].astype(object), np.nan) for k in x}
        )

    @property
    def nfev(self) -> int:
        return len(self.ranking)

    @property
    def fun(self) -> float:
        """The best value, if there is one objective."""
        if self.average is not None:
            return self.average[0]
        return float(self.trials.fun[self.ranking[0]]) if self.trials.feasible.any() else np.nan

    @property
    def fun_error(self) -> float:
        return self.average[1] if self.average else 0.0


def read(path: str) -> Table:
    header, records, *_ = file.read(path)
    if header is None:
        raise ValueError(f"checkpoint {path!r} is empty; try again once its run has started")
    return tabulate(header, records)


def tabulate(header: dict[str, Any], records: list[Record]) -> Table:
    if header.get("fit"):  # What stands before the sum is no constraint.
        header = header | {"constraints": 0}
        records = [record._replace(parts=record.parts[1:]) for record in records]
    rows = np.array([record.row for record in records]).reshape(-1, len(header["variables"]))
    bounds, x, active, used = {}, {}, {}, np.ones(rows.shape, bool)
    for place, choice, option in header.get("conditions", ()):
        used[:, place] = used[:, choice] & (rows[:, choice] == option)
    for place in header.get("order") or range(rows.shape[1]):
        name, column = header["variables"][place]["name"], rows[:, place]
        name = name if name not in x else f"{name} ({place})"
        active[name] = used[:, place]
        variable = bounds[name] = _variable(header["variables"][place])
        x[name] = column if isinstance(variable, Real) else column.astype(int)
        if isinstance(variable, Choice):
            x[name] = np.array(variable.options, object)[x[name]]
    fun, limits, feasible, ranking = _graded(header, records)
    trials = Trials(x, fun, limits, feasible)
    seconds = np.array([record.seconds for record in records], float)
    average = None
    if fun.ndim == 1 and feasible.any() and noise.repeats(rows, fun)[1]:
        sign = 1 if header["direction"] == "minimize" else -1
        found = without_compiling(averages.best, rows.astype(float), sign * fun, feasible)
        average = sign * float(found.mean), float(found.error)
        ranking = np.append(found.place, ranking[ranking != found.place])
    errors = [record.error for record in records]
    return Table(header, bounds, trials, ranking, errors, seconds, active, average)


def outcomes(trials: Trials) -> np.ndarray:
    """For each trial "ok", "infeasible" or "failed". One with a value has missed an equality."""
    valued = np.isfinite(trials.fun).all(tuple(range(1, trials.fun.ndim)))
    violated = np.any(trials.constraints > 0, axis=1) | valued
    return np.where(trials.feasible, "ok", np.where(violated, "infeasible", "failed"))


def _variable(fields: dict[str, Any]) -> Real | Integer | Choice:
    if fields["type"] == "integer":
        return Integer(fields["low"], fields["high"], fields["log"])
    if fields["type"] == "real":
        return Real(float(fields["low"]), float(fields["high"]), fields["log"])
    labels = [str(option) for option in fields["options"]]
    if len(set(labels)) < len(labels):  # Two lambdas, say.
        labels = [f"{label} ({i})" for i, label in enumerate(labels)]
    return Choice(labels)


def _graded(header: dict[str, Any], records: list[Record]) -> tuple[np.ndarray, ...]:
    """The objectives, the constraints, which trials are feasible, and their ranking."""
    count, several = header["constraints"], bool(header.get("pareto"))
    longest = max((record.parts for record in records), key=len, default=[])[:count]
    widths = (*map(len, longest), *[1] * (count - len(longest)))
    outputs = sum(widths) + 1
    values = np.array([record.values(outputs) for record in records]).reshape(-1, outputs)
    widths = widths[: count - several]  # Several objectives stand in the last constraint's place.
    limits, fun = (
        values[:, : sum(widths)],
        values[:, sum(widths) : -1] if several else values[:, -1],
    )
    first = np.where(np.isfinite(fun).all(1), fun[:, 0], np.nan) if several else fun
    signed = np.column_stack([limits, first if header["direction"] == "minimize" else -first])
    roles = Feasibility(**header.get("feasibility", {})).settle(widths, np.float64)
    grades = without_compiling(lambda each: grade(roles.rewrite(each)[0]), signed)
    feasible = grades.index == sum(roles.rewritten_widths) + 1
    return fun, limits, feasible, np.lexsort((grades.value, -grades.index))
