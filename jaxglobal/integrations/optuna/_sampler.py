"""`GlobalSampler`."""

import secrets
import threading
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial

from jaxglobal.base import checks
from jaxglobal.integrations.optuna._axes import Axis
from jaxglobal.integrations.optuna._view import StudyView


class GlobalSampler(BaseSampler):
    """An Optuna sampler for one objective or several: jaxglobal's search for costly trials.

    It learns from every trial in the study, whoever made it. Failed trials mark places to avoid,
    pruned ones count as poor, and constraints are those of `trial.set_constraint`.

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
        self._view: StudyView | None = None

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
        with self._lock:
            return self._view_of(study).draw(trial, Axis(param_name, param_distribution))

    def _view_of(self, study: Study) -> StudyView:
        if self._view is None or not self._view.shows(study):
            self._view = StudyView(study, self._seed)
        return self._view
