"""The true gap at the answer for noisy objectives, beside PyBADS and the mean of CMA-ES.

The problems are functions 101 to 103, 107, 110, 116 and 128 of bbob-noisy, three classics with
Gaussian noise of a fixed size, and the epidemic model of the examples. A gap is the value without
noise, less its minimum. COCO's noisy suite does not reveal that, so its noise is added here to the
noiseless functions.
"""

import argparse
import dataclasses
import functools
import logging
import time
from collections.abc import Callable
from typing import Any

import cma
import cocoex
import jax
import numpy as np
from cma import bbobbenchmarks

import jaxglobal as jg
from examples import epidemic

Function = Callable[[np.ndarray], float]
SOLVED = 1e-8  # bbob-noisy has no noise below this gap.


@dataclasses.dataclass(frozen=True)
class Problem:
    bounds: np.ndarray  # [N, 2]
    gap: Function
    draw: Callable[[np.ndarray, np.random.Generator], float]


def gaussian(gap: float, size: float, rng: np.random.Generator, n: int) -> float:
    return gap * np.exp(size * rng.normal())


def uniform(gap: float, size: float, rng: np.random.Generator, n: int) -> float:
    inflated = (1e9 / (gap + 1e-99)) ** (size * (0.49 + 1 / n) * rng.uniform())
    return gap * rng.uniform() ** size * max(1, inflated)


def cauchy(gap: float, size: float, rng: np.random.Generator, n: int) -> float:
    return gap + size * max(0, 1000 + (rng.uniform() < 0.05) * rng.standard_cauchy())


def noiseless(number: int, n: int) -> Function:
    function = cocoex.BareProblem("bbob", number, n, 1)
    best = function.best_value()
    return lambda x: max(function(x) - best, 0)


def ellipsoid() -> Function:
    """f116 has a condition of 1e4, which no function of the noiseless suite has."""
    function = bbobbenchmarks.F10(1)
    function.condition = 1e4
    return lambda x: max(function(x) - function.fopt, 0)


def bbob(gap: Function, n: int, noise: Callable[..., float], size: float) -> Problem:
    def draw(x: np.ndarray, rng: np.random.Generator) -> float:
        exact = gap(x)
        return exact if exact < SOLVED else noise(exact, size, rng, n) + 1.01 * SOLVED

    return Problem(np.array([(-5.0, 5.0)] * n), gap, draw)


def additive(gap: Function, bounds: Any, size: float) -> Problem:
    return Problem(np.array(bounds, float), gap, lambda x, rng: gap(x) + size * rng.normal())


def branin(x: np.ndarray) -> float:
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10 - 5 / (4 * np.pi)


def hartmann(x: np.ndarray) -> float:
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    wells = np.exp(-(widths * (x - 1e-4 * np.array(centres)) ** 2).sum(1))
    return 3.86278 - np.dot([1, 1.2, 3, 3.2], wells)


def outbreak() -> Problem:
    """The true value is a mean over 4000 fixed keys."""
    observed = epidemic.simulate(epidemic.TRUTH, jax.random.key(0))
    keys, bounds = jax.random.split(jax.random.key(9), 4000), list(epidemic.BOUNDS.values())

    def misfit(x: Any, key: Any) -> Any:
        return epidemic.misfit(dict(zip(epidemic.BOUNDS, x, strict=True)), key, observed)

    mean = jax.jit(lambda x: jax.vmap(misfit, (None, 0))(x, keys).mean())
    one = jax.jit(lambda x, seed: misfit(x, jax.random.key(seed)))
    least = jg.minimize(lambda x: float(mean(x)), bounds, jit=False, max_trials=300, noise=False)
    return Problem(
        np.array(bounds),
        lambda x: float(mean(x)) - least.fun,
        lambda x, rng: float(one(x, rng.integers(2**31))),
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "f101": lambda: bbob(noiseless(1, 5), 5, gaussian, 0.01),
    "f102": lambda: bbob(noiseless(1, 5), 5, uniform, 0.01),
    "f103": lambda: bbob(noiseless(1, 5), 5, cauchy, 0.01),
    "f107": lambda: bbob(noiseless(1, 5), 5, gaussian, 1),
    "f110": lambda: bbob(noiseless(8, 3), 3, gaussian, 1),
    "f116": lambda: bbob(ellipsoid(), 3, gaussian, 1),
    "f128": lambda: bbob(noiseless(21, 3), 3, gaussian, 1),
    "bowl": lambda: additive(lambda x: np.sum((x - 0.3) ** 2), [(-1, 1)] * 6, 0.5),
    "branin": lambda: additive(branin, [(-5, 10), (0, 15)], 5),
    "hartmann": lambda: additive(hartmann, [(0, 1)] * 3, 0.27),
    "epidemic": outbreak,
}


def ours(fun: Function, bounds: np.ndarray, trials: int, seed: int) -> np.ndarray:
    """A long run goes in batches, which only saves time: its generations are larger anyway."""
    options = {"max_trials": trials, "batch_size": 32 if trials >= 50_000 else None}
    return jg.minimize(fun, bounds, method=jg.Hybrid(seed=seed), jit=False, **options).x


def bads(fun: Function, bounds: np.ndarray, trials: int, seed: int) -> np.ndarray:
    from pybads import BADS

    low, high = bounds.T
    options = {"max_fun_evals": trials, "uncertainty_handling": True, "random_seed": seed}
    start, margin = np.random.default_rng(seed).uniform(low, high), (high - low) / 20
    logging.disable(logging.WARNING)
    search = BADS(fun, start, low, high, low + margin, high - margin, options=options)
    return np.ravel(search.optimize()["x"])


def cma_mean(fun: Function, bounds: np.ndarray, trials: int, seed: int) -> np.ndarray:
    """It runs to the end of the budget, unless its steps vanish or it diverges."""
    low, span = bounds[:, 0], np.ptp(bounds, axis=1)
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(np.full(len(low), 0.5), 0.25, options)
    while search.countevals + search.popsize <= trials:
        if search.stds.max() < 1e-12 or max(search.sigma, search.sm.D.max()) > 1e20:
            break
        points = search.ask()
        search.tell(points, [fun(low + span * point) for point in points])
    return low + span * search.result.xfavorite


SOLVERS = {"jaxglobal": ours, "PyBADS": bads, "CMA-ES": cma_mean}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, nargs="+", default=[500, 3000])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["jaxglobal", "CMA-ES"])
    parser.add_argument("--seeds", type=int, default=7)
    options = parser.parse_args()
    print("| problem | trials | solver | median gap | CPU ms a trial |\n" + "| --- " * 5 + "|")
    for name in options.problems:
        problem = PROBLEMS[name]()
        for trials in options.trials:
            for solver in options.solvers:
                gaps, times = [], []
                for seed in range(options.seeds):
                    fun = functools.partial(problem.draw, rng=np.random.default_rng(seed))
                    began = time.process_time()
                    x = SOLVERS[solver](fun, problem.bounds, trials, seed)
                    times.append(1000 * (time.process_time() - began) / trials)
                    gaps.append(problem.gap(x))
                figures = f"{np.median(gaps):.2g} | {np.median(times):.2g}"
                print(f"| {name} | {trials} | {solver} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
