"""The default with one of its special rules turned off, on the suites that the rule is meant for.

A COCO score should be high. The other figures are geometric means of trials, and should be low.
Each figure is made in a new process, since a search is traced once in each.
"""

import concurrent.futures
import dataclasses
import functools
import itertools
import multiprocessing
import os
import statistics
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

import jaxglobal as jg
from benchmarks import coco, nist, report, sines
from jaxglobal import problems
from jaxglobal.methods.hybrid import allocation, minima, plans, policy
from jaxglobal.methods.local import basin_hopping

_init = allocation.init


def _without_deepest(setup: Any) -> Any:
    return dataclasses.replace(_init(setup), deepest=None)


def _no_swap(setup: Any, chain: Any, number: Any) -> tuple[Any, bool]:
    return chain.base.point, False


def _mean(counts: Iterable[Any]) -> str:
    return f"{statistics.geometric_mean(map(int, counts)):,.0f}"


def bbob(dimension: int) -> str:
    return coco.score("jaxglobal", f"{dimension}:{1000 * dimension}", range(31, 39))


def gkls(jac: bool) -> str:
    counts = [
        report.first_hit(problem, budget=9000, bent=True, jac=jac).nfev
        for name in report.CLASSES[:4]
        for problem in report.gkls_class(name)
    ]
    return _mean(counts)


def listed() -> str:
    """The mean number of minima in the result, of the ten that a GKLS function has."""
    tasks = (problem for name in report.CLASSES[:4] for problem in report.gkls_class(name)[:25])
    counts = [jg.minimize(a, a.bounds, max_trials=2000).minima.count for a in tasks]
    return f"{np.mean(counts):.1f}"


def classics(dimensions: tuple[int, ...]) -> str:
    """Five functions with regular ripples, in boxes that are cut at random, with gradients."""
    kinds = problems.griewank, problems.ackley, problems.rastrigin, problems.schwefel, problems.levy
    counts = []
    for kind, dimension, seed in itertools.product(kinds, dimensions, range(20)):
        problem, shares = (
            kind(dimension),
            np.random.default_rng(seed).uniform(0.5, 1, (dimension, 2)),
        )
        centre = np.asarray(problem.minimizer)[:, None]
        bounds, goal = centre + shares * (problem.bounds - centre), problem.minimum + 1e-5
        counts.append(jg.minimize(problem, bounds, target=goal, max_trials=9000).nfev)
    return _mean(counts)


def rotated() -> str:
    tasks = (problems.genopt("rotated-rastrigin", 10, seed) for seed in range(31, 51))
    found = (jg.minimize(a, a.bounds, target=a.minimum + 1e-5, max_trials=10**6) for a in tasks)
    return _mean(each.nfev for each in found)


def fits() -> str:
    counts = [sines.trials(30, seed) for seed in range(60)]
    return _mean(np.minimum(counts, 9000))


def fits_by_differences() -> str:
    """Three waves, each with a frequency and two amplitudes."""

    def waves(p: np.ndarray) -> np.ndarray:
        angles = np.outer(p[3:6], np.linspace(0, 10, 100))
        return p[:3] @ np.sin(angles) + p[6:] @ np.cos(angles)

    bounds, counts = np.repeat([(-2, 2), (1, 12), (-2, 2)], 3, axis=0), []
    for seed in range(150):
        data = waves(np.random.default_rng(seed).uniform(*bounds.T))
        options = {"args": (data,), "target": 1e-6, "max_trials": 18_000, "jit": False}
        counts.append(jg.least_squares(lambda p, y: waves(p) - y, bounds, **options).nfev)
    return _mean(counts)


def unlike_cycles() -> str:
    """The model of NIST's ENSO, whose two free cycles have the same form but other bounds."""
    months, counts = np.arange(1.0, 169), []
    truth = np.array([10.5, 3.1, 0.5, 44.3, -1.6, 0.5, 26.9, 0.2, 1.5])
    box = jg.Box([0, 0, 0, 0, -16, -13, 0, -3, 0], [110, 31, 5, 440, 0, 13, 270, 3, 15])

    def residuals(b: jax.Array, data: jax.Array) -> jax.Array:
        return nist.cycles(b, months) - data

    for seed in range(100):
        noise = np.random.default_rng(seed).normal(0, 0.5, len(months))
        data, method = nist.cycles(truth, months) + noise, jg.Hybrid(seed=seed)
        result = jg.least_squares(residuals, box, args=(data,), method=method, target=noise @ noise)
        counts.append(result.nfev)
    return _mean(counts)


SUITES: dict[str, Callable[[], str]] = {
    "COCO-3": functools.partial(bbob, 3),
    "COCO-10": functools.partial(bbob, 10),
    "COCO-20": functools.partial(bbob, 20),
    "GKLS": functools.partial(gkls, False),
    "GKLS-gradients": functools.partial(gkls, True),
    "GKLS-minima": listed,
    "ripples-3": functools.partial(classics, (2, 3)),
    "ripples-10": functools.partial(classics, (5, 10)),
    "rotated-Rastrigin": rotated,
    "sines": fits,
    "waves": fits_by_differences,
    "cycles": unlike_cycles,
}
# What to set to turn each rule off, and its suites.
RULES: dict[str, tuple[tuple[Any, str, Any], str]] = {
    "compressed-values": ((policy, "KNEE", 1e9), "COCO-3 GKLS"),
    "known-bowls": ((policy, "BOWL_TOLERANCE", 0.0), "GKLS-gradients"),
    "learnt-bowls": ((minima, "learn", lambda known, *_: known), "GKLS-gradients"),
    "smooth-or-rough": ((allocation, "init", _without_deepest), "COCO-10 COCO-20"),
    "narrowing-windows": ((policy, "WINDOWS", 1), "COCO-10"),
    "guided-hops": ((policy, "NEIGHBOURS", 0.0), "ripples-3 ripples-10"),
    "mixed-hops": ((policy, "HOPS_A_MIXED_HOP", 1), "rotated-Rastrigin"),
    "restarted-hops": ((basin_hopping, "_PATIENCE", 10**6), "rotated-Rastrigin"),
    "axes-through-minima": ((plans, "follows_the_hops", lambda _: False), "waves"),
    "swaps": ((basin_hopping, "swap_hop", _no_swap), "cycles"),
    "polished-minima": ((policy, "POLISHING", 0.0), "GKLS-minima"),
    "redraws": ((policy, "REDRAWS", 0.0), "sines"),
}


def measure(rule: str | None, suite: str) -> str:
    os.environ["JAXGLOBAL_CACHE"] = "0"
    jax.config.update("jax_enable_x64", True)
    if rule is not None:
        setattr(*RULES[rule][0])
    return SUITES[suite]()


def main() -> None:
    flags = report.arguments(__doc__, rules=list(RULES), processes=2)
    cases = [(rule, suite) for rule in flags.rules for suite in RULES[rule][1].split()]
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(
        flags.processes, spawn, max_tasks_per_child=1
    ) as pool:
        start = functools.cache(functools.partial(pool.submit, measure))
        pairs = [(rule, suite, start(None, suite), start(rule, suite)) for rule, suite in cases]
        rows = ([rule, suite, on.result(), off.result()] for rule, suite, on, off in pairs)
        report.table("One rule turned off", ["rule", "suite", "with", "without"], rows)


if __name__ == "__main__":
    main()
