"""What the sampler knows of one study."""

import itertools
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from jaxglobal.integrations.optuna import _claims
from jaxglobal.integrations.optuna._axes import Axis
from jaxglobal.integrations.optuna._branches import Branches
from jaxglobal.integrations.optuna._mirror import Mirror
from jaxglobal.integrations.optuna._values import Values

_WARM_UP = 3  # Until so many trials have finished there is nothing to model, or to compile for.
_ATTEMPTS = 64


class StudyView:
    """It reads the storage and not the study, which a pruner may have narrowed to one bracket."""

    def __init__(self, study: Study, seed: int) -> None:
        self._storage, self._study = study._storage, (study._study_id, study.study_name)
        signs = [-1 if each == StudyDirection.MAXIMIZE else 1 for each in study.directions]
        self._seed, self._values = seed, Values(signs)
        self._trials: list[FrozenTrial] = []
        self._finished: dict[int, FrozenTrial] = {}  # By number, in the order seen.
        self._configurations: set[frozenset] = set()
        self._first_open = self._learnt = 0
        self._pruned = False
        self._distributions: dict[str, BaseDistribution] = {}
        self._space: dict[str, BaseDistribution] = {}
        self._branches = Branches([])
        self._mirror: Mirror | None = None
        self._problem: Any = None

    def shows(self, study: Study) -> bool:
        same_storage = study._storage is self._storage
        return same_storage and (study._study_id, study.study_name) == self._study

    def read(self) -> None:
        self._trials = self._storage.get_all_trials(self._study[0], deepcopy=False)
        for trial in self._trials[self._first_open :]:
            if trial.state.is_finished() and trial.number not in self._finished:
                self._finished[trial.number] = trial
                self._configurations.add(_configuration(trial.params))
                self._distributions.update(trial.distributions)
                self._values.note(trial)
                self._pruned |= trial.state == TrialState.PRUNED
        while self._first_open in self._finished:
            self._first_open += 1

    def space(self) -> dict[str, BaseDistribution]:
        """Every parameter of any finished trial, with its latest distribution."""
        free = (item for item in self._distributions.items() if not item[1].single())
        return dict(itertools.islice(free, _claims.MOST_AXES))

    def draw(self, trial: FrozenTrial, axis: Axis) -> Any:
        """A random value, if possible one with which `trial` does not become an earlier one."""
        for attempt in range(_ATTEMPTS):
            value = axis.value(axis.draw(self._seed, trial.number + attempt))
            if _configuration(trial.params | {axis.name: value}) not in self._configurations:
                return value
        return axis.value(axis.draw(self._seed, trial.number))

    def sample(self, trial: FrozenTrial, space: dict[str, BaseDistribution]) -> dict[str, Any]:
        """Values for the parameters that the trial is expected to ask for."""
        axes = [Axis(*item) for item in space.items() if not item[1].single()]
        axes.sort(key=lambda axis: (axis.kind, axis.name))
        if trial.number >= len(self._trials):
            self.read()
        for attempt in range(_ATTEMPTS if axes else 0):
            first, known = self._first_open, {trial.number, *self._finished}
            if (row := self._propose(trial, space, axes, attempt)) is None:
                break
            _claims.write(self._storage, trial, axes, row)
            self.read()
            rivals = (
                other
                for other in self._trials[first:]
                if other.number not in known and other.state != TrialState.WAITING
            )
            if all(_claims.prevails(self._storage, trial, other, axes, row) for other in rivals):
                used = zip(axes, row, strict=True)
                return {axis.name: axis.value(at) for axis, at in used if not np.isnan(at)}
        # Every point is taken, but Optuna still wants one.
        return {axis.name: axis.value(axis.draw(self._seed, trial.number)) for axis in axes}

    def _propose(
        self, trial: FrozenTrial, space: dict[str, BaseDistribution], axes: list[Axis], attempt: int
    ) -> np.ndarray | None:
        """A new configuration, as a row with NaN for what it does not use."""
        if space != self._space:
            self._space, self._branches, self._learnt = dict(space), Branches(axes), 0
        self._branches.learn(list(itertools.islice(self._finished.values(), self._learnt, None)))
        self._learnt = len(self._finished)
        row: np.ndarray | None
        if len(self._finished) < _WARM_UP:
            row = np.array([axis.draw(self._seed + attempt, trial.number) for axis in axes])
        elif (row := self._mirror_of(axes).propose(self._trials, trial.number)) is None:
            return None
        running = [
            _claims.row_of(other, axes)
            for other in self._trials[self._first_open :]
            if other.state == TrialState.RUNNING
            and other.number != trial.number
            and _claims.has_claimed(other)
        ]
        random = np.random.default_rng([self._seed, trial.number, attempt])
        return self._branches.untried(row, running, random)

    def _mirror_of(self, axes: list[Axis]) -> Mirror:
        values, count = self._values, len(self._trials)
        # Pruned trials are judged anew whenever the complete ones have doubled.
        judged = len(values.complete).bit_length() * self._pruned
        problem = self._space, values.constraints, self._branches.rules, judged
        if self._mirror is None or problem != self._problem or not self._mirror.fits(count):
            self._mirror = Mirror(axes, self._branches.conditions, values, self._seed, count)
            self._problem = problem
        return self._mirror


def _configuration(params: dict[str, Any]) -> frozenset:
    return frozenset((name, repr(value)) for name, value in params.items())
