"""How busy workers are when trial times vary tenfold, and what a checkpoint costs.

A trial sleeps, so the workers need no core each. Their busy share is the time inside the objective,
over the workers' time from the start of the first trial to the end of the last.
"""

import contextlib
import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxglobal as jg
from benchmarks import report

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


def busy(folder: Path, workers: int, trials: int, shortest: float) -> Iterator[list[object]]:
    for name, solve in SOLVERS.items():
        solve(sleeper(folder / name, shortest), workers, trials)
        began, ended = np.loadtxt(folder / name, ndmin=2).T
        share = np.sum(ended - began) / workers / (ended.max() - began.min())
        yield [name, len(began), f"{share:.1%}"]


def elastic(folder: Path, shortest: float, phase: int) -> Iterator[list[object]]:
    """A Dask cluster of processes goes from 1 worker to 4, and then two of them are killed.

    A worker's time runs from its first trial to its last, so its import of JAX is left out.
    """
    from distributed import Client, LocalCluster

    def trial(x: np.ndarray) -> float:
        with (folder / "begun").open("a") as file:
            file.write(f"{x.tobytes().hex()}\n")
        return sleeper(folder / f"worker {os.getpid()}", shortest)(x)

    def join() -> None:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        processes.append(stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)))
        stack.callback(processes[-1].kill)

    def steer(now: jg.Result) -> bool:
        busy = sorted(folder.glob("worker *"))
        if now.nfev == phase:
            for _ in range(3):
                join()
        if len(busy) < 4:
            marks[:] = int(now.nfev), 0
        elif now.nfev >= marks[0] + 4 * phase and not marks[1]:
            marks[1] = int(now.nfev)
            for process in processes[:2]:
                process.kill()
        return bool(marks[1]) and now.nfev >= marks[1] + 2 * phase

    marks = [0, 0]  # The trials when all four were at work, and when two were killed.
    processes: list[subprocess.Popen] = []
    cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, contextlib.ExitStack() as stack:
        join()
        result = jg.minimize(
            trial, BOUNDS, jit=False, noise=False, workers=client.get_executor(), callback=steer
        )
    logs = [np.loadtxt(path, ndmin=2) for path in folder.glob("worker *")]
    shares = [np.ptp(each, axis=1).sum() / np.ptp(each) for each in logs]
    begun = (folder / "begun").read_text().split()
    counted = {x.tobytes().hex() for x in result.trials.x[: result.nfev]}
    yield [
        int(result.nfev),
        len(set(begun) - counted),
        len(begun) - len(set(begun)),
        f"{min(shares):.1%} to {max(shares):.1%}",
    ]


def checkpoints(folder: Path, trials: int) -> Iterator[list[str]]:
    for name, xp in ("compiled", jnp), ("host", np):
        options = {"method": jg.GlobalSearch(), "max_trials": trials, "jit": xp is jnp}
        solve = functools.partial(jg.minimize, functools.partial(rastrigin, xp=xp), BOUNDS)
        for repeat in "compiling", "timed":
            times = []
            for path in None, folder / f"{name} {repeat}", folder / f"{name} {repeat}":
                began = time.perf_counter()
                made = int(solve(checkpoint=path, **options).nfev)
                times.append(f"{(time.perf_counter() - began) / made * 1e6:.1f}")
        yield [name, *times]


def main() -> None:
    flags = report.arguments(
        __doc__, workers=4, trials=180, shortest=0.03, elastic=0.2, checkpoint_trials=4000
    )
    with tempfile.TemporaryDirectory() as folder:
        report.table(
            f"{flags.workers} workers, trials of {flags.shortest:g} to {10 * flags.shortest:g} s",
            ["solver", "trials", "busy"],
            busy(Path(folder), flags.workers, flags.trials, flags.shortest),
        )
        report.table(
            f"Dask on 1, 4 and 2 workers, trials of {flags.elastic:g} to {10 * flags.elastic:g} s",
            ["trials", "lost", "made again", "busy, by worker"],
            elastic(Path(folder), flags.elastic, phase=10),
        )
        report.table(
            f"µs a trial, over {flags.checkpoint_trials} trials of GlobalSearch",
            ["loop", "no checkpoint", "writing", "replaying"],
            checkpoints(Path(folder), flags.checkpoint_trials),
        )


if __name__ == "__main__":
    main()
