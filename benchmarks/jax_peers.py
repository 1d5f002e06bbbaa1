"""What a JAX user would write in our place: CMA-ES, and descents from random starts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.tasks import EQUALITY_TOL, Task

_SPREAD = 0.25  # CMA-ES's first σ, as a share of the box.


def levenberg_marquardt(
    residuals: Callable[[jax.Array], jax.Array], lower: Any, upper: Any, starts: int, steps: int
) -> tuple[jax.Array, jax.Array]:
    """The best end of so many descents, and its sum of squares. Each step is one trial."""

    def normal_equations(x: jax.Array) -> tuple[jax.Array, ...]:
        jacobian, vector = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(x)
        return x, vector @ vector, jacobian.T @ vector, jacobian.T @ jacobian

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        here, damping, point = carry
        new = normal_equations(point)
        better = new[1] < here[1]
        x, _, gradient, matrix = here = jax.tree.map(
            functools.partial(jnp.where, better), new, here
        )
        damping *= jnp.where(better, 0.3, 4)
        move = jnp.linalg.solve(matrix + damping * jnp.diag(jnp.diag(matrix) + 1e-6), gradient)
        return (here, damping, jnp.clip(x - move, lower, upper)), None

    def descend(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        nothing = x, jnp.inf, jnp.zeros_like(x), jnp.eye(len(x))
        return jax.lax.scan(step, (nothing, 1.0, x), length=steps)[0][0][:2]

    first = jax.random.uniform(jax.random.key(0), (starts, len(lower)), float, lower, upper)
    ends, sums = jax.vmap(descend)(first)
    return ends[jnp.argmin(sums)], sums.min()


def cma(
    fun: Callable[[jax.Array], jax.Array], lower: Any, upper: Any, population: int, rounds: int
) -> tuple[jax.Array, jax.Array]:
    """The best point of one run of evosax's CMA-ES, and its value."""
    from evosax.algorithms import CMA_ES  # `benchmarks.gpu` runs without it.

    strategy = CMA_ES(population, jnp.zeros(len(lower)))
    params = strategy.default_params.replace(std_init=jnp.asarray(_SPREAD))

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, params)
        values = jax.vmap(fun)(lower + jnp.clip(points, 0, 1) * (upper - lower))
        return strategy.tell(key, points, values, state, params)[0], None

    state = strategy.init(jax.random.key(0), jnp.full(len(lower), 0.5), params)
    state = jax.lax.scan(generation, state, jax.random.split(jax.random.key(1), rounds))[0]
    return lower + jnp.clip(state.best_solution, 0, 1) * (upper - lower), state.best_fitness


def cma_rounds(task: Task, key: jax.Array, batch: int, most: int) -> int:
    """pycma's rounds to the goal, or `most` + 1. A run that has ended starts over.

    It needs about half the rounds of evosax's. Feasible points rank before the others, which rank
    by their violation, and points outside the box are reflected into it.
    """
    import cma as pycma

    generator, strategy = np.random.default_rng(jax.random.key_data(key).tolist()), None
    for count in range(1, most + 1):
        if strategy is None or strategy.stop():
            mean = generator.uniform(0.4, 0.6, len(task.bounds))
            options = {"popsize": batch, "seed": generator.integers(1, 2**31), "verbose": -9}
            options |= {"tolfun": 0, "tolfunhist": 0, "tolx": 1e-7, "tolstagnation": 50}
            strategy = pycma.CMAEvolutionStrategy(mean, _SPREAD, options)
        points = strategy.ask()
        values, violations = map(np.asarray, _judged(task, np.array(points)))
        if np.any((values <= task.goal) & (violations == 0)):
            return count
        strategy.tell(points, np.where(violations > 0, values.max() + violations, values).tolist())
    return most + 1


@jax.jit
def _judged(task: Task, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    inside = abs(points - 2 * jnp.round(points / 2))
    values, limits, levels = jax.vmap(functools.partial(_values, task))(inside)
    return values, jax.vmap(_violation)(limits, levels)


@functools.partial(jax.jit, static_argnames="batch")
def lbfgs_rounds(task: Task, key: jax.Array, batch: int, most: int) -> jax.Array:
    """The same for projected L-BFGS descents with backtracking, each restarted when it ends.

    Under constraints each minimises an augmented Lagrangian, whose multipliers it updates.
    """
    dimension, lbfgs = len(task.bounds), optax.scale_by_lbfgs()
    _, limits, levels = jax.eval_shape(functools.partial(_values, task), task.bounds[:, 0])

    def merit(point: jax.Array, duals: tuple, weight: jax.Array) -> tuple[jax.Array, tuple]:
        value, limits, levels = _values(task, point)
        # The margin makes the iterates feasible before they have converged.
        new = jnp.maximum(duals[0] + weight * (limits + 1e-6), 0), duals[1] + weight * levels
        penalty = sum((a**2 - b**2).sum() for a, b in zip(new, duals, strict=True)) / (2 * weight)
        return value + penalty, (new, value, _violation(limits, levels))

    def begin(point: jax.Array, duals: tuple, weight: Any) -> dict[str, Any]:
        line = {"x": point, "f": jnp.inf, "move": 0 * point, "memory": lbfgs.init(point)}
        return line | {"duals": duals, "weight": weight, "slow": 0, "next": duals, "off": 0.0}

    def fresh(key: jax.Array) -> dict[str, Any]:
        duals = jnp.zeros(limits.shape), jnp.zeros(levels.shape)
        return begin(jax.random.uniform(key, (dimension,)), duals, 10.0)

    def lane(old: dict[str, Any], key: jax.Array) -> tuple[dict[str, Any], jax.Array]:
        x = jnp.clip(old["x"] + old["move"], 0, 1)
        (f, (duals, value, off)), slope = jax.value_and_grad(merit, has_aux=True)(
            x, old["duals"], old["weight"]
        )
        slope = jnp.where(jnp.where(slope > 0, x <= 0, x >= 1), 0, slope)
        move, memory = lbfgs.update(slope, old["memory"], x)
        move *= -jnp.sign(move @ slope) * jnp.minimum(0.2 / jnp.linalg.norm(move), 1)
        moved = {"x": x, "f": f, "move": move, "memory": memory, "next": duals, "off": off}
        new = _where(f < old["f"], old | moved, old | {"move": 0.3 * old["move"]})
        new["slow"] = jnp.where(old["f"] - f > 1e-8 * (1 + abs(f)), 0, old["slow"] + 1)
        ended = (new["slow"] > 5) | ~(jnp.linalg.norm(new["move"]) > 1e-7)
        pressed = sum(abs(each).sum() for each in new["next"]) > 0
        again = begin(new["x"], new["next"], 4 * new["weight"])
        after = _where(pressed & (new["weight"] < 1e6), again, fresh(key))
        return _where(ended, after, new), (value <= task.goal) & (off == 0)

    def one_round(carry: tuple) -> tuple:
        keys = jax.random.split(jax.random.fold_in(key, carry[0]), batch)
        lanes, solved = jax.vmap(lane)(carry[1], keys)
        return carry[0] + 1, lanes, solved.any()

    start = 0, jax.vmap(fresh)(jax.random.split(key, batch)), False
    rounds, _, solved = jax.lax.while_loop(lambda a: (a[0] < most) & ~a[2], one_round, start)
    return jnp.where(solved, rounds, most + 1)


def _values(task: Task, point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    x = task.bounds[:, 0] + point * (task.bounds[:, 1] - task.bounds[:, 0])
    limits, levels = (
        jnp.concatenate([jnp.zeros(0), *(jnp.ravel(each(x)) for each in functions)])
        for functions in (task.constraints, task.equalities)
    )
    return task.fun(x), limits, levels


def _violation(limits: jax.Array, levels: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.append(limits, abs(levels) - EQUALITY_TOL), 0).sum()


def _where(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)
