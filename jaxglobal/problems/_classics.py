"""The usual closed-form test functions, on their usual boxes."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ._problem import Problem, check_choice, check_integer, cube, pytree, safe_sqrt

Formula = Callable[[jax.Array], jax.Array]


@pytree
class Classic(Problem):
    formula: Formula = dataclasses.field(metadata={"static": True})

    def _evaluate(self, x: jax.Array) -> jax.Array:
        return self.formula(x)


def _classic(formula: Formula, bounds: ArrayLike, minimizer: ArrayLike, minimum: float) -> Classic:
    box = np.asarray(bounds, np.float64)
    return Classic(box, np.full(len(box), minimizer, np.float64), np.float64(minimum), formula)


def _box(lower: float, upper: float, dimension: int, least: int = 1) -> np.ndarray:
    check_integer("dimension", dimension, least)
    return cube(lower, upper, dimension)


def _one_to_n(x: jax.Array) -> jax.Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def rastrigin(dimension: int) -> Problem:
    """A bowl with a local minimum near every integer point."""
    return _classic(_rastrigin, _box(-5.12, 5.12, dimension), 0, 0)


def _rastrigin(x: jax.Array) -> jax.Array:
    # 10 − 10 cos 2πx, in a form that does not cancel near the minimiser.
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def rosenbrock(dimension: int) -> Problem:
    """A narrow, curved valley, in at least two variables."""
    return _classic(_rosenbrock, _box(-5, 10, dimension, least=2), 1, 0)


def _rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ackley(dimension: int) -> Problem:
    """A rippled plateau with one sharp funnel."""
    return _classic(_ackley, _box(-32.768, 32.768, dimension), 0, 0)


def _ackley(x: jax.Array) -> jax.Array:
    funnel = jnp.expm1(-0.2 * safe_sqrt(jnp.mean(x**2)))
    ripples = jnp.expm1(jnp.mean(jnp.cos(2 * jnp.pi * x)) - 1)
    return -20 * funnel - jnp.e * ripples


def griewank(dimension: int) -> Problem:
    """A wide bowl with fine ripples that couple the variables."""
    return _classic(_griewank, _box(-600, 600, dimension), 0, 0)


def _griewank(x: jax.Array) -> jax.Array:
    return 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(_one_to_n(x))))


def schwefel(dimension: int) -> Problem:
    """A separable function whose best minimum lies far from the second best."""
    return _classic(_schwefel, _box(-500, 500, dimension), 420.968746359982, 0)


def _schwefel(x: jax.Array) -> jax.Array:
    return jnp.sum(418.9828872724337 - x * jnp.sin(safe_sqrt(jnp.abs(x))))


def levy(dimension: int) -> Problem:
    """A bowl with ripples that grow away from the minimiser."""
    return _classic(_levy, _box(-10, 10, dimension), 1, 0)


def _levy(x: jax.Array) -> jax.Array:
    w = 1 + (x - 1) / 4
    middle = jnp.sum((w[:-1] - 1) ** 2 * (1 + 10 * jnp.sin(jnp.pi * w[:-1] + 1) ** 2))
    last = (w[-1] - 1) ** 2 * (1 + jnp.sin(2 * jnp.pi * w[-1]) ** 2)
    return jnp.sin(jnp.pi * w[0]) ** 2 + middle + last


def zakharov(dimension: int) -> Problem:
    """A convex function that is very steep along one direction."""
    return _classic(_zakharov, _box(-5, 10, dimension), 0, 0)


def _zakharov(x: jax.Array) -> jax.Array:
    weighted = jnp.sum(_one_to_n(x) * x) / 2
    return jnp.sum(x**2) + weighted**2 + weighted**4


def styblinski_tang(dimension: int) -> Problem:
    """A separable quartic with two wells in each variable."""
    box = _box(-5, 5, dimension)
    return _classic(_styblinski_tang, box, -2.903534027771177, -39.16616570377141 * dimension)


def _styblinski_tang(x: jax.Array) -> jax.Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def branin() -> Problem:
    """Two variables and three global minimisers."""
    return _classic(_branin, [[-5, 10], [0, 15]], [np.pi, 2.275], 5 / (4 * np.pi))


def _branin(x: jax.Array) -> jax.Array:
    u, v = x
    valley = v - 5.1 * (u / (2 * jnp.pi)) ** 2 + 5 * u / jnp.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * jnp.pi)) * jnp.cos(u) + 10


def six_hump_camel() -> Problem:
    """Two variables and six minima, two of them global."""
    minimizer = [0.0898420131, -0.7126564030]
    return _classic(_six_hump_camel, [[-3, 3], [-2, 2]], minimizer, -1.0316284534898774)


def _six_hump_camel(x: jax.Array) -> jax.Array:
    u, v = x
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + 4 * (v**2 - 1) * v**2


def goldstein_price() -> Problem:
    """Two variables, with values that span six orders of magnitude."""
    return _classic(_goldstein_price, cube(-2, 2, 2), [0, -1], 3)


def _goldstein_price(x: jax.Array) -> jax.Array:
    # Each factor of the usual form depends on one linear combination alone.
    s, t = x[0] + x[1], 2 * x[0] - 3 * x[1]
    return (1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)) * (30 + t**2 * (18 - 16 * t + 3 * t**2))


_HARTMANN_DEPTHS = [1.0, 1.2, 3.0, 3.2]
_HARTMANN_SCALES = {
    3: [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    6: [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
}
_HARTMANN_CENTERS = {
    3: [
        [0.3689, 0.1170, 0.2673],
        [0.4699, 0.4387, 0.7470],
        [0.1091, 0.8732, 0.5547],
        [0.0381, 0.5743, 0.8828],
    ],
    6: [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ],
}
_HARTMANN_ANSWERS = {
    3: ([0.11458888, 0.55564889, 0.85254698], -3.862779787332663),
    6: (
        [0.20168951, 0.15001069, 0.47687397, 0.27533243, 0.31165162, 0.65730053],
        -3.322368011415515,
    ),
}


def hartmann(dimension: int) -> Problem:
    """Four Gaussian wells, in 3 or 6 variables."""
    check_choice("dimension", dimension, _HARTMANN_ANSWERS)
    return _classic(_hartmann, _box(0, 1, dimension), *_HARTMANN_ANSWERS[dimension])


def _hartmann(x: jax.Array) -> jax.Array:
    scales = jnp.array(_HARTMANN_SCALES[len(x)], x.dtype)
    centers = jnp.array(_HARTMANN_CENTERS[len(x)], x.dtype)
    wells = jnp.exp(-jnp.sum(scales * (x[None] - centers) ** 2, axis=1))
    return -jnp.sum(jnp.array(_HARTMANN_DEPTHS, x.dtype) * wells)


def eggholder() -> Problem:
    """Two variables and many deep minima, the best on the boundary."""
    return _classic(_eggholder, cube(-512, 512, 2), [512, 404.2318051], -959.6406627208507)


def _eggholder(x: jax.Array) -> jax.Array:
    u, v = x[0], x[1] + 47
    return -v * jnp.sin(safe_sqrt(jnp.abs(v + u / 2))) - u * jnp.sin(safe_sqrt(jnp.abs(u - v)))


def shubert() -> Problem:
    """Two variables and 18 global minimisers."""
    return _classic(_shubert, cube(-10, 10, 2), [-7.083506408, 4.858056879], -186.7309088310239)


def _shubert(x: jax.Array) -> jax.Array:
    i = jnp.arange(1, 6, dtype=x.dtype)[None]
    return jnp.prod(jnp.sum(i * jnp.cos((i + 1) * x[:, None] + i), axis=1))
