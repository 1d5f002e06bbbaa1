"""Inputs that trip optimisers, with the default method, compiled and on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxglobal as jg

SQUARE = [(-1, 1)] * 2


def rastrigin(x, xp):
    return (x**2 + 10 * (1 - xp.cos(2 * np.pi * x))).sum()


# These share one compiled program, through `lax.switch`.
PLANE = {
    "nan": lambda x, xp: xp.sum(x) * np.nan,
    "inf": lambda x, xp: xp.where(x[0] < 0, np.inf, (x[0] - 0.5) ** 2 + x[1] ** 2),
    "hole": lambda x, xp: xp.where(x[0] + x[1] < 0.5, np.nan, (x**2).sum()),
    "nan gradient": lambda x, xp: ((x - 0.25) ** 2).sum() + xp.sqrt(xp.maximum(-x[0], 0)),
    "cusp": lambda x, xp: xp.sqrt(xp.abs(x[0])) + (x[1] - 0.25) ** 2,
    "tiny": lambda x, xp: 2.0**-40 * rastrigin(5 * (x - 0.3), xp),
    "huge": lambda x, xp: 2.0**40 * rastrigin(5 * (x - 0.3), xp),
    "steps": lambda x, xp: (xp.floor(20 * xp.abs(x - 0.3)) ** 2).sum(),
    "steep": lambda x, xp: xp.expm1(20 * ((x - 0.3) ** 2).sum()),
}


def switched(x, number):
    return jax.lax.switch(number, [lambda x, f=f: f(x, jnp) for f in PLANE.values()], x)


@pytest.fixture(params=["compiled", "host"])
def plane(request):
    def solve(name):
        if request.param == "compiled":
            return jg.minimize(switched, SQUARE, args=(list(PLANE).index(name),))
        return jg.minimize(PLANE[name], SQUARE, args=(np,), jit=False)

    return solve


def test_nan_everywhere_fails_with_the_reason(plane):
    result = plane("nan")
    assert not result.success and result.nfail == result.nfev == 2000
    assert "NaN" in result.message


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("inf", (0.5, 0)),
        ("nan gradient", (0.25, 0.25)),
        ("cusp", (0, 0.25)),
        ("tiny", (0.3, 0.3)),
        ("huge", (0.3, 0.3)),
        ("steep", (0.3, 0.3)),
    ],
)
def test_awkward_values_do_no_harm(plane, name, answer):
    np.testing.assert_allclose(plane(name).x, answer, atol=1e-4)


def test_a_minimum_at_the_edge_of_a_hole(plane):
    result = plane("hole")
    assert result.fun == pytest.approx(0.125, abs=1e-3)
    assert result.nfail == np.isnan(result.trials.fun).sum() > 0


def test_a_piecewise_constant_objective(plane):
    assert plane("steps").fun == 0


@pytest.mark.parametrize("jit", [True, False])
def test_the_budget_is_kept_exactly(jit):
    calls = []

    def flat(x):
        calls.append(x)
        return 0

    method = jg.GlobalSearch() if jit else None
    result = jg.minimize(flat, [(1, 10)], max_trials=10, batch_size=4, jit=jit, method=method)
    assert (result.nfev, result.nit, result.fun, result.batch_size) == (10, 3, 0, 4)
    assert jit or len(calls) == 10


@pytest.mark.parametrize(
    "bounds",
    [[(0, 1), (2, 3)], np.array([[0, 1], [2, 3]]), Bounds([0, 2], [1, 3]), jg.Box([0, 2], [1, 3])],
)
def test_bounds_are_read_as_pairs_of_floats(bounds):
    seen = []
    result = jg.minimize(lambda x: seen.append(x) or x[0] - x[1], bounds, jit=False)
    assert all(type(x) is np.ndarray and x.dtype == np.float64 for x in seen)
    assert np.all((np.array(seen) >= [0, 2]) & (np.array(seen) <= [1, 3]))
    assert tuple(result.x) == (0, 3)


def test_a_fixed_variable_leaves_the_search_and_a_while_loop_needs_no_gradient():
    def rosenbrock(x):
        square = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x[0]), (0, 1.0))
        return jnp.array([100 * (x[1] - square[1]) ** 2 + (1 - x[0]) ** 2])

    result = jg.minimize(rosenbrock, [(1, 1), (0, 2)])
    np.testing.assert_allclose(result.x, (1, 1), atol=1e-4)
    assert (result.nfev, result.njev) == (1000, 0)
    with pytest.raises(ValueError, match="jac=True"):
        jg.minimize(rosenbrock, [(1, 1), (0, 2)], jac=True)


@pytest.mark.parametrize("jit", [True, False])
def test_all_variables_fixed_is_one_trial(jit):
    result = jg.minimize(lambda x: x.sum(), [(1, 1), (2, 2)], jit=jit)
    assert (result.nfev, result.fun, result.success) == (1, 3, True)


@pytest.mark.parametrize("method", [None, jg.Covering(1, 0.1)])
def test_x0_is_that_one_trial_even_in_a_batch(method):
    options = {"x0": [1, 2], "batch_size": 4, "max_trials": 9, "method": method}
    result = jg.minimize(lambda x: x.sum(), [(1, 1), (2, 2)], **options)
    assert (result.nfev, result.fun, result.certified) == (1, 3, method is not None)


def test_float32_and_int_results_are_accepted_under_x64(x64):
    for cast in jnp.float32, jnp.int32:
        result = jg.minimize(lambda x, c=cast: c(x[0]), [(2, 9)], method=jg.GlobalSearch())
        assert result.fun.dtype == np.float64 and result.fun == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("jit", [True, False])
def test_the_users_exception_arrives_untouched(jit):
    error = KeyError("mine")

    def broken(x):
        raise error

    with pytest.raises(KeyError) as caught:
        jg.minimize(broken, SQUARE, jit=jit)
    assert caught.value is error


def test_a_vector_constraint_with_a_corner_optimum():
    result = jg.minimize(
        lambda x: (x**2).sum(), SQUARE, constraints=lambda x: jnp.array([0.5, 0.25]) - x
    )
    np.testing.assert_allclose(result.x, (0.5, 0.25), atol=1e-4)
    assert result.fun == pytest.approx(0.3125, abs=1e-4) and result.maxcv == 0
    infeasible = np.asarray(result.trials.constraints).max(1) > 0
    assert infeasible.any() and np.isnan(np.asarray(result.trials.fun)[infeasible]).all()


def test_on_the_host_nothing_is_called_where_an_earlier_constraint_fails():
    levels = np.array([0.5, 0.5, 0.9])

    def guarded(count, function):
        def call(x):
            assert np.all(x[:count] ** 3 >= levels[:count])
            return function(x)

        return call

    constraints = [guarded(i, lambda x, i=i: levels[i : i + 1] - x[i] ** 3) for i in range(3)]
    fun = guarded(3, lambda x: (x**2).sum())
    result = jg.minimize(fun, [(0, 1)] * 3, constraints=constraints, jit=False)
    assert result.fun == pytest.approx(2.192091, abs=1e-4)


def test_a_reachable_and_an_unreachable_constraint():
    def solve(constraint):
        return jg.minimize(lambda x: x[0], [(-10, 10)], constraints=constraint, jit=False)

    assert solve(LinearConstraint([[1.0]], 5, np.inf)).x[0] == pytest.approx(5, abs=1e-4)
    result = solve(NonlinearConstraint(lambda x: x[0], 11, np.inf))
    assert not result.success and "no feasible point" in result.message
    assert (result.x[0], result.maxcv) == (10, 1)


def test_a_dict_of_very_different_scales_maximised_from_x0():
    result = jg.maximize(
        lambda p: 1 - (1e3 * p["a"] - 0.5) ** 2 - (p["b"] / 1e4 - 0.5) ** 2,
        {"a": (1e-6, 1e-3), "b": (10, 1e4)},
        x0={"a": 1e-4, "b": 123.0},
        target=1 - 1e-10,
        jit=False,
    )
    assert result.x == pytest.approx({"a": 5e-4, "b": 5000}, rel=1e-4)
    assert result.status == jg.Status.TARGET and result.fun == np.nanmax(result.trials.fun)
    assert (result.trials.x["a"][0], result.trials.x["b"][0]) == (1e-4, 123.0)
