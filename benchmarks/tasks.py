"""Problems of different kinds for wide rounds. Where there is a family, the seed picks a member."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxglobal import problems

EQUALITY_TOL = 1e-4


class Task(NamedTuple):
    """It is solved by a feasible point with a value of at most `goal`."""

    fun: Any
    bounds: Any
    goal: Any
    constraints: tuple[Any, ...] = ()
    equalities: tuple[Any, ...] = ()


def _known(problem: Any, within: float) -> Task:
    return Task(problem, problem.bounds, problem.minimum + within, problem.constraints)


def _misfit(model: Callable[..., jax.Array], inputs: Any, truth: Any, x: jax.Array) -> jax.Array:
    return ((model(x, inputs) - model(truth, inputs)) ** 2).mean()


def _waves(x: jax.Array, times: jax.Array) -> jax.Array:
    height, pitch, phase = x.reshape(3, -1, 1)
    return (height * jnp.sin(pitch * times + phase)).sum(0)


def sines(seed: int) -> Task:
    """Four sines, fitted to 100 exact values."""
    bounds = np.repeat([(0, 2.5), (0.5, 10), (0, 2 * np.pi)], 4, axis=0)
    truth = np.random.default_rng([seed, 1]).uniform(*bounds.T)
    truth[:4] = 0.5 + 0.6 * truth[:4]
    truth[4:8] = 0.5 + np.arange(4) * 2.375 + (truth[4:8] - 0.5) / 5
    return Task(Partial(_misfit, Partial(_waves), np.linspace(0, 10, 100), truth), bounds, 1e-6)


def _perceptron(x: jax.Array, inputs: jax.Array) -> jax.Array:
    first, second, bias, output = x.reshape(4, -1, 1)
    return (output * jnp.tanh(first * inputs[0] + second * inputs[1] + bias)).sum(0)


def network(seed: int) -> Task:
    """Five tanh units, fitted to 64 values of another such network."""
    generator = np.random.default_rng([seed, 2])
    inputs, truth = generator.uniform(-2, 2, (2, 64)), generator.uniform(-2, 2, 20)
    fun = Partial(_misfit, Partial(_perceptron), inputs, truth)
    return Task(fun, np.tile([-4.0, 4.0], (20, 1)), 1e-5)


def _bump(x: jax.Array) -> jax.Array:
    squares = jnp.cos(x) ** 2
    weighted = (jnp.arange(1, len(x) + 1) * x**2).sum()
    return -abs((squares**2).sum() - 2 * squares.prod()) / jnp.sqrt(weighted)


def _bump_limits(x: jax.Array) -> jax.Array:
    return jnp.stack([0.75 - x.prod(), x.sum() - 7.5 * len(x)])


def keane(seed: int) -> Task:
    """Keane's bump in ten variables, with the lowest published value."""
    bounds = np.tile([0.0, 10.0], (10, 1))
    return Task(Partial(_bump), bounds, -0.74731 + 1e-4, (Partial(_bump_limits),))


def _g13(x: jax.Array) -> jax.Array:
    return jnp.exp(x.prod())


def _g13_equalities(x: jax.Array) -> jax.Array:
    return jnp.stack([x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1])


def g13(seed: int) -> Task:
    """Problem g13 of CEC 2006, with three equalities."""
    bounds = np.array([(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3)
    return Task(Partial(_g13), bounds, 0.05394 + 1e-4, (), (Partial(_g13_equalities),))


def _gkls(dimension: int, seed: int) -> Any:
    return problems.gkls_standard(dimension, "hard", 1 + seed % 100)


def _constrained_gkls(seed: int) -> Task:
    limits = [_gkls(4, seed + 33), _gkls(4, seed + 66)]
    return _known(problems.constrained(_gkls(4, seed), limits, fraction=0.3), 1e-4)


TASKS: dict[str, Callable[[int], Task]] = {
    "rastrigin-10": lambda seed: _known(problems.genopt("rotated-rastrigin", 10, seed), 1e-5),
    "rastrigin-30": lambda seed: _known(problems.genopt("rotated-rastrigin", 30, seed), 1e-5),
    "morse-13": lambda seed: _known(problems.morse(13, 14), 1e-3),
    "sines": sines,
    "network": network,
    "gkls-5": lambda seed: _known(_gkls(5, seed), 1e-4),
    "constrained-gkls-4": _constrained_gkls,
    "keane-10": keane,
    "g13": g13,
}
