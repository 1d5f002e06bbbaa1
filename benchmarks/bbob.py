"""BBOB functions 1 to 24 through the host loop: problems solved to 1e-4 in 1000 N trials."""

import itertools
from collections.abc import Iterator

import cocoex

import jaxglobal as jg
from benchmarks import peers, report


def solves(solver: str, function: int, dimension: int, instance: int, limit: float) -> bool:
    problem = cocoex.BareProblem("bbob", function, dimension, instance)
    bounds, budget, goal = [(-5, 5)] * dimension, 1000 * dimension, problem.best_value() + 1e-4
    if solver == "jaxglobal":
        return jg.minimize(problem, bounds, max_trials=budget, target=goal, jit=False).fun <= goal
    peer = peers.PEERS[solver]
    return peers.run(peer, problem, bounds, budget, lambda x, z: z <= goal, instance, limit).solved


def main() -> None:
    flags = report.arguments(
        __doc__,
        dimensions=[2, 3, 5],
        instances=5,
        solvers=["jaxglobal", *(name for name in peers.PEERS if name != "iopt")],
        peer_seconds=10.0,
    )
    cases = list(itertools.product(range(1, 25), range(1, flags.instances + 1)))

    def rows() -> Iterator[list[object]]:
        for solver in flags.solvers:
            counts = [
                sum(solves(solver, f, dimension, i, flags.peer_seconds) for f, i in cases)
                for dimension in flags.dimensions
            ]
            yield [solver, *counts, f"{sum(counts) / len(cases) / len(counts):.0%}"]

    header = ["", *(f"N = {dimension}" for dimension in flags.dimensions), "all"]
    report.table(f"Solved, of {len(cases)}", header, rows())


if __name__ == "__main__":
    main()
