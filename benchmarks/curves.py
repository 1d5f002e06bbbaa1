"""Several curves: iterations to solve GKLS in one process, and the cost of another rank's trial.

python -m benchmarks.curves [iterations] [insertion]
In full: --classes 4 5 --curves 1 2 4 8 16 32 64 --functions 100 --kinds rotated shifted single
"""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxglobal as jg
from jaxglobal import problems
from jaxglobal.drivers.journal.format import Record
from jaxglobal.drivers.mpi.replica import Replica
from jaxglobal.methods.assemble import assemble
from jaxglobal.methods.base import Share
from jaxglobal.space.parse import parse_bounds

HIT = -10.0  # Below every value of a GKLS function.
TOLERANCE = {4: 10 ** (-6 / 4), 5: 10 ** (-7 / 5)}


def until_hit(x: jax.Array, problem: Any) -> jax.Array:
    """The box rule: a trial solves the problem if every coordinate is near the minimiser's."""
    near = jnp.abs(x - problem.minimizer) <= 2 * TOLERANCE[len(x)]
    return jnp.where(near.all(), HIT, problem(x))


def iterations(options: argparse.Namespace) -> None:
    print(
        f"Means over {options.functions} functions, r = 5.6, density 10, by the box rule; an "
        f"unsolved one counts with {options.cap} trials. 'single' is one curve with a batch of s.\n"
    )
    print("| class | curves | s | iterations | trials | fewer iterations, times | unsolved |")
    print("| --- " * 7 + "|")
    for dimension in options.classes:
        family = [
            problems.gkls_standard(dimension, "hard", n + 1) for n in range(options.functions)
        ]
        first = None
        for kind in options.kinds:
            for count in options.curves:
                curves = 1 if kind == "single" else count
                method = jg.GlobalSearch(5.6, 10, curves, shifted=kind == "shifted")
                given = {"method": method, "batch_size": count, "max_trials": options.cap}
                results = (
                    jg.minimize(until_hit, each.bounds, args=(each,), target=HIT, **given)
                    for each in family
                )
                steps, trials, unsolved = np.array(
                    [(r.nit, r.nfev, r.fun > HIT) for r in results]
                ).T
                first = first or steps.mean()
                print(
                    f"| {dimension}H | {kind} | {count} | {steps.mean():.0f} | {trials.mean():.0f} "
                    f"| {first / steps.mean():.1f} | {unsolved.sum()} |",
                    flush=True,
                )


def insertion(options: argparse.Namespace) -> None:
    ranks, count = options.ranks, options.trials
    with jax.enable_x64():
        engine = assemble(
            parse_bounds([(-1, 1)] * 5),
            jg.GlobalSearch(curves=ranks),
            max_trials=count,
            batch_size=1,
            foreign=True,
            synchronous=False,
            share=Share(0, ranks),
        )
    replica = Replica(engine)
    replica.exchange([], 0)
    rows = np.random.default_rng(0).uniform(-1, 1, (count, 5))
    news = [((1, n), row, Record(row, [np.array([row @ row])])) for n, row in enumerate(rows)]
    began = time.perf_counter()
    for first in range(0, count, ranks):  # What arrives during one trial of this rank's own.
        replica.exchange([(key, row, None) for key, row, _ in news[first : first + ranks]], 0)
        replica.exchange(news[first : first + ranks], 0)
    cost = (time.perf_counter() - began) / count
    print(f"\nAnother rank's trial, announced and then told, in 5-D, among {count} trials:\n")
    print("| ranks | µs per trial received | 90 % busy needs a trial of at least, ms |")
    print("| --- " * 3 + "|")
    print(f"| {ranks} | {1e6 * cost:.0f} | {9e3 * ranks * cost:.1f} |\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["iterations", "insertion"])
    parser.add_argument("--classes", type=int, nargs="+", choices=(4, 5), default=[4])
    parser.add_argument("--curves", type=int, nargs="+", default=[1, 4, 16, 64])
    kinds = "rotated", "shifted", "single"
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=["rotated"])
    parser.add_argument("--functions", type=int, default=5)
    parser.add_argument("--cap", type=int, default=200_000)
    parser.add_argument("--ranks", type=int, default=64)
    parser.add_argument("--trials", type=int, default=10_000)
    options = parser.parse_args()
    for table in options.tables:
        {"iterations": iterations, "insertion": insertion}[table](options)


if __name__ == "__main__":
    main()
