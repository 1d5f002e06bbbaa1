"""Coverings: boxes a second, the gradient minorant's saving, and two ranks against one.

python -m benchmarks.covering [speed] [minorant] [ranks] [--boxes 1e5 1e6] [--ranks 2]
"""

import argparse
import heapq
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jaxglobal as jg

LOW, HIGH = -3.0, 3.0


def ripples(x: jax.Array) -> jax.Array:
    """Each axis adds at most 4.5 to L and 9.5 to M."""
    return jnp.sum(jnp.sin(3 * x) + x * x / 4)


def plain_ripples(x: list[float]) -> float:
    return sum(math.sin(3 * v) + v * v / 4 for v in x)


def heap_covering(dimension: int, lipschitz: float, tol: float, most: int) -> int:
    """The paper's sequential algorithm in plain Python; returns the number of boxes tried."""
    centre, halves = [(LOW + HIGH) / 2] * dimension, [(HIGH - LOW) / 2] * dimension
    record, tried = plain_ripples(centre), 1
    heap = [(record - lipschitz * max(halves), centre, halves)]
    while heap and heap[0][0] < record - tol and tried < most:
        _, centre, halves = heapq.heappop(heap)
        axis, halves = halves.index(max(halves)), halves.copy()
        halves[axis] /= 2
        drop = lipschitz * max(halves)
        for step in -halves[axis], halves[axis]:
            child = centre.copy()
            child[axis] += step
            value = plain_ripples(child)
            record, tried = min(record, value), tried + 1
            if value - drop < record - tol:
                heapq.heappush(heap, (value - drop, child, halves))
    return tried


def timed(run: Callable[[], Any], repeats: int = 2) -> tuple[float, Any]:
    """The shortest of a few runs, which leaves out compilation."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        outcome = jax.block_until_ready(run())
        times.append(time.perf_counter() - began)
    return min(times), outcome


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}", flush=True)


def row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def speed(options: argparse.Namespace) -> None:
    table("4-D, best first, no descents", "boxes", "version", "µs a box", "times the heap's rate")
    method, bounds = jg.Covering(18, 1e-3, descents=False), [(LOW, HIGH)] * 4
    for boxes in map(int, options.boxes):
        seconds, tried = timed(lambda n=boxes: heap_covering(4, 18, 1e-3, n), repeats=1)
        plain = seconds / tried
        row(f"{boxes:,}", "Python heap", f"{1e6 * plain:.2f}", 1)
        for size in options.batch_sizes:
            seconds, result = timed(
                lambda n=boxes, p=size: jg.minimize(
                    ripples, bounds, method=method, max_trials=n, batch_size=p
                ),
                repeats=3,
            )
            each = seconds / int(result.nfev)
            row(f"{boxes:,}", f"batch {size}", f"{1e6 * each:.2f}", f"{plain / each:.1f}")


def minorant(options: argparse.Namespace) -> None:
    table("Trials to a certificate", "N", "tol", "Lipschitz", "with curvature", "saving")
    for dimension in options.dimensions:
        for tol in 1e-1, 1e-2, 1e-3:
            plain, curved = (
                jg.minimize(
                    ripples,
                    [(LOW, HIGH)] * dimension,
                    method=jg.Covering(4.5 * dimension, tol, curvature=curvature, descents=False),
                    max_trials=max(options.boxes),
                )
                for curvature in (None, 9.5 * dimension)
            )
            counts = (f"{'' if r.certified else 'over '}{int(r.nfev):,}" for r in (plain, curved))
            saving = f"{'' if plain.certified else 'over '}{plain.nfev / curved.nfev:,.1f}×"
            row(dimension, tol, *counts, saving)


def costly(x: jax.Array, terms: int) -> jax.Array:
    """`ripples` plus a long sequential computation, which changes L by less than 1e-6."""
    tail = jax.lax.fori_loop(0, terms, lambda _, y: jnp.sin(y), x[0])
    return ripples(x) + 1e-6 * tail


def on_ranks(options: argparse.Namespace) -> None:
    """Under mpirun: one rank alone, and then all ranks for each Q."""
    from mpi4py import MPI

    world, alone = MPI.COMM_WORLD, 1.0

    def solve(comm: Any, every: int) -> tuple[float, jg.Result]:
        method = jg.Covering(9.001, options.tol, descents=False, exchange_every=every)
        settings = {"method": method, "max_trials": 10**5, "batch_size": 1, "comm": comm}

        def run(terms: int) -> jg.Result:
            return jg.minimize(costly, [(LOW, HIGH)] * 2, args=(terms,), **settings)

        run(1)  # Compiles.
        return timed(lambda: run(options.terms), repeats=1)

    def show(count: int, every: Any, seconds: float, result: jg.Result) -> None:
        figures = f"{int(result.nfev):,}", bool(result.certified), f"{seconds:.2f}"
        row(count, every, *figures, f"{alone / seconds:.2f}")

    if world.rank == 0:
        table("A costly 2-D objective", "ranks", "Q", "trials", "certified", "seconds", "speed-up")
        alone, result = solve(None, 1)
        show(1, "", alone, result)
    # A blocking wait would spin, and slow down the rank that is being timed.
    arrival = world.Ibarrier()
    while not arrival.Test():
        time.sleep(0.05)
    for every in options.every:
        seconds, result = solve(world, every)
        if world.rank == 0:
            show(world.size, every, seconds, result)


def ranks(options: argparse.Namespace) -> None:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    launcher = "mpirun", "--oversubscribe", "-n", str(options.ranks), sys.executable
    subprocess.run(
        [*launcher, "-m", "benchmarks.covering", *sys.argv[1:], "--launched"],
        env={**os.environ, **as_root, "PATH": path},
        check=True,
    )


def main() -> None:
    parts = {"speed": speed, "minorant": minorant, "ranks": ranks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--boxes", type=float, nargs="+", default=[1e5, 1e6])
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[256])
    parser.add_argument("--dimensions", type=int, nargs="+", default=[3])
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--every", type=int, nargs="+", default=[1, 8, 32, 128, 1024], help="Q")
    parser.add_argument("--terms", type=int, default=40_000, help="the cost of a trial on ranks")
    parser.add_argument("--tol", type=float, default=0.02, help="of the runs on ranks")
    parser.add_argument("--launched", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for part in [on_ranks] if options.launched else map(parts.get, options.parts or parts):
        part(options)


if __name__ == "__main__":
    main()
