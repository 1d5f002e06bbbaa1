"""Real problems with `jit=False`, beside two evolutionary solvers: ARRDE and BiteOpt.

The suites are ESA's trajectories (GTOP), and the problems of CEC 2011 that have 6 to 40 variables
and take under 30 µs. A cell is the median over the seeds. Medians within 0.1 % count as a tie.
The last table has each solver's own time, apart from the function's.
"""

import unittest.mock
from collections.abc import Callable, Iterator
from typing import NamedTuple

import minionpy
import numpy as np
import scipy.optimize
from fcmaes import astro, bitecpp

import jaxglobal as jg
from benchmarks import report
from jaxglobal.methods.hybrid import policy

TIE = 1e-3


class RealProblem(NamedTuple):
    fun: Callable[[np.ndarray], float]
    bounds: np.ndarray  # [N, 2]


def trajectory(kind: Callable, *options: int) -> RealProblem:
    source = kind(*options)
    return RealProblem(source.fun, np.column_stack([source.bounds.lb, source.bounds.ub]))


def cec2011(number: int) -> RealProblem:
    source = minionpy.CEC2011Functions(number)
    return RealProblem(lambda x: source([x.tolist()])[0], np.array(source.bounds))


SUITES = {
    "gtop": {
        "Cassini1": trajectory(astro.Cassini1),
        "Gtoc1": trajectory(astro.Gtoc1),
        "Sagas": trajectory(astro.Sagas),
        "Messenger": trajectory(astro.Messenger),
        "Tandem": trajectory(astro.Tandem, 5),
        "Cassini2": trajectory(astro.Cassini2),
        "Rosetta": trajectory(astro.Rosetta),
    },
    "cec2011": {
        "FM sound": cec2011(1),
        "Lennard-Jones": cec2011(2),
        "radar code": cec2011(7),
        "dispatch, 6 units": cec2011(13),
        "dispatch, 13 units": cec2011(14),
        "dispatch, 15 units": cec2011(15),
        "dispatch, 40 units": cec2011(16),
    },
}


def ours(problem: RealProblem, trials: int, seed: int) -> float:
    method = jg.Hybrid(seed=seed)
    return jg.minimize(*problem, method=method, max_trials=trials, jit=False).fun


def without_recombination(problem: RealProblem, trials: int, seed: int) -> float:
    with unittest.mock.patch.object(policy, "RECOMBINATION_BUDGET", np.inf):
        return ours(problem, trials, seed)


def arrde(problem: RealProblem, trials: int, seed: int) -> float:
    def generation(points: list[list[float]]) -> list[float]:
        return [problem.fun(point) for point in np.array(points)]

    bounds = list(map(tuple, problem.bounds))
    return minionpy.Minimizer(generation, bounds, maxevals=trials, seed=seed).optimize().fun


def biteopt(problem: RealProblem, trials: int, seed: int) -> float:
    box, generator = scipy.optimize.Bounds(*problem.bounds.T), np.random.default_rng(seed)
    return bitecpp.minimize(problem.fun, box, max_evaluations=trials, rg=generator).fun


SOLVERS = {
    "jaxglobal": ours,
    "ARRDE": arrde,
    "BiteOpt": biteopt,
    "no-recombination": without_recombination,
}


def outcome(own: np.ndarray, other: np.ndarray) -> str:
    gap = (other - own) / np.maximum(abs(other), 1)
    return f"{(gap > TIE).sum()} won, {(gap < -TIE).sum()} lost"


def microseconds(solver: str, dimension: int, trials: int) -> float:
    """Of its own for each trial, on a bowl with ripples."""

    def ripples(x: np.ndarray) -> float:
        return float((x - 1) @ (x - 1) - 3 * np.cos(6 * x).sum())

    problem = RealProblem(ripples, np.tile([-5.0, 5.0], (dimension, 1)))
    whole = report.seconds(lambda: SOLVERS[solver](problem, trials, 1))
    alone = report.seconds(lambda: [ripples(x) for x in np.ones((trials, dimension))])
    return 1e6 * (whole - alone) / trials


def main() -> None:
    flags = report.arguments(
        __doc__,
        suites=list(SUITES),
        solvers=list(SOLVERS)[:3],
        trials=50_000,
        seeds=9,
        first_seed=1,
        dimensions=[3, 10, 20],
    )

    def median(solver: str, problem: RealProblem) -> float:
        seeds = range(flags.first_seed, flags.first_seed + flags.seeds)
        return float(np.median([SOLVERS[solver](problem, flags.trials, each) for each in seeds]))

    def rows(problems: dict[str, RealProblem]) -> Iterator[list[object]]:
        found = []
        for name, problem in problems.items():
            found.append([median(solver, problem) for solver in flags.solvers])
            yield [name, len(problem.bounds), *(f"{each:.6g}" for each in found[-1])]
        own, *others = np.array(found).T
        yield [flags.solvers[0], "", "", *(outcome(own, each) for each in others)]

    for suite in flags.suites:
        title = f"{suite}: {flags.trials:,} trials, {flags.seeds} seeds"
        report.table(title, ["", "N", *flags.solvers], rows(SUITES[suite]))
    times = (
        [n, *(f"{microseconds(solver, n, flags.trials):.1f}" for solver in flags.solvers)]
        for n in flags.dimensions
    )
    report.table("Own microseconds a trial", ["N", *flags.solvers], times)


if __name__ == "__main__":
    main()
