import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.methods.nested.envelope import outer_jacobian
from jaxglobal.store.outcome import Trial


def bowl(x, centre=0.3):
    return jnp.sum((x - centre) ** 2)


def test_three_levels_of_grids_try_the_whole_product_once():
    bounds = {"a": (0, 1), "b": jg.Integer(1, 3), "c": [(0, 2), (5, 5)], "d": jg.Choice([7, 9])}
    method = jg.Nested(
        [["d", "c[1]"], ["b", 0], ["c[0]"]],
        methods="grid",
        budgets=[9, 12, 3],
        batch_sizes=[2, 5, 2],
    )
    result = jg.maximize(lambda x: x["a"] + x["b"] * x["d"] - x["c"][0], bounds, method=method)
    x = jax.tree.map(lambda a: np.asarray(a, float)[: result.nfev], result.trials.x)
    tried = sorted(zip((3 * x["a"]).round(4), x["b"], x["c"][:, 0], x["d"], strict=True))
    assert tried == list(itertools.product(range(4), (1, 2, 3), (0, 1, 2), (7, 9)))
    assert (result.fun, result.nfev, result.batch_size) == (28, 72, 20)
    assert result.status == jg.Status.EXHAUSTED


def test_the_outer_search_is_told_each_inner_best_by_the_index_rule():
    def fun(x):
        return jnp.sin(9 * x[0]) + (x[1] - x[0]) ** 2

    def limit(x):  # No inner point is feasible where x[0] > 0.6.
        return x[0] + 0.5 * x[1] - 0.6

    outer = jg.GlobalSearch()
    method = jg.Nested([1, 1], methods=[outer, "grid"], budgets=[None, 5], batch_sizes=[2, 5])
    result = jg.minimize(fun, [(0, 1)] * 2, constraints=limit, method=method, max_trials=103)
    assert (result.nfev, result.details["outer_trials"]) == (103, 22)

    search = jg.Search(
        [(0, 1)], method=outer, max_trials=103, batch_size=2, constraints=1, noise=False
    )
    state, infeasible = search.init(), 0
    for number in range(10):
        u, state = search.ask(state)
        np.testing.assert_allclose(result.trials.x[10 * number :][:10:5, 0], u[:, 0], atol=1e-5)
        x = np.array(np.meshgrid(u[:, 0], np.linspace(0, 1, 5), indexing="ij"), np.float32)
        g = limit(x)
        f = np.where(g <= 0, fun(x), np.inf)
        best = np.arange(2), np.where((g <= 0).any(1), f.argmin(1), g.argmin(1))
        infeasible += np.sum(g[best] > 0)
        state = search.tell(state, u, f[best], constraints=g[best])
    assert infeasible


@pytest.mark.parametrize("jac", [None, False])
def test_the_default_converges_along_a_constraint_that_couples_the_blocks(jac):
    with jax.enable_x64(jac is False):  # Differences of inner minima need more than float32.
        result = jg.minimize(
            lambda x: jnp.sum(jnp.arange(1, 6) * x**2),
            [(-1, 2)] * 5,
            constraints=lambda x: 1 - x.sum(),
            method=jg.Nested([2, 3]),
            jac=jac,
        )
    assert float(result.fun) == pytest.approx(1 / np.sum(1 / np.arange(1, 6)), abs=1e-3)


def test_the_default_converges_where_the_blocks_are_coupled():
    result = jg.minimize(lambda x: bowl(x) + x[0] * x[4], [(-1, 1)] * 5, method=jg.Nested([2, 3]))
    np.testing.assert_allclose(result.x, [0.2, 0.3, 0.3, 0.3, 0.2], atol=1e-3)
    assert result.nfev == 5000


def test_each_problem_under_vmap_ends_on_its_own():
    method = jg.Nested([1, 1], methods="grid", budgets=5, batch_sizes=[1, 2])

    def solve(centre):
        return jg.minimize(bowl, [(0, 1)] * 2, args=(centre,), method=method, target=0.0)

    results = jax.vmap(solve)(jnp.array([0.25, 0.75, 0.3]))
    np.testing.assert_array_equal(results.x, [[0.25] * 2, [0.75] * 2, [0.25] * 2])
    np.testing.assert_array_equal(results.nfev, [7, 19, 25])


def test_trials_may_come_back_late_and_in_any_order():
    method = jg.Nested([1, 1], methods="grid", budgets=[6, 5], batch_sizes=[2, 2])
    search = jg.Search([(0, 1)] * 2, method=method, max_trials=40, batch_size=3, noise=False)
    state, asked = search.init(), []
    for _ in range(12):
        x, state = search.ask(state)
        asked.append(np.asarray(x))
    assert not search.done(state)
    x = np.random.default_rng(0).permutation(np.unique(np.concatenate(asked), axis=0))
    state = search.tell(state, x, ((x - [0.4, 0.75]) ** 2).sum(1))
    result = search.result(state)
    assert search.done(state) and result.nfev == 30
    np.testing.assert_allclose(result.x, [0.4, 0.75], atol=1e-6)


@pytest.mark.parametrize(("value", "slope"), [(0.0, 2 - 3 * 4 / 2), (-0.5, 2)])
def test_the_outer_slope_follows_a_binding_constraint(value, slope):
    # f = 2u + 3v under 4u + 2v <= c: where that binds, v falls by 2 as u rises by 1.
    best = Trial(
        point=jnp.array([0.5, 0.5]),
        values=jnp.array([value, 1.0]),
        jacobian=jnp.array([[4.0, 2.0], [2.0, 3.0]]),
    )
    np.testing.assert_allclose(outer_jacobian(best, np.array([0]), np.array([1])), [[0], [slope]])


@pytest.mark.parametrize(
    ("blocks", "options", "message"),
    [
        ([3], {}, "two or more"),
        (3, {}, "sizes such as"),
        ([1, 0], {}, "at least 1"),
        ([1, [1, 2]], {}, "not both"),
        ([1, 1], {}, "add up to 2 variables, but bounds has 3"),
        ([[0], [1]], {}, r"'x\[2\]' 0 times"),
        ([[0, 1], [1, 2]], {}, r"'x\[1\]' 2 times"),
        ([[0], ["y"]], {}, "no variable 'y'"),
        ([1, 2], {"budgets": [4]}, "budgets must hold 2"),
        ([1, 2], {"batch_sizes": [0, 1]}, "batch_sizes must be at least 1"),
        ([1, 2], {"methods": "simplex"}, "methods must hold"),
        ([1, 2], {"costly": 3}, "costly must be callable"),
    ],
)
def test_a_wrong_option_is_named(blocks, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.minimize(bowl, [(0, 1)] * 3, method=jg.Nested(blocks, **options))
