"""JAX's debugging and strictness settings are for the user's code, and never trip on ours."""

import contextlib
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg

SETTINGS = {
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
    "promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "leaks": lambda: jax.check_tracer_leaks(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
}


@contextlib.contextmanager
def all_of_them():
    with contextlib.ExitStack() as stack:
        for setting in SETTINGS.values():
            stack.enter_context(setting())
        yield


def solve(shift, **options):
    options = {"method": jg.GlobalSearch(density=11), "max_trials": 200, **options}
    return jg.minimize(lambda x, c: ((x - c) ** 2).sum(), [(-2, 2)], args=(shift,), **options)


@pytest.mark.parametrize(
    "run",
    [
        lambda shift: solve(shift, constraints=lambda x, c: x[0] - 1.5).x,
        lambda shift: solve(shift, method=None, max_trials=None).x,
        lambda shift: solve(1.0, jit=False).x,
        lambda shift: jax.jit(lambda c: solve(c).x)(shift),
        lambda shift: jax.jit(jax.grad(lambda c: solve(c).x[0]))(shift),
    ],
    ids=["eager", "default", "python", "jit", "grad"],
)
def test_a_clean_quadratic_is_solved_under_every_setting(run):
    shift = jnp.float32(1)
    with all_of_them():
        found = run(shift)
    np.testing.assert_allclose(found, 1, atol=0.01)


def test_a_search_runs_where_jit_is_disabled():
    with jax.disable_jit():
        assert solve(jnp.float32(1)).x[0] == pytest.approx(1, abs=0.01)


def test_ask_and_tell_work_under_every_setting():
    with all_of_them():
        search = jg.Search([(-2, 2)], method=jg.GlobalSearch(), max_trials=40, batch_size=4)
        state = search.init()
        for _ in range(10):
            x, state = search.ask(state)
            x = jax.device_get(x)
            state = search.tell(state, x, (x[:, 0] - 1) ** 2)
        result = search.result(state)
    assert result.nfev == 40 and result.x[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("budget", [200, 50_000])
def test_a_nan_in_the_users_function_is_traced_to_it(budget):
    def careless(x):
        return jnp.sqrt(x[0] - 1)

    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as caught:
        jg.minimize(careless, [(-2, 2)], method=jg.GlobalSearch(density=11), max_trials=budget)
    assert "careless" in [frame.name for frame in traceback.extract_tb(caught.tb)]


MATRIX = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)
jitted_product = jax.jit(lambda x: jnp.matmul(MATRIX, x))


@jax.custom_vjp
def product_with_a_rule(x):
    return jnp.matmul(MATRIX, x)


product_with_a_rule.defvjp(
    lambda x: (jnp.matmul(MATRIX, x), None), lambda _, g: (jnp.matmul(g, MATRIX),)
)


def precisions(solver, product):
    """Of every matrix product in a solve and its derivative."""

    def answer(y):
        def residuals(x):
            return product(x) - y

        fun = residuals if solver is jg.least_squares else lambda x: (residuals(x) ** 2).sum()
        return solver(fun, [(-2, 2)] * 3, batch_size=16, max_trials=320).x.sum()

    program = answer if product is product_with_a_rule else jax.value_and_grad(answer)
    lines = jax.jit(program).lower(jnp.ones(12)).as_text().splitlines()
    return {"HIGHEST" in line for line in lines if "stablehlo.dot_general" in line}


@pytest.mark.parametrize("solver", [jg.minimize, jg.least_squares])
@pytest.mark.parametrize("product", [jitted_product, product_with_a_rule])
def test_no_matrix_product_is_left_to_an_accelerators_few_digits(solver, product):
    product(jnp.ones(3))  # A trace under the default setting must not be reused.
    assert precisions(solver, product) == {True}


def test_a_precision_that_the_user_has_set_is_kept():
    with jax.default_matmul_precision("tensorfloat32"):
        assert False in precisions(jg.minimize, jitted_product)
