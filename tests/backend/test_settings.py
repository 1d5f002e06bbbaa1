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
