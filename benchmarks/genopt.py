"""GENOPT-style classes: instances solved to 1e-5 by the default method."""

import numpy as np

import jaxglobal as jg
from benchmarks import report
from jaxglobal import problems

FAMILIES = ["gkls-nd", "gkls-cd", "gkls-td", "rosenbrock", "zakharov", "rastrigin"]


def cell(family: str, dimension: int, count: int, budget: int) -> str:
    trials = []
    for seed in range(1, count + 1):
        problem = problems.genopt(family, dimension, seed)
        goal = problem.minimum + 1e-5
        result = jg.minimize(problem, problem.bounds, max_trials=budget, target=goal)
        if result.status == jg.Status.TARGET:
            trials.append(int(result.nfev))
    return f"{len(trials)} of {count}" + (f", {np.mean(trials):,.0f} trials" if trials else "")


def main() -> None:
    flags = report.arguments(
        __doc__, families=FAMILIES, dimensions=[10, 30], instances=100, trials=10**6
    )
    rows = (
        [family, *(cell(family, n, flags.instances, flags.trials) for n in flags.dimensions)]
        for family in flags.families
    )
    header = ["", *(f"N = {dimension}" for dimension in flags.dimensions)]
    report.table(f"Solved in {flags.trials:,} trials, and their mean trials", header, rows)


if __name__ == "__main__":
    main()
