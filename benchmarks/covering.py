"""Coverings: boxes a second, the gradient minorant's saving, and two ranks against one."""

import functools
import heapq
import math
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxglobal as jg
from benchmarks import report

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


def speed(counts: list[int], batch_sizes: list[int]) -> Iterator[list[str]]:
    method, bounds = jg.Covering(18, 1e-3, descents=False), [(LOW, HIGH)] * 4
    for boxes in counts:
        began = time.perf_counter()
        tried = heap_covering(4, 18, 1e-3, boxes)
        plain = (time.perf_counter() - began) / tried
        yield [f"{boxes:,}", "Python heap", f"{1e6 * plain:.2f}", "1"]
        for size in batch_sizes:
            options = {"method": method, "max_trials": boxes, "batch_size": size}
            solve = functools.partial(jg.minimize, ripples, bounds, **options)
            each = report.seconds(solve) / int(solve().nfev)
            yield [f"{boxes:,}", f"batch {size}", f"{1e6 * each:.2f}", f"{plain / each:.1f}"]


def minorant(dimension: int, budget: int) -> Iterator[list[object]]:
    for tol in 1e-1, 1e-2, 1e-3:
        plain, curved = (
            jg.minimize(
                ripples,
                [(LOW, HIGH)] * dimension,
                method=jg.Covering(4.5 * dimension, tol, curvature=curvature, descents=False),
                max_trials=budget,
            )
            for curvature in (None, 9.5 * dimension)
        )
        counts = (f"{'' if r.certified else 'over '}{int(r.nfev):,}" for r in (plain, curved))
        yield [tol, *counts, f"{'' if plain.certified else 'over '}{plain.nfev / curved.nfev:.0f}×"]


def costly(x: jax.Array, terms: int) -> jax.Array:
    """`ripples` plus a long sequential computation, which changes L by less than 1e-6."""
    tail = jax.lax.fori_loop(0, terms, lambda _, y: jnp.sin(y), x[0])
    return ripples(x) + 1e-6 * tail


def timed(comm: Any, periods: list[int], terms: int) -> list[tuple[int, int, float]]:
    """Q, the trials to a certificate, and their seconds."""
    runs = []
    for period in periods:
        method = jg.Covering(9.001, 0.02, descents=False, exchange_every=period)
        options = {"method": method, "max_trials": 10**5, "batch_size": 1, "comm": comm}
        solve = functools.partial(jg.minimize, costly, [(LOW, HIGH)] * 2, args=(terms,), **options)
        solve()  # Compiles.
        began = time.perf_counter()
        result = solve()
        assert result.certified
        runs.append((period, int(result.nfev), time.perf_counter() - began))
    return runs


def ranks(count: int, periods: list[int], terms: int) -> Iterator[list[object]]:
    [(_, trials, alone)] = report.on_ranks(1, timed, [1], terms)
    yield [1, "", f"{trials:,}", f"{alone:.2f}", ""]
    for period, trials, seconds in report.on_ranks(count, timed, periods, terms):
        yield [count, period, f"{trials:,}", f"{seconds:.2f}", f"{alone / seconds:.2f}"]


def main() -> None:
    flags = report.arguments(
        __doc__,
        tables=["speed", "minorant", "ranks"],
        boxes=[10**5, 10**6],
        batch_sizes=[16, 256],
        ranks=2,
        exchange_every=[1, 8, 32, 128, 1024],
        terms=80_000,
    )
    if "speed" in flags.tables:
        header = ["boxes", "version", "µs a box", "times the heap's rate"]
        report.table("4-D, best first", header, speed(flags.boxes, flags.batch_sizes))
    if "minorant" in flags.tables:
        header = ["tol", "Lipschitz", "with curvature", "saving"]
        report.table("Trials to a certificate in 3-D", header, minorant(3, max(flags.boxes)))
    if "ranks" in flags.tables:
        rows = ranks(flags.ranks, flags.exchange_every, flags.terms)
        report.table(
            "A costly 2-D objective", ["ranks", "Q", "trials", "seconds", "speed-up"], rows
        )


if __name__ == "__main__":
    main()
