"""How busy workers are when trial times vary tenfold, and what a checkpoint costs.

A trial sleeps, so the workers need no core each. Their busy share is the time inside the objective,
over the workers' time from the start of the first trial to the end of the last.
"""

import argparse
import functools
import hashlib
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxglobal as jg

BOUNDS = [(-4.0, 5.0)] * 3


def rastrigin(x: Any, xp: Any = np) -> Any:
    return xp.sum(x**2 + 10 - 10 * xp.cos(2 * np.pi * x))


def sleeper(log: Path, shortest: float) -> Callable[[np.ndarray], float]:
    def trial(x: np.ndarray) -> float:
        began, share = time.time(), hashlib.sha256(x.tobytes()).digest()[0] / 255
        time.sleep(shortest * 10**share)
        with log.open("a") as file:
            file.write(f"{began} {time.time()}\n")
        return rastrigin(x)

    return trial


def on_processes(fun: Any, workers: Any, trials: int) -> None:
    jg.minimize(fun, BOUNDS, jit=False, workers=workers, max_trials=trials)


def on_threads(fun: Any, workers: int, trials: int) -> None:
    with ThreadPoolExecutor(workers) as pool:
        on_processes(fun, pool, trials)


def with_optuna(fun: Any, workers: int, trials: int) -> None:
    import optuna

    def objective(trial: Any) -> float:
        return fun(np.array([trial.suggest_float(str(i), *ends) for i, ends in enumerate(BOUNDS)]))

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(objective, n_trials=trials, n_jobs=workers)


def with_scipy(fun: Any, workers: int, trials: int) -> None:
    size = 15 * len(BOUNDS)  # Its default population.
    options = {"updating": "deferred", "polish": False, "rng": 0}
    with ThreadPoolExecutor(workers) as pool:
        optimize.differential_evolution(
            fun, BOUNDS, maxiter=max(trials // size - 1, 0), workers=pool.map, **options
        )


SOLVERS = {
    "jaxglobal, processes": on_processes,
    "jaxglobal, threads": on_threads,
    "Optuna TPE, threads": with_optuna,
    "SciPy differential evolution, threads": with_scipy,
}


def busy_table(folder: Path, workers: int, trials: int, shortest: float) -> None:
    print(f"{workers} workers, trials of {shortest:g} to {10 * shortest:g} s\n")
    print("| solver | trials | busy |\n| --- | --- | --- |")
    for name, solve in SOLVERS.items():
        solve(sleeper(folder / name, shortest), workers, trials)
        began, ended = np.loadtxt(folder / name, ndmin=2).T
        busy = np.sum(ended - began) / workers / (ended.max() - began.min())
        print(f"| {name} | {len(began)} | {busy:.1%} |", flush=True)


def checkpoint_table(folder: Path, trials: int) -> None:
    print(f"\nMicroseconds a trial, {trials} trials of GlobalSearch, after compilation\n")
    print("| loop | no checkpoint | writing | replaying |\n| --- | --- | --- | --- |")
    for name, xp in ("compiled", jnp), ("host", np):
        options = {"method": jg.GlobalSearch(), "max_trials": trials, "jit": xp is jnp}
        solve = functools.partial(jg.minimize, functools.partial(rastrigin, xp=xp), BOUNDS)
        for repeat in "compiling", "timed":
            times = []
            for path in None, folder / f"{name} {repeat}", folder / f"{name} {repeat}":
                began = time.perf_counter()
                made = int(solve(checkpoint=path, **options).nfev)
                times.append(f"{(time.perf_counter() - began) / made * 1e6:.1f}")
        print(f"| {name} | {' | '.join(times)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--trials", type=int, default=180)
    parser.add_argument("--shortest", type=float, default=0.03, help="seconds")
    parser.add_argument("--checkpoint-trials", type=int, default=4000, help="0 leaves it out")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        busy_table(Path(folder), options.workers, options.trials, options.shortest)
        if options.checkpoint_trials:
            checkpoint_table(Path(folder), options.checkpoint_trials)


if __name__ == "__main__":
    main()
