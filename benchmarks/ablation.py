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
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxglobal as jg
from benchmarks import coco, morse, report, sines
from jaxglobal import problems
from jaxglobal.methods.hybrid import allocation, minima, plans, policy
from jaxglobal.methods.local import basin_hopping

_observe, _init = allocation.observe, allocation.init


def _without_deepest(setup: Any) -> Any:
    return dataclasses.replace(_init(setup), deepest=None)


def bbob(dimension: int) -> str:
    return coco.score("jaxglobal", f"{dimension}:{1000 * dimension}", range(31, 39))


def gkls(jac: bool) -> str:
    counts = [
        report.first_hit(problem, budget=9000, bent=True, jac=jac).nfev
        for name in report.CLASSES[:4]
        for problem in report.gkls_class(name)
    ]
    return f"{statistics.geometric_mean(map(int, counts)):,.0f}"


def classics(dimensions: tuple[int, ...]) -> str:
    """Five functions with regular ripples, in boxes that are cut at random, with gradients."""
    kinds = problems.griewank, problems.ackley, problems.rastrigin, problems.schwefel, problems.levy
    counts = []
    for kind, dimension, seed in itertools.product(kinds, dimensions, range(20)):
        problem, shares = kind(dimension), np.random.default_rng(seed).uniform(0.5, 1, (dimension, 2))
        centre = np.asarray(problem.minimizer)[:, None]
        bounds, goal = centre + shares * (problem.bounds - centre), problem.minimum + 1e-5
        counts.append(jg.minimize(problem, bounds, target=goal, max_trials=9000).nfev)
    return f"{statistics.geometric_mean(map(int, counts)):,.0f}"


def rotated() -> str:
    tasks = (problems.genopt("rotated-rastrigin", 10, seed) for seed in range(31, 51))
    found = (jg.minimize(a, a.bounds, target=a.minimum + 1e-5, max_trials=10**6) for a in tasks)
    return f"{statistics.geometric_mean(int(each.nfev) for each in found):,.0f}"


def clusters() -> str:
    jax.config.update("jax_enable_x64", False)
    seeds = [jg.Hybrid(seed=seed) for seed in range(20)]
    counts = [morse.trials(case, each, 10**5) for case in ("13:6", "13:10") for each in seeds]
    return f"{statistics.geometric_mean(np.minimum(counts, 10**5)):,.0f}"


def fits(jac: bool) -> str:
    counts = [sines.trials(30 if jac else 10, seed, jac=jac) for seed in range(60)]
    return f"{statistics.geometric_mean(np.minimum(counts, 9000)):,.0f}"


SUITES: dict[str, Callable[[], str]] = {
    "COCO-3": functools.partial(bbob, 3),
    "COCO-10": functools.partial(bbob, 10),
    "COCO-20": functools.partial(bbob, 20),
    "GKLS": functools.partial(gkls, False),
    "GKLS-gradients": functools.partial(gkls, True),
    "ripples-3": functools.partial(classics, (2, 3)),
    "ripples-10": functools.partial(classics, (5, 10)),
    "rotated-Rastrigin": rotated,
    "Morse": clusters,
    "sines": functools.partial(fits, False),
    "sines-gradients": functools.partial(fits, True),
}
# What to set to turn each rule off, and its suites.
RULES: dict[str, tuple[tuple[Any, str, Any], str]] = {
    "knee": ((policy, "KNEE", 1e9), "COCO-3 GKLS GKLS-gradients"),
    "bowls": ((policy, "BOWL_TOLERANCE", 0.0), "GKLS GKLS-gradients"),
    "degrees": ((minima, "learn", lambda known, *_: known), "GKLS GKLS-gradients"),
    "aim": ((policy, "AIM", 0.0), "GKLS GKLS-gradients"),
    "smooth": ((allocation, "init", _without_deepest), "COCO-10 COCO-20"),
    "escapes": ((allocation, "observe", lambda a, b, c, d: _observe(a, b, c, c)), "COCO-3 GKLS GKLS-gradients"),
    "level": ((policy, "LEVEL", 0.0), "COCO-3 COCO-10 GKLS"),
    "guided": ((policy, "NEIGHBOURS", 0.0), "COCO-3 COCO-10 GKLS Morse"),
    "mixed": ((policy, "HOPS_A_MIXED_HOP", 1), "COCO-10 COCO-20 Morse"),
    "wins": ((policy, "MOST_WINS", 1), "COCO-3 COCO-10 COCO-20"),
    "windows": ((policy, "WINDOWS", 1), "COCO-3 COCO-10"),
    "restarts": ((basin_hopping, "_PATIENCE", 10**6), "COCO-10 Morse"),
    "redraws": ((policy, "REDRAWS", 0.0), "sines-gradients"),
    "follows": ((plans, "follows_the_hops", lambda _: False), "sines"),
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
    with concurrent.futures.ProcessPoolExecutor(flags.processes, spawn, max_tasks_per_child=1) as pool:
        start = functools.cache(functools.partial(pool.submit, measure))
        pairs = [(rule, suite, start(None, suite), start(rule, suite)) for rule, suite in cases]
        rows = ([rule, suite, on.result(), off.result()] for rule, suite, on, off in pairs)
        report.table("One rule turned off", ["rule", "suite", "with", "without"], rows)


if __name__ == "__main__":
    main()
