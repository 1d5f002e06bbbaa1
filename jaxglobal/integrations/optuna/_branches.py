"""The shape of a conditional space, learnt from which parameters its trials asked for."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from optuna.trial import FrozenTrial

from jaxglobal.integrations.optuna import _claims
from jaxglobal.integrations.optuna._axes import Axis
from jaxglobal.methods.bayesian.conditions import Conditions

_RULES = 256  # Room for them in the compiled search.
_DRAWS = 4096  # Rows among which to look for a configuration that is left.


class Exclusion(NamedTuple):
    """The child is not asked for where the parent's entry lies from `low` to `high`."""

    child: int
    parent: int
    low: float
    high: float


class Branches:
    """The finished trials as rows with NaN for what they did not use, and rules that foresee it."""

    def __init__(self, axes: list[Axis]) -> None:
        self._axes, self._places = axes, {axis.name: place for place, axis in enumerate(axes)}
        self._rows, self._whole = np.zeros((0, len(axes))), np.zeros(0, bool)
        self._follows = np.zeros((len(axes), len(axes)), bool)  # A child, and one asked before it.
        self.rules: list[Exclusion] = []

    def learn(self, trials: list[FrozenTrial]) -> None:
        """Take in newly finished trials. The rules change only if they did not foresee those."""
        trials = [trial for trial in trials if self._places.keys() & trial.params]
        if not trials:
            return
        rows = np.array([_claims.row_of(trial, self._axes) for trial in trials])
        whole = np.array(list(map(_claims.has_asked_all, trials)))
        self._rows, self._whole = np.vstack([self._rows, rows]), np.append(self._whole, whole)
        for names in {tuple(trial.params) for trial in trials}:
            order = [self._places[name] for name in names if name in self._places]
            for count, child in enumerate(order):
                self._follows[child, order[:count]] = True
        if np.any(self._unused(rows[whole]) != np.isnan(rows[whole])):
            children = range(len(self._axes))
            self.rules = [rule for child in children for rule in self._explain(child)][:_RULES]

    @property
    def conditions(self) -> Conditions | None:
        if not self.rules:
            return None
        children, parents, low, high = np.array(self.rules + [(-1, 0, 0, 0)] * _RULES)[:_RULES].T
        rest = np.array([axis.rest for axis in self._axes])
        return Conditions(children.astype(np.int32), parents.astype(np.int32), low, high, rest)

    def untried(
        self, row: np.ndarray, running: list[np.ndarray], random: np.random.Generator
    ) -> np.ndarray | None:
        """The configuration of `row`, or else the most similar one that no trial has had or has.

        An objective that gets the values of an earlier trial asks for no others, so a row repeats
        a trial if it agrees with all that the trial used.
        """
        taken = np.vstack([self._rows, *(each for each in running if not np.isnan(each).all())])
        for each in self._in_turn(row, random):
            if not ((taken == each[None]) | np.isnan(taken)).all(1).any():
                return each
        return None

    def _in_turn(self, row: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
        yield np.where(self._unused(row[None])[0], np.nan, row)
        drawn = np.column_stack([axis.at(random.random(_DRAWS)) for axis in self._axes])
        # Half of them keep some entries of the row.
        kept = random.random(drawn.shape) < random.uniform(-1, 1, (_DRAWS, 1))
        drawn = np.where(kept, row[None], drawn)
        drawn = np.unique(np.where(self._unused(drawn), np.inf, drawn), axis=0)
        drawn = random.permutation(np.where(np.isinf(drawn), np.nan, drawn))
        yield from drawn[
            np.argsort(((drawn != row[None]) & ~np.isnan(drawn)).sum(1), kind="stable")
        ]

    def _unused(self, rows: np.ndarray) -> np.ndarray:
        unused = np.zeros(rows.shape, bool)
        for rule in self.rules:
            unused[:, rule.child] |= _covers(rule, rows)
        return unused

    def _explain(self, child: int) -> Iterator[Exclusion]:
        """Few rules that cover the trials without `child`, and none with it. Choices go first."""
        rows = self._rows[self._whole]
        left = np.isnan(rows[:, child])
        if left.all():  # Only failed trials have asked for it.
            return
        rules = list(self._possible(child, rows, left)) if left.any() else []
        covers = np.array([_covers(rule, rows) for rule in rules], bool).reshape(-1, len(rows))
        doubt = [0 if self._axes[rule.parent].kind[0] else 0.5 for rule in rules]
        while (counts := (covers & left[None]).sum(1)).any():
            best = np.argmax(np.where(counts > 0, counts * np.subtract(1, doubt), 0))
            left = left & ~covers[best]
            yield rules[best]

    def _possible(self, child: int, rows: np.ndarray, without: np.ndarray) -> Iterator[Exclusion]:
        """For a choice, each option under which `child` never came; else each such end."""
        for parent in np.flatnonzero(self._follows[child]).tolist():
            entries = rows[:, parent]
            used, unused = (entries[each & np.isfinite(entries)] for each in (~without, without))
            if self._axes[parent].kind[0]:
                yield from (Exclusion(child, parent, at, at) for at in np.setdiff1d(unused, used))
            elif used.size:
                if (below := unused[unused < used.min()]).size:
                    yield Exclusion(child, parent, -math.inf, below.max())
                if (above := unused[unused > used.max()]).size:
                    yield Exclusion(child, parent, above.min(), math.inf)


def _covers(rule: Exclusion, rows: np.ndarray) -> np.ndarray:
    entries = rows[:, rule.parent]
    return (rule.low <= entries) & (entries <= rule.high) & np.isfinite(entries)
