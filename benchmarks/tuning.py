"""Tuning beside Optuna's samplers: scikit-learn's data, pruning, several objectives, and time.

GPSampler needs PyTorch, which is not installed with the other peers.
"""

import functools
import math
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
import optuna
import sklearn
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.model_selection import StratifiedKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_limits

import jaxglobal as jg
from benchmarks import pareto, report
from examples import successive_halving, tune_optax
from jaxglobal.integrations.optuna import GlobalSampler

Loss = Callable[[dict[str, Any]], float]
Task = tuple[Loss, dict[str, Any]]
BUDGETS = 30, 100
STAGES, WHOLE_RUNS = 12, (15, 40)  # A pruned study may spend the steps of so many whole trainings.


def svc() -> Task:
    """The error rate of an SVC on 400 digits, in two folds."""
    images, labels = (part[:400] for part in load_digits(return_X_y=True))
    folds = list(StratifiedKFold(2).split(images, labels))

    def loss(config: dict[str, Any]) -> float:
        fits = ((SVC(**config).fit(images[train], labels[train]), test) for train, test in folds)
        return np.mean([np.mean(fit.predict(images[test]) != labels[test]) for fit, test in fits])

    return loss, {"C": jg.Real(1e-3, 1e4, log=True), "gamma": jg.Real(1e-8, 1.0, log=True)}


def svc_hinge() -> Task:
    """The held-out hinge loss of an SVC on the breast cancer data, which has no ties."""
    features, labels = load_breast_cancer(return_X_y=True)
    features, signs = (features - features[::2].mean(0)) / features[::2].std(0), 2 * labels - 1

    def loss(config: dict[str, Any]) -> float:
        margins = SVC(**config).fit(features[::2], signs[::2]).decision_function(features[1::2])
        return np.maximum(1 - signs[1::2] * margins, 0).mean()

    return loss, svc()[1]


def boosting() -> Task:
    """The held-out squared error of gradient boosting on the diabetes data, over the variance."""
    features, targets = load_diabetes(return_X_y=True)

    def loss(config: dict[str, Any]) -> float:
        model = GradientBoostingRegressor(n_estimators=20, random_state=0, **config)
        return 1 - model.fit(features[:250], targets[:250]).score(features[250:], targets[250:])

    return loss, {
        "learning_rate": jg.Real(1e-3, 1.0, log=True),
        "max_depth": jg.Integer(1, 8),
        "min_samples_leaf": jg.Integer(1, 100, log=True),
        "subsample": jg.Real(0.2, 1.0),
        "max_features": jg.Choice(["sqrt", 0.6, None]),
    }


def families() -> Task:
    """The same error for a choice among three families of models, each with its own parameters."""
    features, targets = load_diabetes(return_X_y=True)
    targets = (targets - targets.mean()) / targets.std()
    tree = functools.partial(DecisionTreeRegressor, random_state=0)
    models = {"SVR": SVR, "neighbours": KNeighborsRegressor, "tree": tree}

    def loss(config: dict[str, Any]) -> float:
        family, parameters = config["model"]
        model = models[family](**parameters).fit(features[:250], targets[:250])
        return 1 - model.score(features[250:], targets[250:])

    ranges = {
        "SVR": {
            "C": jg.Real(1e-3, 1e3, log=True),
            "gamma": jg.Real(1e-3, 1e3, log=True),
            "epsilon": jg.Real(1e-2, 2.0, log=True),
        },
        "neighbours": {
            "n_neighbors": jg.Integer(1, 100, log=True),
            "weights": jg.Choice(["uniform", "distance"]),
            "p": jg.Integer(1, 2),
        },
        "tree": {
            "max_depth": jg.Integer(1, 12),
            "min_samples_leaf": jg.Integer(1, 100, log=True),
            "max_features": jg.Real(0.1, 1.0),
        },
    }
    return loss, {"model": jg.Choice(ranges.items())}


def network() -> Task:
    """The validation loss of the network in examples/tune_optax.py."""
    train = jax.jit(functools.partial(tune_optax.validation_loss, data=tune_optax.load()))

    def loss(config: dict[str, Any]) -> float:
        return float(train({name: np.asarray(value) for name, value in config.items()}))

    return loss, tune_optax.SPACE


def suggest(trial: optuna.Trial, space: dict[str, Any]) -> dict[str, Any]:
    def one(name: str, variable: Any) -> Any:
        if isinstance(variable, jg.Choice) and isinstance(variable.options[0], tuple):
            branches = dict(variable.options)
            chosen = trial.suggest_categorical(name, list(branches))
            return chosen, suggest(trial, branches[chosen])
        if isinstance(variable, jg.Choice):
            return trial.suggest_categorical(name, variable.options)
        ask = trial.suggest_int if isinstance(variable, jg.Integer) else trial.suggest_float
        return ask(name, variable.low, variable.high, log=variable.log)

    return {name: one(name, variable) for name, variable in space.items()}


def with_optuna(sampler: Any, task: Task, seed: int) -> list[float]:
    loss, space = task
    study = optuna.create_study(sampler=sampler(seed=seed))
    study.optimize(lambda trial: loss(suggest(trial, space)), n_trials=BUDGETS[-1])
    return [math.nan if trial.value is None else trial.value for trial in study.trials]


def with_minimize(task: Task, seed: int) -> list[float]:
    method = jg.Hybrid(seed=seed)
    return jg.minimize(*task, method=method, max_trials=BUDGETS[-1], jit=False).trials.fun


TASKS = {
    "svc": svc,
    "svc-hinge": svc_hinge,
    "boosting": boosting,
    "families": families,
    "network": network,
}
SEARCHES = {
    "minimize": with_minimize,
    "GlobalSampler": functools.partial(with_optuna, GlobalSampler),
    "GPSampler": functools.partial(with_optuna, optuna.samplers.GPSampler),
    "TPE": functools.partial(with_optuna, optuna.samplers.TPESampler),
    "random": functools.partial(with_optuna, optuna.samplers.RandomSampler),
}
if find_spec("torch") is None:
    del SEARCHES["GPSampler"]
PRUNERS = {
    "median": optuna.pruners.MedianPruner,
    "Hyperband": functools.partial(optuna.pruners.HyperbandPruner, max_resource=STAGES),
}
SAMPLERS = {"GlobalSampler": GlobalSampler, "TPE": optuna.samplers.TPESampler}


def spread(values: Any) -> str:
    return "{:.4f} ({:.4f} to {:.4f})".format(*np.quantile(values, [0.5, 0.25, 0.75]))


def quality(names: list[str], seeds: int) -> Iterator[list[object]]:
    for name in names:
        task = TASKS[name]()
        # A search's first 30 trials do not depend on its budget, so one run serves both rows.
        records = [
            np.fmin.accumulate([search(task, seed) for seed in range(seeds)], axis=1)
            for search in SEARCHES.values()
        ]
        for budget in BUDGETS:
            yield [name, budget, *(spread(each[:, budget - 1]) for each in records)]


@functools.cache
def learning_curve() -> Callable[[dict[str, Any]], list[float]]:
    data = tune_optax.load()
    train = jax.jit(functools.partial(tune_optax.learning_curve, data=data, stages=STAGES))
    return lambda config: train({name: np.asarray(each) for name, each in config.items()}).tolist()


def curve_of(trial: optuna.Trial) -> list[float]:
    return learning_curve()(suggest(trial, tune_optax.SPACE))


def with_pruner(sampler: Any, pruner: Any, seed: int, curve: Any = curve_of) -> list[float]:
    """The best loss of a finished training, after each stage of training that the study spent."""
    # Hyperband deals the trials into brackets by the study's name.
    study = optuna.create_study(sampler=sampler(seed=seed), pruner=pruner(), study_name=f"{seed}")
    losses: list[float] = []

    def objective(trial: optuna.Trial) -> float:
        for stage, loss in enumerate(curve(trial), 1):
            losses.append(loss if stage == STAGES else math.inf)
            trial.report(loss, stage)
            if stage < STAGES and trial.should_prune():
                raise optuna.TrialPruned
        return loss

    while len(losses) < STAGES * WHOLE_RUNS[-1]:
        study.optimize(objective, n_trials=1)
    return np.fmin.accumulate(losses)[: STAGES * WHOLE_RUNS[-1]]


def pruning(seeds: int) -> Iterator[list[object]]:
    for name, pruner in PRUNERS.items():
        records = [
            np.array([with_pruner(sampler, pruner, seed) for seed in range(seeds)])
            for sampler in SAMPLERS.values()
        ]
        for runs in WHOLE_RUNS:
            cells = (spread(each[:, STAGES * runs - 1]) for each in records)
            yield [name, tune_optax.STEPS * runs, *cells]


def with_halving(seed: int) -> list[float]:
    """The best loss after the whole rounds of examples/successive_halving.py in each budget."""
    example, study = successive_halving, optuna.create_study(sampler=GlobalSampler(seed=seed))
    counts, stages = np.transpose(example.RUNGS)
    cost, data, records = counts @ np.diff(stages, prepend=0), example.load(), []
    for _ in range(STAGES * WHOLE_RUNS[-1] // cost):
        example.one_round(study, data)
        records.append(study.best_value)
    return [records[STAGES * runs // cost - 1] for runs in WHOLE_RUNS]


def halving(seeds: int) -> Iterator[list[object]]:
    example, data = successive_halving, successive_halving.load()

    def curve(trial: optuna.Trial) -> Iterator[float]:
        configs = {name: np.float32([value]) for name, value in example.suggest(trial).items()}
        models = example.start_all(configs)
        for stage in range(STAGES):
            models, losses = example.train_all(configs, models, stage, data)
            yield float(losses[0])

    ours = np.array([with_halving(seed) for seed in range(seeds)])
    peer = functools.partial(with_pruner, SAMPLERS["TPE"], PRUNERS["Hyperband"], curve=curve)
    theirs = np.array([peer(seed) for seed in range(seeds)])
    for place, runs in enumerate(WHOLE_RUNS):
        steps = example.STAGE * STAGES * runs
        yield [steps, spread(ours[:, place]), spread(theirs[:, STAGES * runs - 1])]


def with_objectives(sampler: Any, case: pareto.Case, seed: int) -> float:
    def objective(trial: optuna.Trial) -> Any:
        x = np.array([trial.suggest_float(f"{i}", *ends) for i, ends in enumerate(case.bounds)])
        for number, constraint in enumerate(case.constraints):
            trial.set_constraint(f"{number}", constraint(x, np))
        tried.append(x)
        return case.fun(x, np)

    tried: list[np.ndarray] = []
    directions = ["minimize"] * len(case.ideal)
    study = optuna.create_study(sampler=sampler(seed=seed), directions=directions)
    study.optimize(objective, n_trials=BUDGETS[-1])
    return pareto.hypervolume(case, np.array(tried))


FRONTS = SAMPLERS | {
    "NSGA-II, 50": optuna.samplers.NSGAIISampler,
    "NSGA-II, 20": functools.partial(optuna.samplers.NSGAIISampler, population_size=20),
}


def fronts(seeds: int) -> Iterator[list[object]]:
    for name, case in pareto.CASES.items():
        volumes = (
            [with_objectives(s, case, seed) for seed in range(seeds)] for s in FRONTS.values()
        )
        yield [name, *map(spread, volumes)]


def overhead(trials: int) -> Iterator[list[str]]:
    spaces = {"2 real": svc()[1], "6 mixed": tune_optax.SPACE}
    for name, space in spaces.items():
        cells = []
        for sampler in GlobalSampler, optuna.samplers.TPESampler:
            study, times = optuna.create_study(sampler=sampler(seed=0)), []
            for _ in range(trials):
                began = time.perf_counter()
                trial = study.ask()
                values = suggest(trial, space).values()
                study.tell(trial, sum(math.log(value + 0.5) ** 2 for value in values))
                times.append(time.perf_counter() - began)
            cells.append(f"{1e3 * np.median(times[-50:]):.2f}")
        yield [name, *cells]


def main() -> None:
    tables = ["quality", "pruning", "halving", "fronts", "time"]
    flags = report.arguments(
        __doc__, tables=tables, seeds=10, tasks=list(TASKS), overhead_trials=300, bits=32
    )
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    over = f"the median (quartiles) over {flags.seeds} seeds"
    with threadpool_limits(1), sklearn.config_context(skip_parameter_validation=True):
        if "quality" in flags.tables:
            rows = quality(flags.tasks, flags.seeds)
            report.table(f"Best loss: {over}", ["task", "trials", *SEARCHES], rows)
        if "pruning" in flags.tables:
            header = ["pruner", "training steps", *SAMPLERS]
            report.table(f"Best loss of the network: {over}", header, pruning(flags.seeds))
        if "halving" in flags.tables:
            header = ["training steps", "successive halving", "TPE with Hyperband"]
            report.table(f"Best loss of the network: {over}", header, halving(flags.seeds))
        if "fronts" in flags.tables:
            header = ["problem (variables)", *FRONTS]
            report.table(
                f"Hypervolume at {BUDGETS[-1]} trials: {over}", header, fronts(flags.seeds)
            )
    if "time" in flags.tables:
        title = f"Median milliseconds for each of the last 50 of {flags.overhead_trials} trials"
        report.table(title, ["parameters", *SAMPLERS], overhead(flags.overhead_trials))


if __name__ == "__main__":
    main()
