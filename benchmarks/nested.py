"""The nested scheme beside the flat search, on the split-cost family and on large GKLS problems.

As in the papers, a problem is solved by a trial within 0.01 ‖b − a‖ of its minimiser, and the run
stops there. Trials, costly calls and seconds are means over all problems, solved or not, and leave
compilation out. A grid comes that close only when it is fine, which takes millions of trials.
"""

import argparse
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxglobal as jg
from jaxglobal import problems

FOUND = -1e6


def marked(value: jax.Array, x: jax.Array, problem: Any) -> jax.Array:
    """`value`, or one that meets the target if `x` solves the problem."""
    radius = 0.01 * jnp.linalg.norm(problem.bounds[:, 1] - problem.bounds[:, 0])
    return jnp.where(jnp.linalg.norm(x - problem.minimizer) <= radius, FOUND, value)


def whole(x: jax.Array, problem: Any) -> jax.Array:
    return marked(problem(x), x, problem)


def cheap(x: jax.Array, value: jax.Array, problem: Any) -> jax.Array:
    return marked(problem.cheap(x, value), x, problem)


@jax.jit
def costly(u: jax.Array, problem: Any) -> jax.Array:
    return problem.costly(u)


@dataclasses.dataclass(eq=False)
class Counted:
    calls: int = 0

    def __call__(self, u: np.ndarray, problem: Any) -> jax.Array:
        self.calls += 1
        return costly(u, problem)


def measure(instances: list[Any], method: Any, max_trials: int) -> str:
    counter = getattr(method, "costly", None)

    def solve(problem: Any) -> tuple[float, ...]:
        before, began = counter.calls if counter else 0, time.perf_counter()
        result = jg.minimize(
            cheap if counter else whole,
            problem.bounds,
            args=(problem,),
            constraints=CONSTRAINTS[: len(problem.constraints)],
            method=method,
            max_trials=max_trials,
            target=FOUND,
        )
        trials = int(result.nfev)
        seconds = time.perf_counter() - began
        # A flat search needs the costly part wherever it needs the objective.
        calls = counter.calls - before if counter else int(result.trials.feasible.sum())
        return result.status == jg.Status.TARGET, trials, calls, seconds

    solve(instances[0])
    solved, trials, calls, seconds = np.mean([solve(each) for each in instances], axis=0)
    count = len(instances)
    shown = f"{calls:,.0f}" if instances[0].constraints else "-"
    return f"{round(solved * count)}/{count} | {trials:,.0f} | {shown} | {seconds:.2f}"


CONSTRAINTS: tuple[Callable[..., Any], ...] = tuple(
    lambda x, problem, number=number: problem.constraints[number](x) for number in range(2)
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=5)
    parser.add_argument("--trials", type=int, default=100_000)
    parser.add_argument("--classes", nargs="*", choices=["simple", "hard"], default=["simple"])
    parser.add_argument("--gkls", type=int, nargs="*", default=[], metavar="N", help="e.g. 6 8 10")
    parser.add_argument(
        "--papers", action="store_true", help="add the papers' methods: GlobalSearch, and a grid"
    )
    options = parser.parse_args()
    numbers, search, counter = (
        range(1, options.instances + 1),
        jg.GlobalSearch(density=10),
        Counted(),
    )

    def table(name: str, instances: list[Any], methods: dict[str, Any]) -> None:
        for label, method in methods.items():
            print(
                f"| {name} | {label} | {measure(instances, method, options.trials)} |", flush=True
            )

    print("| problems | method | solved | trials | costly calls | seconds |")
    print("| --- | --- | --- | --- | --- | --- |")
    for difficulty in options.classes:
        methods = {"flat": jg.Hybrid(), "nested": jg.Nested([2, 3], costly=counter)}
        if options.papers:
            methods["flat GlobalSearch"] = search
            methods["nested GlobalSearch"] = jg.Nested([2, 3], methods=search, costly=counter)
            methods["GlobalSearch over a grid"] = jg.Nested(
                [2, 3], methods=[search, "grid"], costly=counter
            )
        instances = [problems.split_cost(difficulty, number) for number in numbers]
        table(f"split cost, {difficulty}", instances, methods)
    for dimension in options.gkls:
        halves = [dimension // 2, dimension - dimension // 2]
        methods = {"flat": jg.Hybrid(), "nested": jg.Nested(halves)}
        if options.papers:
            methods["flat GlobalSearch"] = search
            methods["nested GlobalSearch"] = jg.Nested(halves, methods=search)
        table(
            f"GKLS, N = {dimension}",
            [problems.gkls(dimension, number) for number in numbers],
            methods,
        )


if __name__ == "__main__":
    main()
