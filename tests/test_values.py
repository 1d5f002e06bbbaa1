"""On every path, a result's values are those that JAX itself gives for the user's function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxglobal as jg

DATA = np.linspace(0.1, 1, 24, dtype="f4").reshape(8, 3)
TERMS = [
    lambda x: jnp.sum(x**2 - jnp.cos(5 * x) + jnp.exp(-x) * jnp.tanh(x)),
    lambda x: x.at[0].apply(jnp.exp).sum(),
    lambda x: jnp.sum((x[0] > 0) * jnp.sqrt(abs(x[0]) * DATA)),
    lambda x: jax.nn.logsumexp(DATA @ x) + jnp.std(x),
    lambda x: jnp.abs(x).max() + jnp.clip(x, -0.2, 0.4).prod(),
    lambda x: lax.cond(x[0] > 0, jnp.sum, jnp.prod, x),
    lambda x: lax.scan(lambda c, a: (jnp.sin(c + a @ x), None), 0.0, DATA)[0],
    lambda x: jnp.asarray(DATA)[(9 * x[0]).astype(int), 1] * x[1],
    lambda x: jnp.sort(x)[1] + x.at[1].mul(x[2]).sum(),
]
BOUNDS = [(-1, 1)] * 3
QUICK = {"method": jg.GlobalSearch(), "max_trials": 40}


def by_search(fun, weights, _):
    search = jg.Search(BOUNDS, batch_size=4, **QUICK)
    state, evaluate = search.init(), jax.jit(jax.vmap(fun, (0, None)))
    while not search.done(state):
        x, state = search.ask(state)
        state = search.tell(state, x, evaluate(x, weights))
    return search.result(state)


def resumed(fun, weights, folder):
    options = {**QUICK, "args": (weights,), "checkpoint": folder / "run.jsonl"}
    jg.minimize(fun, BOUNDS, callback=lambda so_far: so_far.nfev >= 20, **options)
    return jg.minimize(fun, BOUNDS, **options)


def solving(solver=jg.minimize, **options):
    return lambda fun, weights, _: solver(fun, BOUNDS, args=(weights,), **QUICK | options)


def under_vmap(fun, weights, folder):
    both = jax.vmap(lambda w: solving()(fun, w, folder))(np.stack([-weights, weights]))
    return jax.tree.map(lambda a: a[1], both)


PATHS = {
    "host": solving(),
    "gradients": solving(method=None),
    "batch": solving(jg.maximize, batch_size=4),
    "python": lambda fun, *more: solving(jit=False)(jax.jit(fun), *more),
    "fused": solving(max_trials=20_000, patience=20),
    "jit": lambda fun, weights, _: jax.jit(lambda w: solving()(fun, w, _))(weights),
    "vmap": under_vmap,
    "search": by_search,
    "resumed": resumed,
}


@pytest.mark.parametrize(("seed", "path"), list(enumerate(PATHS)))
def test_fun_is_the_function_at_x(seed, path, tmp_path):
    random = np.random.default_rng(seed)
    chosen = random.choice(len(TERMS), 4, replace=False)

    def fun(x, weights):
        return weights @ jnp.stack([TERMS[number](x) for number in chosen])

    weights = random.normal(size=4).astype("f4")
    result = PATHS[path](fun, weights, tmp_path)
    made = jax.tree.map(lambda a: np.asarray(a)[: int(result.nfev)], result.trials)
    expected = jax.jit(jax.vmap(fun, (0, None)))(np.vstack([result.x, made.x]), weights)
    np.testing.assert_allclose(np.append(result.fun, made.fun), expected, rtol=1e-5, atol=1e-5)


def applied(x):
    y = x.at[0].apply(jnp.exp)
    return (y[0] - 2) ** 2 + (y[1] - 1) ** 2


def weighted(x):
    weights = jnp.exp(-((x[0] - jnp.array([0, 0.1])) ** 2))
    return weights @ jnp.array([1.4, 1.3]) / weights.sum()


def masked(x):
    return jnp.sum((x[0] > 0) * jnp.sqrt(x[0] * DATA[0])) + (x[0] + 1) ** 2


@pytest.mark.parametrize(
    ("fun", "least", "most"), [(applied, 0, 1e-6), (weighted, 1.2999, 1.35), (masked, 1, 1.01)]
)
def test_scatters_subnormal_numbers_and_masked_nans_mean_what_they_do_in_jax(fun, least, most):
    result = jg.minimize(fun, [(-12, 12)] * 2, jac=False)
    assert least <= result.fun <= most
    np.testing.assert_allclose(result.fun, jax.jit(fun)(result.x), atol=1e-6)
