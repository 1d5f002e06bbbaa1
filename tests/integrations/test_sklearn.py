import pickle

import numpy as np
import pytest
from joblib import parallel_config
from scipy import stats
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.datasets import load_iris
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GroupKFold, KFold, RandomizedSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC

import jaxglobal as jg
from jaxglobal.integrations.sklearn import GlobalSearchCV

X, Y = load_iris(return_X_y=True)
PLANE = {"a": jg.Real(-5, 5), "b": (-5, 5)}


class Bowl(BaseEstimator):
    """Its score peaks at a = 1, b = -2, and it cannot be fitted below `least`."""

    def __init__(self, a=0.0, b=0.0, least=-np.inf):
        self.a, self.b, self.least = a, b, least

    def fit(self, x, y=None):
        if self.a < self.least:
            raise ArithmeticError("a is too small")
        self.fitted_ = True
        return self

    def score(self, x, y=None):
        return -((self.a - 1) ** 2) - (self.b + 2) ** 2


def test_finds_the_best_parameters_and_refits():
    search = GlobalSearchCV(Bowl(), PLANE, n_trials=50, cv=2).fit(X)
    assert search.best_params_ == pytest.approx({"a": 1, "b": -2}, abs=1e-3)
    assert len(search.cv_results_["params"]) == 50
    assert search.best_estimator_.fitted_ and search.score(X) == search.best_score_


def test_a_pipeline_gives_the_results_of_randomized_search():
    pipeline = make_pipeline(StandardScaler(), SVC())
    space = {
        "svc__C": stats.loguniform(1e-2, 1e2),
        "svc__gamma": stats.expon(),
        "standardscaler": [StandardScaler(), MinMaxScaler(), "passthrough"],
    }
    options = {"cv": 3, "return_train_score": True}
    search = clone(GlobalSearchCV(pipeline, space, n_trials=12, **options)).fit(X, Y)
    peer = RandomizedSearchCV(pipeline, space, n_iter=12, random_state=0, **options).fit(X, Y)
    results = search.cv_results_
    assert {key: len(column) for key, column in results.items()} == dict.fromkeys(
        peer.cv_results_, 12
    )
    for params, score in zip(results["params"], results["mean_test_score"], strict=True):
        assert score == cross_val_score(clone(pipeline).set_params(**params), X, Y, cv=3).mean()
    assert is_classifier(search) and results["rank_test_score"][search.best_index_] == 1
    assert (pickle.loads(pickle.dumps(search)).predict(X) == Y).mean() > 0.9


def test_a_finite_space_ends_when_it_is_exhausted():
    space = {"a": jg.Integer(0, 2), "b": stats.randint(-3, 1)}
    with parallel_config("threading"):  # Four candidates at a time.
        search = GlobalSearchCV(Bowl(), space, n_trials=50, cv=2, n_jobs=8).fit(X)
    tried = sorted((params["a"], params["b"]) for params in search.cv_results_["params"])
    assert tried == [(a, b) for a in range(3) for b in range(-3, 1)]
    assert {type(value) for value in search.best_params_.values()} == {int}


LISTED = stats.rv_discrete(values=([0.01, 0.1, 0.5], [0.3, 0.3, 0.4]))


@pytest.mark.parametrize(
    ("distribution", "values"),
    [
        (LISTED, [0.01, 0.1, 0.5]),
        (LISTED(loc=1), [1.01, 1.1, 1.5]),
        (stats.rv_discrete(values=([64, 2, 8, 9], [1e-4, 0.9, 0.0999, 0])), [2, 8, 64]),
        (stats.binom(3, 0.01), [0, 1, 2, 3]),
        (stats.bernoulli(0.5, loc=0.25), [0.25, 1.25]),
        (stats.poisson(1), [0, 1, 2, 3, 4, 5]),
    ],
)
def test_a_discrete_distribution_gives_each_of_its_values_once(distribution, values):
    search = GlobalSearchCV(Bowl(), {"a": distribution}, n_trials=20, cv=2).fit(X)
    tried = sorted(params["a"] for params in search.cv_results_["params"])
    assert tried == pytest.approx(values) and list(map(type, tried)) == list(map(type, values))


def test_every_candidate_sees_the_same_splits():
    shuffled = KFold(3, shuffle=True, random_state=np.random.RandomState(0))
    search = GlobalSearchCV(Bowl(), PLANE, n_trials=5, cv=shuffled, scoring=lambda _, x: x.sum())
    assert len(set(search.fit(X).cv_results_["split0_test_score"])) == 1


def test_groups_reach_the_splitter():
    search = GlobalSearchCV(Bowl(), PLANE, n_trials=2, cv=GroupKFold(3))
    search.set_params(scoring=lambda _, x, y: len(set(y))).fit(X, Y, groups=Y)
    assert search.best_score_ == 1


def test_failed_candidates_are_recorded_and_avoided():
    search = GlobalSearchCV(Bowl(least=0), PLANE, n_trials=50, cv=2, error_score=-999)
    with pytest.warns(FitFailedWarning, match="a is too small"):
        results = search.fit(X).cv_results_
    failed = results["param_a"] < 0
    assert len(failed) == 50 and 0 < failed.sum() < 20
    np.testing.assert_array_equal(results["mean_test_score"] == -999, failed)
    assert search.best_score_ > -1e-4


def test_failures_that_must_reach_the_user():
    search = GlobalSearchCV(Bowl(least=9), PLANE, n_trials=4, cv=2)
    with pytest.raises(ValueError, match=r"(?s)All the 8 fits failed.*a is too small"):
        search.fit(X)
    with pytest.raises(ArithmeticError):
        search.set_params(error_score="raise").fit(X)


def test_of_several_metrics_it_follows_the_one_to_refit():
    scoring = {"other": lambda model, x: -model.a, "own": lambda model, x: model.score(x)}
    search = GlobalSearchCV(Bowl(), PLANE, n_trials=40, cv=2, scoring=scoring, refit="own").fit(X)
    assert search.best_params_["a"] == pytest.approx(1, abs=1e-2)
    np.testing.assert_allclose(
        search.cv_results_["mean_test_other"], -search.cv_results_["param_a"]
    )


def test_random_state_decides_the_candidates():
    one, same, other = (
        GlobalSearchCV(Bowl(), PLANE, n_trials=5, cv=2, random_state=seed).fit(X).best_params_
        for seed in (1, 1, 2)
    )
    assert one == same != other


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"space": {}}, "no parameters"),
        ({"space": [PLANE, 3]}, "or a list of them"),
        ({"space": {"a": 3}}, r"space\['a'\]"),
        ({"space": {"a": (2, 1)}}, "low must not exceed high"),
        ({"space": {"a": stats.norm(0, -1)}}, "not valid"),
        ({"space": {"a": "abc"}}, "list or a tuple"),
        ({"space": {"nothing": (0, 1), "a": (0, 1)}}, "Invalid parameter 'nothing'"),
        ({"space": PLANE, "n_trials": 0}, "n_trials"),
    ],
)
def test_wrong_input_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        GlobalSearchCV(Bowl(), **options).fit(X)


def test_an_option_may_be_a_variable():
    space = {"gamma": ["scale", jg.Real(1e-3, 1, log=True)]}
    search = GlobalSearchCV(SVC(), space, n_trials=6, cv=2).fit(*load_iris(return_X_y=True))
    tried = [each["gamma"] for each in search.cv_results_["params"]]
    assert tried.count("scale") == 1 and all(a == "scale" or 1e-3 <= a <= 1 for a in tried)


def test_a_list_of_dicts_gives_each_candidate_the_parameters_of_one():
    from sklearn.datasets import load_iris
    from sklearn.model_selection import ParameterGrid
    from sklearn.svm import SVC

    grids = [{"kernel": ["linear"], "C": [1, 9]}, {"kernel": ["poly"], "degree": [1, 2, 3]}, {}]
    search = GlobalSearchCV(SVC(), grids, cv=2).fit(*load_iris(return_X_y=True))
    tried, wanted = search.cv_results_["params"], list(ParameterGrid(grids))
    assert len(tried) == len(wanted) and all(each in tried for each in wanted)
    assert search.cv_results_["param_degree"].count() == 3
