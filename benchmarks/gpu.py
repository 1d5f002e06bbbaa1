"""Checks every method on JAX's default device, and then times the library there.

It needs only jaxglobal's own dependencies, and no network. On a CPU it takes small sizes. It ends
with the status 1 if a check fails, and skips the timings that `--minutes` leaves no time for.
"""

import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxglobal as jg
from benchmarks import many, report
from examples import wide_rounds
from jaxglobal import problems

SHIFT, SQUARE = np.array([0.7, -1.1], np.float32), [(-2, 2)] * 2
ROUNDS = 32


def checks(shift: jax.Array) -> dict[str, Callable[[], bool]]:
    """`shift` is committed to the device, so that even these cheap problems are solved there."""

    def solve(shift: jax.Array = shift, **options: Any) -> jg.Result:
        return jg.minimize(many.bowl, SQUARE, args=(shift,), **options)

    def jitted(**options: Any) -> jax.Array:
        return jax.jit(lambda shift: solve(shift, **options).x)(shift)

    def near(x: Any, truth: Any = SHIFT, within: float = 0.01) -> bool:
        return bool(np.abs(x - truth).max() < within)

    def proved(method: Any) -> bool:
        result = solve(method=method, max_trials=20_000)
        return bool(result.certified and result.lower_bound <= 0 <= result.fun <= method.tol)

    def fitted() -> bool:
        case = many.spectra(32)
        return bool(np.mean(jax.jit(jax.vmap(case.ours))(case.data)[1] <= case.goals) > 0.9)

    def front() -> bool:
        found = jg.pareto(lambda x, s: (x[0], 1 - x[0] + (x[1] - s[1]) ** 2), SQUARE, args=(shift,))
        return near(np.median(found.x[:, 1]), SHIFT[1], 0.05)

    wall = {"constraints": lambda x, shift: shift[0] + 0.1 - x[0]}
    shifts = jnp.tile(shift, 2)[None]
    return {
        "`Hybrid` from Python": lambda: near(solve().x),
        "`Hybrid` under `jit`": lambda: near(jitted()),
        "a constraint": lambda: near(jitted(**wall), SHIFT + np.array([0.1, 0])),
        "a gradient": lambda: near(jax.jit(jax.jacobian(lambda s: solve(s).x))(shift), np.eye(2)),
        "`least_squares` under `vmap`": fitted,
        "`Search` in a `scan`": lambda: near(jax.jit(jax.vmap(many.by_search))(shifts)[0], shifts),
        "`GlobalSearch`": lambda: near(jitted(method=jg.GlobalSearch()), within=0.05),
        "`Nested`": lambda: near(jitted(method=jg.Nested([1, 1])), within=0.05),
        "`Covering`": lambda: proved(jg.Covering(16.0, 0.5)),
        "`BranchAndBound`": lambda: proved(jg.BranchAndBound(1e-3)),
        "`pareto`": front,
    }


def verdict(check: Callable[[], bool]) -> str:
    try:
        return "right" if check() else "WRONG"
    except Exception as error:  # The other checks are still worth having.
        return f"FAILED: {type(error).__name__}: {str(error).splitlines()[0][:200]}"


def rounds_a_second(batch: int) -> list[str]:
    problem = problems.gkls_standard(5, "hard", 1)
    options = {"batch_size": batch, "max_trials": ROUNDS * batch}
    solve = jax.jit(lambda problem: jg.minimize(problem, [(-1, 1)] * 5, **options).fun)
    rate = ROUNDS / report.seconds(functools.partial(solve, jax.device_put(problem)))
    return [f"{batch:,}", f"{rate:,.0f}", f"{rate * batch:,.0f}"]


def fits_a_second(count: int) -> list[str]:
    """Both sides go through the spectra in chunks, whose Jacobians take a few gigabytes."""
    case, cells = many.spectra(count), [f"{count:,}"]
    for solver in case.ours, case.peer:
        solve = jax.jit(functools.partial(jax.lax.map, solver, batch_size=min(count, 50_000)))
        right = np.mean(solve(case.data)[1] <= case.goals)
        began = time.perf_counter()
        jax.block_until_ready(solve(case.data))
        cells += [f"{count / (time.perf_counter() - began):,.0f}", f"{right:.1%}"]
    return cells


def costly_objective(walkers: int) -> list[str]:
    """Plain calls with no options. On the CPU the rate comes from the first few seconds."""
    cells = [f"{walkers:,}"]
    for device in jax.devices()[0], jax.devices("cpu")[0]:
        with jax.default_device(device):
            solve = functools.partial(wide_rounds.calibrate, wide_rounds.observe(walkers))
            solve(max_time=1)  # It compiles.
            began = time.perf_counter()
            result = solve(max_time=5)
        cells += [str(result.batch_size), f"{result.nfev / (time.perf_counter() - began):,.0f}"]
    return cells


def main() -> None:
    device = jax.devices()[0]
    small = device.platform == "cpu"
    flags = report.arguments(
        __doc__,
        bits=32,
        minutes=7.0,
        checks="",
        batches=[64] if small else [64, 1024, 16_384, 65_536],
        spectra=[50] if small else [10**4, 10**5, 10**6],
        walkers=[64] if small else [100_000],
    )
    deadline = time.monotonic() + 60 * flags.minutes

    def timed(measure: Callable[[int], list[str]], sizes: list[int]) -> Iterator[list[str]]:
        for size in sizes:
            yield measure(size) if time.monotonic() < deadline else [f"{size:,}", "no time left"]

    print(f"{device.device_kind} ({device.platform}), jax {jax.__version__}")
    verdicts = {}

    def checked() -> Iterator[list[str]]:
        for name, check in checks(jax.device_put(SHIFT, device)).items():
            if flags.checks in name:
                verdicts[name] = verdict(check)
                yield [name, verdicts[name]]

    report.table("Answers", ["", ""], checked())
    header = ["batch", "rounds a second", "trials a second"]
    report.table("GKLS in 5 variables", header, timed(rounds_a_second, flags.batches))
    header = ["spectra", "fits a second", "right", "the peer's", "right"]
    report.table("Fits of 400 trials", header, timed(fits_a_second, flags.spectra))
    header = ["walkers", "batch", "trials a second", "batch on the CPU", "trials a second"]
    report.table("A costly objective", header, timed(costly_objective, flags.walkers))
    sys.exit(any(each != "right" for each in verdicts.values()))


if __name__ == "__main__":
    main()
