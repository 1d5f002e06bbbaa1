"""The space that a picture shows, and the user's functions on grids over it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxglobal.objective import precision, traced, trial
from jaxglobal.objective.functions import Functions
from jaxglobal.space.guess import Guessed
from jaxglobal.space.parse import parse_unbounded
from jaxglobal.space.space import Space
from jaxglobal.space.variables import Choice, Real
from jaxglobal.store.outcome import grade

_FAR = 50  # Trials that span so many times the answer's size would hide its surroundings.

Sampler = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From rows to the objective there (NaN where there is none), and whether each is infeasible."""


def read_rows(x: Any, count: int, bounds: Any, best: int) -> tuple[Space, np.ndarray]:
    """The space and the rows of `count` trials. Without `bounds`, the trials span the space.

    A search without bounds tries some points very far out. So such a variable is shown only around
    the first trial, which is the guess, and the `best` one.
    """
    x = as_read(x, bounds)
    with jax.enable_x64():
        space = parse_unbounded(jax.tree.map(_span, x) if bounds is None else bounds)
    rows = space.from_x(x, "result.trials.x", (count,))
    shown, log = rows[[0, best]], space.columns("log")
    margin = np.maximum(abs(shown).max(0), 1)
    half = space.upper / 2 - space.lower / 2
    vast = np.isinf(half) | ((bounds is None) & (half > _FAR * margin))
    vast &= space.columns("levels") == 0
    lower = np.where(vast & ~log, np.maximum(shown.min(0) - 2 * margin, space.lower), space.lower)
    upper = np.where(vast, np.minimum(shown.max(0) + 2 * margin, space.upper), space.upper)
    return replace(space, lower=lower, upper=upper), rows


def as_read(x: Any, bounds: Any) -> Any:
    """Without `bounds`, whatever is not a number is known by its text."""
    return jax.tree.map(_as_text_or_numbers, x) if bounds is None else x


def grid(space: Space, column: int, resolution: int) -> np.ndarray:
    """Values of one variable, evenly spread on its own scale."""
    spread = np.geomspace if space.columns("log")[column] else np.linspace
    values = spread(space.lower[column], space.upper[column], resolution)
    return np.unique(values.round()) if space.columns("levels")[column] else values


def sampler(functions: Functions, bounds: Any, space: Space, jit: bool) -> Sampler:
    if jit:
        bounds = Guessed(bounds, space.to_x(space.lower))  # Its ends may be infinite.
        space, objective, widened = precision.choose(functions, bounds)

    def compiled(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with precision.scope(widened):
            return jax.device_get(_sample(objective, rows.astype(space.dtype)))

    def in_python(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        trials = [trial.attempt(functions, space, row).parts for row in rows]
        feasible = np.array([len(parts) > len(functions.constraints) for parts in trials])
        values = [
            parts[-1][0] if ok else np.nan for parts, ok in zip(trials, feasible, strict=True)
        ]
        return np.array(values), ~feasible

    return compiled if jit else in_python


@jax.jit
def _sample(objective: traced.Objective, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, _ = objective.evaluate(rows, np.ones(len(rows), bool), False)  # type: ignore[arg-type]
    # With any value for the objective, only a constraint can make the trial fail.
    index = grade(values.at[:, -1].set(0)).index
    return values[:, -1], index < values.shape[1]


def _as_text_or_numbers(leaf: np.ndarray) -> np.ndarray:
    return leaf if leaf.dtype.kind in "iuf" else np.array([str(each) for each in leaf], object)


def _span(leaf: np.ndarray) -> Choice | Real:
    return Choice(sorted(set(leaf))) if leaf.dtype == object else Real(leaf.min(0), leaf.max(0))
