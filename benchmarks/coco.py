"""BBOB functions 1 to 24 by COCO's score: the share of 51 targets, from 100 to 1e-8, reached.

A case is N:trials. Every solver gets the whole budget, with no time limit.
"""

import itertools

import cocoex
import numpy as np

import jaxglobal as jg
from benchmarks import peers, report

TARGETS = np.logspace(2, -8, 51)
OURS = {
    "jaxglobal": jg.Hybrid(),
    "no-descents": jg.Hybrid(local=None),
    "no-evolution": jg.Hybrid(evolution=False),
    "no-separable": jg.Hybrid(separable=False),
    "no-hops": jg.Hybrid(hops=False),
}


def error(solver: str, function: int, dimension: int, instance: int, budget: int) -> float:
    problem = cocoex.BareProblem("bbob", function, dimension, instance)
    bounds, least = [(-5, 5)] * dimension, problem.best_value()
    goal, values = least + TARGETS[-1], [np.inf]
    if solver in OURS:
        options = {"method": OURS[solver], "max_trials": budget, "target": goal}
        return jg.minimize(problem, bounds, jit=False, **options).fun - least

    def hit(x: np.ndarray, value: float) -> bool:
        values.append(value)
        return value <= goal

    peers.run(peers.PEERS[solver], problem, bounds, budget, hit, instance)
    return np.nanmin(values) - least


def score(solver: str, case: str, instances: range) -> str:
    dimension, budget = map(int, case.split(":"))
    problems = itertools.product(range(1, 25), instances)
    errors = np.array([error(solver, f, dimension, i, budget) for f, i in problems])
    return f"{np.mean(errors[:, None] <= TARGETS):.3f}"


def main() -> None:
    flags = report.arguments(
        __doc__,
        cases=["2:40", "2:100", "5:100", "5:250", "10:10000", "20:20000"],
        instances=3,
        first_instance=1,
        solvers=["jaxglobal", "cma-ipop", "nlopt-mlsl"],
    )
    instances = range(flags.first_instance, flags.first_instance + flags.instances)
    rows = (
        [solver, *(score(solver, case, instances) for case in flags.cases)]
        for solver in flags.solvers
    )
    report.table(f"COCO's score, {flags.instances} instances", ["N:trials", *flags.cases], rows)


if __name__ == "__main__":
    main()
