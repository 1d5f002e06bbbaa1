"""What a JAX user would write in our place: evosax's CMA-ES, and descents from random starts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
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
    """The best point of one run of CMA-ES, and its value."""
    strategy, params = _strategy(population, len(lower))

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, params)
        values = jax.vmap(fun)(lower + jnp.clip(points, 0, 1) * (upper - lower))
        return strategy.tell(key, points, values, state, params)[0], None

    state = strategy.init(jax.random.key(0), jnp.full(len(lower), 0.5), params)
    state = jax.lax.scan(generation, state, jax.random.split(jax.random.key(1), rounds))[0]
    return lower + jnp.clip(state.best_solution, 0, 1) * (upper - lower), state.best_fitness


@functools.partial(jax.jit, static_argnames="batch")
def cma_rounds(task: Task, key: jax.Array, batch: int, most: int) -> jax.Array:
    """Rounds to the goal, or `most` + 1. A run that has converged or stalled starts over.

    Feasible points rank before the others, which rank by their violation.
    """
    dimension = len(task.bounds)
    strategy, params = _strategy(batch, dimension)

    def fresh(key: jax.Array) -> tuple:
        mean = jax.random.uniform(key, (dimension,), float, 0.3, 0.7)
        return strategy.init(key, mean, params), jnp.full(2, jnp.inf), 0

    def one_round(run: tuple, key: jax.Array) -> tuple[tuple, jax.Array]:
        state, best, stalled = run
        points, state = strategy.ask(key, state, params)
        inside = jnp.clip(points, 0, 1)
        values, limits, levels = jax.vmap(functools.partial(_values, task))(inside)
        violation = jax.vmap(_violation)(limits, levels)
        outside = ((points - inside) ** 2).sum(1) / state.std**2
        scale = jnp.subtract(*jnp.quantile(values, jnp.array([0.5, 0.1])))
        order = jnp.lexsort((values + scale * outside / dimension, violation))
        state = strategy.tell(key, points, jnp.argsort(order).astype(float), state, params)[0]
        middle = jnp.stack([violation, values])[:, order[batch // 4]]
        stalled = jnp.where((middle < best - 1e-7 * abs(middle)).any(), 0, stalled + 1)
        over = (stalled > 30) | ~(state.std * state.D.max() > 1e-9)
        run = _where(over, fresh(key), (state, jnp.minimum(best, middle), stalled))
        return run, ((values <= task.goal) & (violation == 0)).any()

    return _count(one_round, fresh(key), key, most)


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

    def one_round(lanes: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        lanes, solved = jax.vmap(lane)(lanes, jax.random.split(key, batch))
        return lanes, solved.any()

    return _count(one_round, jax.vmap(fresh)(jax.random.split(key, batch)), key, most)


def _strategy(population: int, dimension: int) -> tuple[Any, Any]:
    from evosax.algorithms import CMA_ES  # `benchmarks.gpu` runs without it.

    strategy = CMA_ES(population, jnp.zeros(dimension))
    return strategy, strategy.default_params.replace(std_init=jnp.asarray(_SPREAD))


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


def _count(one_round: Callable[..., Any], state: Any, key: jax.Array, most: int) -> jax.Array:
    def step(carry: tuple) -> tuple:
        return carry[0] + 1, *one_round(carry[1], jax.random.fold_in(key, carry[0]))

    rounds, _, solved = jax.lax.while_loop(
        lambda carry: (carry[0] < most) & ~carry[2], step, (0, state, False)
    )
    return jnp.where(solved, rounds, most + 1)
