"""Hypervolume of `jg.pareto` beside pymoo's NSGA-II and iOpt.

Every solver is scored on the non-dominated set of all its feasible trials. Each objective is
scaled to [0, 1] over the true front, and the reference point is 1.1 in each.
"""

import contextlib
import dataclasses
import sys
import time
import unittest.mock
from collections.abc import Callable
from typing import Any

import iOpt.problem
import iOpt.solution
import iOpt.solver
import iOpt.solver_parametrs
import iOpt.trial
import jax.numpy as jnp
import numpy as np
import pymoo.core.problem
import pymoo.optimize
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.hv import HV

import jaxglobal as jg
from benchmarks import report


@dataclasses.dataclass(frozen=True)
class Case:
    """`fun(x, xp)` and `constraints(x, xp)` take NumPy or jax.numpy as `xp`."""

    fun: Callable[..., Any]
    bounds: list[tuple[float, float]]
    ideal: tuple[float, ...]
    nadir: tuple[float, ...]
    constraints: tuple[Callable[..., Any], ...] = ()


def zdt1(x: Any, xp: Any) -> Any:
    g = 1 + 9 * x[1:].mean()
    return x[0], g * (1 - xp.sqrt(x[0] / g))


def fonseca(x: Any, xp: Any) -> Any:
    return tuple(1 - xp.exp(-xp.sum((x - side / 3**0.5) ** 2)) for side in (1, -1))


def kursawe(x: Any, xp: Any) -> Any:
    first = xp.sum(-10 * xp.exp(-0.2 * xp.hypot(x[:-1], x[1:])))
    return first, xp.sum(xp.abs(x) ** 0.8 + 5 * xp.sin(x**3))


def dtlz2(x: Any, xp: Any) -> Any:
    radius, (a, b) = 1 + xp.sum((x[2:] - 0.5) ** 2), x[:2] * np.pi / 2
    return radius * xp.cos(a) * xp.cos(b), radius * xp.cos(a) * xp.sin(b), radius * xp.sin(a)


TANAKA = (
    lambda x, xp: 1 + 0.1 * xp.cos(16 * xp.arctan2(x[0], x[1])) - xp.sum(x**2),
    lambda x, xp: xp.sum((x - 0.5) ** 2) - 0.5,
)
CASES = {
    "ZDT1 (5, convex)": Case(zdt1, [(0, 1)] * 5, (0, 0), (1, 1)),
    "Fonseca-Fleming (3, non-convex)": Case(fonseca, [(-4, 4)] * 3, (0, 0), (0.9817, 0.9817)),
    "Kursawe (3, disconnected)": Case(kursawe, [(-5, 5)] * 3, (-20, -11.63), (-14.44, 0)),
    "Tanaka (2, constrained)": Case(
        lambda x, xp: (x[0], x[1]), [(0, np.pi)] * 2, (0.0417,) * 2, (1.0384,) * 2, TANAKA
    ),
    "DTLZ2 (5, three objectives)": Case(dtlz2, [(0, 1)] * 5, (0, 0, 0), (1, 1, 1)),
}


def ours(case: Case, budget: int, seed: int) -> np.ndarray:
    return jg.pareto(
        case.fun,
        case.bounds,
        args=(jnp,),
        constraints=case.constraints,
        max_trials=budget,
        seed=seed,
    ).trials.x


def nsga2(case: Case, budget: int, seed: int, population: int) -> np.ndarray:
    tried = []

    class Problem(pymoo.core.problem.ElementwiseProblem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
            tried.append(x.copy())
            out["F"] = list(case.fun(x, np))
            if case.constraints:
                out["G"] = [g(x, np) for g in case.constraints]

    lower, upper = np.array(case.bounds, float).T
    problem = Problem(
        n_var=len(lower),
        n_obj=len(case.ideal),
        n_ieq_constr=len(case.constraints),
        xl=lower,
        xu=upper,
    )
    pymoo.optimize.minimize(problem, NSGA2(population), ("n_eval", budget), seed=seed)
    return np.array(tried[:budget])


class _Stop(BaseException):
    """Passes through iOpt, which catches `Exception` around the objective."""


def iopt(case: Case, budget: int, seconds: float) -> np.ndarray:
    tried: list[np.ndarray] = []
    deadline = time.process_time() + seconds

    class Problem(iOpt.problem.Problem):
        def calculate(self, point: Any, value: Any) -> Any:
            x = np.array(point.float_variables, float)
            if not tried or not np.array_equal(x, tried[-1]):
                if len(tried) == budget or time.process_time() > deadline:
                    raise _Stop
                tried.append(x)
            if value.type == iOpt.trial.FunctionType.CONSTRAINT:
                value.value = case.constraints[value.functionID](x, np)
            else:
                value.value = case.fun(x, np)[value.functionID]
            return value

    problem = Problem()
    problem.dimension = problem.number_of_float_variables = len(case.bounds)
    problem.number_of_objectives = len(case.ideal)
    problem.number_of_constraints = len(case.constraints)
    problem.float_variable_names = [f"x{i}" for i in range(len(case.bounds))]
    lower, upper = np.array(case.bounds, float).T
    problem.lower_bound_of_float_variables, problem.upper_bound_of_float_variables = lower, upper
    parameters = iOpt.solver_parametrs.SolverParameters(
        eps=1e-12, iters_limit=budget, is_scaling=True
    )
    # iOpt 0.5 uses this alias, which NumPy 2 removed. It prints its own errors and then returns.
    alias = unittest.mock.patch.object(np, "infty", np.inf, create=True)
    # It keeps its front in a default argument, which would carry over from the last problem.
    iOpt.solution.Solution.__init__.__defaults__[0][:] = [iOpt.trial.Trial([], [])]
    with alias, contextlib.suppress(_Stop), contextlib.redirect_stdout(sys.stderr):
        iOpt.solver.Solver(problem, parameters).solve()
    return np.array(tried)


def hypervolume(case: Case, points: np.ndarray) -> float:
    """Scored afresh in float64, so that no solver's own values are trusted."""
    feasible = [x for x in points.astype(float) if all(g(x, np) <= 0 for g in case.constraints)]
    if not feasible:
        return 0.0
    values = np.array([case.fun(x, np) for x in feasible])
    scaled = (values - case.ideal) / np.subtract(case.nadir, case.ideal)
    return float(HV(ref_point=np.full(len(case.ideal), 1.1))(scaled))


def row(case: Case, budget: int, seeds: int, seconds: float) -> list[str]:
    def median(solve: Callable[..., np.ndarray], *more: int) -> str:
        found = [hypervolume(case, solve(case, budget, seed, *more)) for seed in range(seeds)]
        return f"{np.median(found):.4f}"

    tried = iopt(case, budget, seconds)
    short = f" ({len(tried)} trials)" if len(tried) < budget else ""
    peers = median(nsga2, 100), median(nsga2, 40), f"{hypervolume(case, tried):.4f}{short}"
    return [median(ours), *peers]


def main() -> None:
    flags = report.arguments(__doc__, trials=[1000, 5000], seeds=5, iopt_seconds=30.0, bits=32)
    rows = (
        [name, budget, *row(case, budget, flags.seeds, flags.iopt_seconds)]
        for budget in flags.trials
        for name, case in CASES.items()
    )
    header = ["problem (variables)", "trials", "jaxglobal", "NSGA-II, 100", "NSGA-II, 40", "iOpt"]
    report.table(f"Hypervolume, the median of {flags.seeds} seeds", header, rows)


if __name__ == "__main__":
    main()
