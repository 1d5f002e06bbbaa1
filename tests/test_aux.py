"""`has_aux`."""

import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg

BOUNDS = [(-2.1, 3), (-1, 2)]
OPTIONS = {"method": jg.GlobalSearch(), "max_trials": 20, "has_aux": True}


ALIVE = weakref.WeakSet()


class Model:
    def __new__(cls):
        ALIVE.add(self := super().__new__(cls))
        return self


@pytest.mark.parametrize("parallel", [False, True])
def test_the_best_trial_keeps_its_own_aux_and_the_others_are_dropped(parallel):
    calls, shared = [], Model()

    def fun(x):
        calls.append(x)
        model = Model() if parallel else shared
        model.x = x
        return -(x**2).sum(), model

    def look(now):
        np.testing.assert_array_equal(now.aux.x, now.x)
        assert parallel or len(ALIVE) < 5

    with ThreadPoolExecutor(4) as pool:
        workers = pool if parallel else None
        result = jg.maximize(fun, BOUNDS, jit=False, callback=look, workers=workers, **OPTIONS)
    np.testing.assert_array_equal(result.aux.x, result.x)
    assert len(calls) == result.nfev == 20


def test_a_best_trial_from_a_checkpoint_is_made_again(tmp_path):
    for _ in range(2):
        result = jg.minimize(
            lambda x: (x.sum(), 2 * x), BOUNDS, jit=False, checkpoint=tmp_path / "run", **OPTIONS
        )
        np.testing.assert_array_equal(result.aux, 2 * result.x)


def shifted(x, shift):
    return ((x - shift) ** 2).sum(), {"x": x, "count": jnp.int32(2**30 + 1), "name": "bowl"}


def test_a_jax_function_keeps_the_types_of_its_aux():
    result = jg.minimize(shifted, BOUNDS, args=(0.5,), **OPTIONS)
    np.testing.assert_array_equal(result.aux["x"], result.x)
    assert (result.aux["count"], result.aux["name"]) == (2**30 + 1, "bowl")


def test_aux_passes_through_vmap_and_grad():
    def solve(shift):
        result = jg.minimize(shifted, [(-1, 2)], args=(shift,), **OPTIONS)
        return result.aux["x"][0], result.x[0]

    (aux, x), slope = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(jnp.arange(2.0))
    np.testing.assert_array_equal(aux, x)
    np.testing.assert_allclose(slope, 1, rtol=1e-5)


@pytest.mark.parametrize("jit", [False, True])
def test_a_fit_has_aux(jit):
    result = jg.least_squares(lambda p: (p - 1, 3 * p), BOUNDS, jit=jit, **OPTIONS)
    np.testing.assert_allclose(result.aux, 3 * result.x, rtol=1e-6)
    np.testing.assert_allclose(result.details["residuals"], result.x - 1, rtol=1e-6)


@pytest.mark.parametrize("jit", [False, True])
def test_a_missing_or_unannounced_aux_is_named(jit):
    with pytest.raises(TypeError, match="must return a pair"):
        jg.minimize(lambda x: x, BOUNDS, jit=jit, **OPTIONS)
    with pytest.raises(TypeError, match="pass has_aux=True"):
        jg.minimize(lambda x: (x[0], {}), BOUNDS, jit=jit)
