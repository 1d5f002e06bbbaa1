"""Fit two peaks to each of many noisy spectra, with no starting points, in one `vmap`.

Usage: python fit_spectra.py [NUMBER OF SPECTRA], such as 1000000 on a GPU.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxglobal as jg

CHANNELS = np.linspace(0, 10, 100, dtype=np.float32)
NOISE = 0.05
CHUNK = 20_000  # Spectra under one `vmap`. On a GPU their Jacobians take half a gigabyte.
LOWER, UPPER = np.array([[0.2, 0.5, 0.15]] * 2), np.array([[2.0, 9.5, 1.0]] * 2)


def spectrum(peaks: jax.Array) -> jax.Array:
    """Each row of `peaks` is a height, a centre and a width."""
    height, centre, width = peaks.T[:, :, None]
    return (height * jnp.exp(-(((CHANNELS[None] - centre) / width) ** 2) / 2)).sum(0)


def measure(count: int) -> tuple[jax.Array, np.ndarray]:
    """Noisy spectra, and the sum of squares that the true peaks leave in each."""
    generator = np.random.default_rng(0)
    truth = generator.uniform(LOWER, UPPER, (count, 2, 3))
    noise = generator.normal(0, NOISE, (count, len(CHANNELS)))
    return jax.vmap(spectrum)(truth) + noise, (noise**2).sum(1)


def fit(data: jax.Array, max_trials: int = 400) -> tuple[jax.Array, jax.Array]:
    result = jg.least_squares(
        lambda peaks: spectrum(peaks) - data, jg.Box(LOWER, UPPER), max_trials=max_trials
    )
    return result.x, result.fun


if __name__ == "__main__":
    spectra, true_sums = measure(int(sys.argv[1]) if sys.argv[1:] else 500)
    peaks, sums = jax.jit(lambda stack: jax.lax.map(fit, stack, batch_size=CHUNK))(spectra)
    share = np.mean(sums <= true_sums)
    print(f"{share:.1%} of {len(spectra)} fits are at least as good as the true peaks")
    assert share > 0.98
