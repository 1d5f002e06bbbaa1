"""Hyperparameter search for scikit-learn."""

import contextlib
import math
import numbers
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxglobal.base import checks
from jaxglobal.integrations._session import open_session
from jaxglobal.space.variables import Choice, Integer, Real

try:
    from joblib import effective_n_jobs
    from sklearn.exceptions import FitFailedWarning
    from sklearn.model_selection._search import BaseSearchCV
    from sklearn.utils import check_random_state
except ModuleNotFoundError as error:
    raise ImportError(
        "GlobalSearchCV needs scikit-learn: pip install 'jaxglobal[sklearn]'"
    ) from error

__all__ = ["GlobalSearchCV"]

_TAIL = 1e-3  # Cut from an unbounded end of a distribution.
_FEW = 64  # A discrete distribution with more values than this loses its tails too.


class GlobalSearchCV(BaseSearchCV):
    """`RandomizedSearchCV`, with each candidate chosen from the scores of those before it.

    Args:
        estimator: any estimator or pipeline.
        space: for each parameter's name, a `jg.Real`, `jg.Integer` or `jg.Choice`, a tuple
            `(low, high)` for a real range, a list of options, or a SciPy distribution.
            Or a list of such dicts, one of which is chosen for each candidate.
        n_trials: how many candidates to score; fewer if the space has fewer.
        n_jobs: folds run in parallel, and so do candidates if there are more jobs than folds.
        random_state: the seed of the search.

    The other arguments and all attributes are those of `RandomizedSearchCV`. Of several metrics,
    the search maximises the one that `refit` names, or else the first.
    """

    _parameter_constraints: ClassVar[dict] = {
        **BaseSearchCV._parameter_constraints,
        "space": "no_validation",
        "n_trials": [numbers.Integral],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        estimator: Any,
        space: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        n_trials: int = 50,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: Any = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        random_state: Any = 0,
        error_score: Any = np.nan,
        return_train_score: bool = False,
    ) -> None:
        self.space = space
        self.n_trials = n_trials
        self.random_state = random_state
        super().__init__(
            estimator=estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )

    def _run_search(self, evaluate_candidates: Any, *, callback_ctx: Any) -> None:
        trials, (variables, decode) = checks.whole("n_trials", self.n_trials), _parse(self.space)
        splits = _SameSplits(self._checked_cv_orig, self.n_splits_)
        batch_size = math.ceil(effective_n_jobs(self.n_jobs) / max(splits.count, 1))
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        session = open_session(variables, seed=seed, trials=trials, batch_size=batch_size)
        space = session.engine.setup.space
        record, told = _Candidates(self.error_score, self.refit), np.zeros(0)
        with self._task(callback_ctx, "search", None, True) as search:
            while len(requests := session.exchange(told, trials - len(record.candidates))):
                candidates = [decode(space.to_x(each[: space.width])) for each in requests]
                with self._task(search, "batch", len(requests) * splits.count, False) as batch:
                    scores = record.score(evaluate_candidates, candidates, splits, batch)
                told = np.column_stack([requests, -scores])
        fits = record.complete_fits()
        # `fit` holds on to the dictionary that the last evaluation returned.
        record.results.clear()
        record.results.update(super()._format_results(record.candidates, splits.count, fits))

    def _format_results(self, candidates: Any, splits: int, fits: Any, more: Any = None) -> Any:
        """Put off until the end, or every batch would format and warn about all before it."""
        return {"fits": fits}

    @contextlib.contextmanager
    def _task(self, parent: Any, name: str, size: int | None, sequential: bool) -> Iterator[Any]:
        """A task for scikit-learn's callbacks."""
        task = parent.subcontext(task_name=name, max_subtasks=size, sequential_subtasks=sequential)
        task.call_on_fit_task_begin(estimator=self)
        yield task
        task.call_on_fit_task_end(estimator=self)


class _SameSplits:
    """The first splits of `cv`, again and again: scores on different splits do not compare."""

    def __init__(self, cv: Any, count: int) -> None:
        self._cv, self.count = cv, count
        self._splits: list | None = None

    def split(self, *data: Any, **groups: Any) -> list:
        if self._splits is None:
            self._splits = list(self._cv.split(*data, **groups))
        return self._splits


class _Candidates:
    """Every candidate and its fits, including the batches that scikit-learn gives up on."""

    def __init__(self, error_score: Any, refit: Any) -> None:
        self._error_score, self._refit = error_score, refit
        self.candidates: list[dict[str, Any]] = []
        self.results: dict[str, Any] = {}
        self._fits: list[Any] = []  # For a fit of a batch that failed whole, only its time.
        self._failure: ValueError | None = None

    def score(
        self, evaluate: Any, candidates: list[dict[str, Any]], splits: _SameSplits, task: Any
    ) -> np.ndarray:
        """The mean score of each candidate; NaN if any of its fits failed."""
        count, began = len(candidates) * splits.count, time.perf_counter()
        self.candidates += candidates
        try:
            self.results = evaluate(candidates, cv=splits, callback_ctx=task)
        except ValueError as error:
            if self._error_score == "raise" or f"All the {count} fits failed" not in str(error):
                raise
            self._failure = error
            self._fits += [(time.perf_counter() - began) / count] * count
            return np.full(len(candidates), np.nan)
        self._fits += self.results["fits"][-count:]
        scores = [self._score_of(fit) for fit in self._fits[-count:]]
        return np.reshape(scores, (len(candidates), -1)).mean(1)

    def complete_fits(self) -> list[dict[str, Any]]:
        """All fits in scikit-learn's form. It is an error if none succeeded."""
        if self._failure is None:
            return self._fits
        details = str(self._failure).partition("Below are more details about the failures:")[2]
        if not self.results:
            raise ValueError(
                f"All the {len(self._fits)} fits failed: the model is probably misconfigured. "
                f"Set error_score='raise' to debug it. The last failures:{details}"
            )
        warnings.warn(
            f"{sum(isinstance(fit, float) for fit in self._fits)} fits failed out of a total of "
            f"{len(self._fits)}, and their score is {self._error_score}. Set error_score='raise' "
            f"to debug them. The last failures:{details}",
            FitFailedWarning,
            stacklevel=2,
        )
        model = self.results["fits"][0]
        scores = model["test_scores"]
        scores = (
            dict.fromkeys(scores, self._error_score)
            if isinstance(scores, dict)
            else self._error_score
        )
        failed = model | {key: scores for key in model if key.endswith("_scores")}
        return [
            failed | {"fit_time": fit, "score_time": 0.0} if isinstance(fit, float) else fit
            for fit in self._fits
        ]

    def _score_of(self, fit: dict[str, Any]) -> float:
        score = fit["test_scores"]
        if isinstance(score, dict):
            score = score[self._refit if self._refit in score else next(iter(score))]
        return math.nan if fit["fit_error"] else float(score)


def _parse(space: Any) -> tuple[list[Any], Callable[[Any], dict[str, Any]]]:
    """The variables to search, and the way from their values to a candidate."""
    listed = space if isinstance(space, list | tuple) else [space]
    if not all(isinstance(a, Mapping) and all(isinstance(key, str) for key in a) for a in listed):
        raise TypeError(
            f"space must be a dict from parameter names to ranges, or a list of them, got {space!r}"
        )
    if not any(listed):
        raise ValueError("space has no parameters: give a range for at least one")
    branches = list(map(_parameters, listed))
    options = [(at, [each for each, _ in branch.values()]) for at, branch in enumerate(branches)]

    def candidate(at: int, values: list[Any]) -> dict[str, Any]:
        pairs = zip(branches[at].items(), values, strict=True)
        return {name: decode(value) for (name, (_, decode)), value in pairs}

    if len(options) == 1:
        return options[0][1], lambda x: candidate(0, x)
    return [Choice(options)], lambda x: candidate(*x[0])


def _parameters(space: Mapping[str, Any]) -> dict[str, tuple[Any, Callable[[float], Any]]]:
    """For each parameter, its variable and the way from that variable's value to its own."""
    parameters = {}
    for name in sorted(space):
        try:
            parameters[name] = _parameter(space[name])
        except (TypeError, ValueError) as error:
            raise type(error)(f"space[{name!r}]: {error}") from None
    return parameters


def _parameter(given: Any) -> tuple[Any, Callable[[float], Any]]:
    if hasattr(given, "ppf"):
        low, high = given.support()
        if not low <= high:
            raise ValueError("the distribution's parameters are not valid")
        if hasattr(given, "pmf"):
            return _discrete(given)
        shares = Real(_TAIL * math.isinf(low), 1 - _TAIL * math.isinf(high))
        return shares, lambda share: float(given.ppf(share))
    if isinstance(given, tuple) and [type(end) in (int, float) for end in given] == [True] * 2:
        given = Real(*given)
    elif isinstance(given, Sequence | np.ndarray):
        given = Choice(given)
    if isinstance(given, Choice):
        return given, lambda option: option
    if isinstance(given, Real | Integer) and not np.ndim(given.low) + np.ndim(given.high):
        return given, int if isinstance(given, Integer) else float
    raise TypeError(
        "give a scalar jg.Real, jg.Integer or jg.Choice, a (low, high) tuple, a list of options "
        f"or a SciPy distribution, got {given!r}"
    )


def _discrete(given: Any) -> tuple[Integer, Callable[[float], Any]]:
    """An ordered variable with a level for each value of a distribution, so none is tried twice."""
    family, (low, high) = getattr(given, "dist", given), given.support()
    if hasattr(family, "xk"):  # Its values are listed, and a frozen one may have moved them.
        values = (family.xk + (low - family.xk[0]))[family.pk > 0]
        values = values.astype(int) if np.all(values % 1 == 0) else values
        return Integer(0, len(values) - 1), lambda place: values[int(place)].item()
    if high - low > _FEW and family.name != "randint":
        low, high = given.ppf([_TAIL, 1 - _TAIL])
    first = int(low) if low % 1 == 0 else float(low)
    skewed = high - low > _FEW and given.median() - low < (high - low) / 4
    return Integer(1, round(high - low) + 1, bool(skewed)), lambda level: first + int(level) - 1
