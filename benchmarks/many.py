"""Many problems under `jit(vmap(...))`, beside what a JAX user would write with the same trials.

Compiling includes tracing. A fit is right if it is at least as good as the true parameters, and a
plain solve if it is within 0.001 of the minimum. Each time is the median of `--repeats`, with the
two sides taking turns.
"""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxglobal as jg
from benchmarks import jax_peers, report
from examples import fit_spectra

LOW, HIGH = np.full(4, -5, np.float32), np.full(4, 5, np.float32)


class Case(NamedTuple):
    """Both solvers take one problem's data, and return its best point and value."""

    name: str
    ours: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    peer: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    data: Any
    goals: Any


def fits(
    name: str, model: Callable[..., Any], box: jg.Box, starts: int, data: Any, goals: Any
) -> Case:
    """The peer makes 20 steps of Levenberg–Marquardt from each of so many random `starts`."""

    def ours(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jg.least_squares(lambda p: model(p) - y, box, max_trials=20 * starts)
        return result.x, result.fun

    def peer(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        residuals = lambda p: model(p) - y  # noqa: E731
        return jax_peers.levenberg_marquardt(residuals, box.lower, box.upper, starts, 20)

    return Case(name, ours, peer, data, goals)


def spectra(count: int) -> Case:
    box = jg.Box(fit_spectra.LOWER.ravel(), fit_spectra.UPPER.ravel())
    model = lambda peaks: fit_spectra.spectrum(peaks.reshape(2, 3))  # noqa: E731
    return fits(f"{count:,} spectra, 400 trials", model, box, 20, *fit_spectra.measure(count))


def populations(rates: jax.Array) -> jax.Array:
    """Prey and predators at 50 times, by the classical Runge–Kutta method."""

    def change(y: jax.Array) -> jax.Array:
        return y * jnp.stack([rates[0] - rates[1] * y[1], rates[2] * y[0] - rates[3]])

    def step(y: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        a = change(y)
        b = change(y + 0.1 * a)
        c = change(y + 0.1 * b)
        y += (a + 2 * b + 2 * c + change(y + 0.2 * c)) / 30
        return y, y

    return jax.lax.scan(step, jnp.ones(2), length=50)[1].ravel()


def predators(count: int) -> Case:
    generator, box = np.random.default_rng(7), jg.Box(np.full(4, 0.3), np.full(4, 3.0))
    noise = generator.normal(0, 0.05, (count, 100))
    data = jax.vmap(populations)(generator.uniform(0.5, 2.7, (count, 4))) + noise
    name = f"{count} predator–prey fits, 300 trials"
    return fits(name, populations, box, 15, data, (noise**2).sum(1))


def bowl(x: jax.Array, shift: jax.Array) -> jax.Array:
    return ((x - shift) ** 2 + 1.5 * (1 - jnp.cos(3 * (x - shift)))).sum()


def by_minimize(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
    result = jg.minimize(bowl, jg.Box(LOW, HIGH), args=(shift,), max_trials=4000)
    return result.x, result.fun


def by_search(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
    search = jg.Search(jg.Box(LOW, HIGH), max_trials=4000, batch_size=40)

    def step(state: Any, _: None) -> tuple[Any, None]:
        x, state = search.ask(state)
        return search.tell(state, x, jax.vmap(bowl, (0, None))(x, shift)), None

    result = search.result(jax.lax.scan(step, search.init(), length=100)[0])
    return result.x, result.fun


def bowls(count: int, solver: Callable[..., Any], name: str) -> Case:
    """The peer is evosax's CMA-ES with a population of 40."""

    def peer(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax_peers.cma(lambda x: bowl(x, shift), LOW, HIGH, 40, 100)

    shifts = np.random.default_rng(7).uniform(-3, 3, (count, 4)).astype(np.float32)
    return Case(f"{count} rippled bowls by `{name}`, 4000 trials", solver, peer, shifts, 1e-3)


def measure(solver: Callable[..., Any], case: Case) -> tuple[float, float, float]:
    """The seconds to compile and to run, and the share that is right."""
    jax.clear_caches()
    began = time.perf_counter()
    solve = jax.jit(jax.vmap(solver)).lower(case.data).compile()
    compiling = time.perf_counter() - began
    right = np.mean(solve(case.data)[1] <= case.goals)
    return compiling, report.seconds(lambda: solve(case.data), 1), right


def rows(cases: list[Case], repeats: int) -> Iterator[list[str]]:
    for case in cases:
        turns = [[measure(each, case) for each in (case.ours, case.peer)] for _ in range(repeats)]
        ours, peer = np.median(turns, axis=0)
        times = [f"{a:.2g} ÷ {b:.2g} = {a / b:.2f}" for a, b in zip(ours[:2], peer, strict=False)]
        yield [case.name, *times, f"{ours[2]:.1%} and {peer[2]:.1%}"]


def vectorising(case: Case) -> float:
    """The time of a problem under `vmap`, over that of a single solve."""
    alone, together = jax.jit(case.ours), jax.jit(jax.vmap(case.ours))
    single = (report.seconds(functools.partial(alone, each)) for each in case.data[:9])
    return report.seconds(lambda: together(case.data)) / len(case.data) / statistics.median(single)


def main() -> None:
    flags = report.arguments(__doc__, bits=32, repeats=3)
    cases = [spectra(2000), predators(200)]
    cases += [bowls(500, by_minimize, "minimize"), bowls(500, by_search, "Search")]
    header = ["", "seconds to compile", "seconds to run", "right"]
    report.table("jaxglobal ÷ its peer", header, rows(cases, flags.repeats))
    costs = ([case.name, f"{vectorising(case):.2f}"] for case in cases[:3])
    report.table("A trial under `vmap`", ["", "over one in a single solve"], costs)


if __name__ == "__main__":
    main()
