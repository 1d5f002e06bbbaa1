"""`GlobalSampler`."""

import itertools
import secrets
import threading
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from jaxglobal.base import checks
from jaxglobal.integrations.optuna import _claims
from jaxglobal.integrations.optuna._axes import Axis
from jaxglobal.integrations.optuna._mirror import Mirror

_WARM_UP = 3  # Until so many trials have finished there is nothing to model, or to compile for.
_ATTEMPTS = 64


class GlobalSampler(BaseSampler):
    """An Optuna sampler for one objective, which runs jaxglobal's search for costly trials.

    It learns from every trial in the study, whoever made it. Failed and pruned trials mark places
    to avoid, and constraints are those of `trial.set_constraint`.

    Args:
        seed: the same seed repeats a serial study; None draws one. Workers may share a seed.

    >>> import optuna
    >>> study = optuna.create_study(sampler=GlobalSampler())
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 1) ** 2, n_trials=30)
    >>> round(study.best_params["x"], 2)
    1.0
    """

    def __init__(self, *, seed: int | None = 0) -> None:
        self._seed = secrets.randbits(31) if seed is None else checks.whole("seed", seed, least=0)
        self._lock = threading.Lock()
        self._view: _View | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        GlobalSampler.__init__(self, **state)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        with self._lock:
            view = self._view_of(study)
            view.read()
            return view.space()

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._lock:
            view = self._view_of(study)
            return view.sample(trial, search_space) if search_space else {}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        self._raise_error_if_multi_objective(study)
        axis = Axis(param_name, param_distribution)
        return axis.value(axis.draw(self._seed, trial.number))

    def _view_of(self, study: Study) -> "_View":
        self._raise_error_if_multi_objective(study)
        if self._view is None or not self._view.shows(study):
            self._view = _View(study, self._seed)
        return self._view


class _View:
    """What the sampler knows of one study.

    It reads the storage and not the study, which a pruner may have narrowed to one bracket.
    """

    def __init__(self, study: Study, seed: int) -> None:
        self._storage, self._study = study._storage, (study._study_id, study.study_name)
        self._seed, self._sign = seed, -1 if study.direction == StudyDirection.MAXIMIZE else 1
        self._trials: list[FrozenTrial] = []
        self._finished: set[int] = set()
        self._first_open = 0
        self._distributions: dict[str, BaseDistribution] = {}
        self._constraints: set[str] = set()
        self._mirror: Mirror | None = None
        self._problem: Any = None

    def shows(self, study: Study) -> bool:
        same_storage = study._storage is self._storage
        return same_storage and (study._study_id, study.study_name) == self._study

    def read(self) -> None:
        self._trials = self._storage.get_all_trials(self._study[0], deepcopy=False)
        for trial in self._trials[self._first_open :]:
            if trial.state.is_finished() and trial.number not in self._finished:
                self._finished.add(trial.number)
                self._distributions.update(trial.distributions)
                if trial.state == TrialState.COMPLETE:
                    self._constraints.update(trial.constraints)
        while self._first_open in self._finished:
            self._first_open += 1

    def space(self) -> dict[str, BaseDistribution]:
        """Every parameter of any finished trial, with its latest distribution."""
        free = (item for item in self._distributions.items() if not item[1].single())
        return dict(itertools.islice(free, _claims.MOST_AXES))

    def sample(self, trial: FrozenTrial, space: dict[str, BaseDistribution]) -> dict[str, Any]:
        axes = [Axis(*item) for item in space.items() if not item[1].single()]
        axes.sort(key=lambda axis: (axis.kind, axis.name))
        if trial.number >= len(self._trials):
            self.read()
        for attempt in range(_ATTEMPTS if axes else 0):
            if len(self._finished) < _WARM_UP:
                first = 0
                row = np.array([axis.draw(self._seed + attempt, trial.number) for axis in axes])
            else:
                first = self._first_open  # The search knows all the trials before this one.
                proposed = self._mirror_of(space, axes).propose(self._trials, trial.number)
                if proposed is None:
                    break
                row = proposed
            _claims.write(self._storage, trial, axes, row)
            known = self._finished.copy() if first else set()
            self.read()
            rivals = (
                other
                for other in self._trials[first:]
                if other.number != trial.number
                and other.number not in known
                and other.state != TrialState.WAITING
            )
            if all(_claims.prevails(self._storage, trial, other, axes, row) for other in rivals):
                return {axis.name: axis.value(entry) for axis, entry in zip(axes, row, strict=True)}
        # Every point is taken, but Optuna still wants one.
        return {axis.name: axis.value(axis.draw(self._seed, trial.number)) for axis in axes}

    def _mirror_of(self, space: dict[str, BaseDistribution], axes: list[Axis]) -> Mirror:
        constraints, count = sorted(self._constraints), len(self._trials)
        problem = dict(space), constraints
        if self._mirror is None or problem != self._problem or not self._mirror.fits(count):
            self._mirror = Mirror(axes, constraints, self._sign, self._seed, count)
            self._problem = problem
        return self._mirror
