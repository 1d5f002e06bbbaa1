"""Fits of three sines with random amplitudes, frequencies and phases, in the default budget.

A fit is right if it is at least as good as the true parameters. A case is the highest frequency.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxglobal as jg
from benchmarks import report

TIMES, NOISE = np.linspace(0, 10, 300), 0.05


def residuals(x: jax.Array, data: jax.Array) -> jax.Array:
    amplitudes, frequencies, phases = x.reshape(3, 3, 1)
    return (amplitudes * jnp.sin(frequencies * TIMES[None] + phases)).sum(0) - data


def trials(highest: int, seed: int) -> float:
    """Until the fit is right; infinite if it never is."""
    generator = np.random.default_rng([seed, highest])
    truth = generator.uniform(*np.repeat([(0.3, 2), (0.3, highest), (0, 2 * np.pi)], 3, axis=0).T)
    noise = NOISE * generator.normal(size=len(TIMES))
    data, goal = np.asarray(residuals(truth, 0)) + noise, noise @ noise
    bounds = np.repeat([(0, 3), (0.1, highest), (0, 2 * np.pi)], 3, axis=0)
    result = jg.least_squares(residuals, bounds, args=(data,), target=goal)
    return int(result.nfev) if result.fun <= goal else np.inf


def main() -> None:
    flags = report.arguments(__doc__, cases=[10, 30, 60], fits=30)

    def row(highest: int) -> list[object]:
        counts = [trials(highest, seed) for seed in range(flags.fits)]
        return [highest, np.isfinite(counts).sum(), f"{np.median(counts):,.0f}"]

    header = ["highest frequency", "right", "median trials"]
    report.table(f"{flags.fits} fits", header, map(row, flags.cases))


if __name__ == "__main__":
    main()
