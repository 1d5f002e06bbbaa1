"""Rounds to the minimum in wide batches, beside CMA-ES and restarted L-BFGS descents.

Each peer has the same batch. A run that has not arrived after `--rounds` counts as one more than
that, which flatters whoever fails.
"""

import functools
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax

import jaxglobal as jg
from benchmarks import jax_peers, report
from benchmarks.tasks import EQUALITY_TOL, TASKS, Task


@functools.partial(jax.jit, static_argnames=("batch", "most"))
def our_rounds(task: Task, key: jax.Array, batch: int, most: int) -> jax.Array:
    result = jg.minimize(
        task.fun,
        task.bounds,
        constraints=task.constraints,
        equalities=task.equalities,
        equality_tol=EQUALITY_TOL,
        method=jg.Hybrid(seed=jax.random.key_data(key)[-1]),
        target=task.goal,
        batch_size=batch,
        max_trials=batch * most,
    )
    return jax.numpy.where(result.status == jg.Status.TARGET, result.nit, most + 1)


SOLVERS = {
    "jaxglobal": our_rounds,
    "CMA-ES": jax_peers.cma_rounds,
    "L-BFGS": jax_peers.lbfgs_rounds,
}


def median(solver: Callable[..., Any], name: str, flags: Any) -> float:
    counts: list[int] = []
    for seed in range(flags.first_seed, flags.first_seed + flags.seeds):
        task, key = TASKS[name](seed), jax.random.key(seed)
        counts.append(int(solver(task, key, flags.batch, flags.rounds)))
        if 2 * counts.count(flags.rounds + 1) > flags.seeds:
            return flags.rounds + 1
    return statistics.median(counts)


def rows(flags: Any) -> Iterator[list[str]]:
    ratios = []
    for name in flags.tasks:
        counts = [median(SOLVERS[solver], name, flags) for solver in flags.solvers]
        cells = [f"{each:g}" if each <= flags.rounds else f"over {flags.rounds}" for each in counts]
        ratios.append(counts[0] / min(counts[1:] or counts))
        yield [name, *cells, f"{ratios[-1]:.2f}"]
    yield ["geometric mean", *[""] * len(flags.solvers), f"{statistics.geometric_mean(ratios):.2f}"]


def main() -> None:
    flags = report.arguments(
        __doc__, tasks=[*TASKS], solvers=[*SOLVERS], batch=1024, rounds=500, seeds=5, first_seed=50
    )
    title = f"Rounds of {flags.batch:,} trials, the median of {flags.seeds} seeds"
    report.table(title, ["", *flags.solvers, "over the better peer"], rows(flags))


if __name__ == "__main__":
    main()
