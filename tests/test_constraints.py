"""Equalities, thin and curved regions, wide boxes and many constraints, with the default method.

Problems of one shape share a compiled search, so some carry a constraint that always holds.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import jaxglobal as jg

CUBE = [(-3, 4)] * 3
SLOPE = np.array([1.0, 2.0, 2.0])


def in_the_plane(fun, bounds, *constraints):
    return jg.minimize(fun, bounds, constraints=constraints, jit=False)


def in_space(fun, bounds=CUBE, **options):
    """For one inequality and a pair of equalities."""
    options = {"constraints": lambda x: -1.0, "max_trials": 1000, "jit": False} | options
    return jg.minimize(fun, bounds, **options)


def circle(x):
    return [x @ x - 9, x[1] - x[2]]


@pytest.mark.parametrize("width", [1e-4, 1e-6])
def test_a_thin_shell_is_followed_to_its_minimum(width):
    result = in_the_plane(
        lambda x: x[0] + 2 * x[1],
        [(-3, 4), (-4, 3)],
        lambda x: -5 - x[0],
        lambda x: abs(x @ x - 5) - width,
    )
    assert result.fun == pytest.approx(-np.sqrt(5 * (5 + width)), abs=1e-6)


@pytest.mark.parametrize("width", 10.0 ** np.arange(1, 10))
def test_a_corner_in_a_box_of_any_width(width):
    result = in_the_plane(
        lambda x: np.log1p(x[1]),
        [(-width, width), (0, width)],
        lambda x: x[0] ** 3 + 1 - x[1],
        lambda x: (2 - x[0]) ** 3 + 1 - x[1],
    )
    assert result.fun == pytest.approx(np.log(3), abs=1e-5)


def test_variables_and_constraints_on_very_different_scales():
    units = np.array([1e-3, 1e3])
    result = in_the_plane(
        lambda x: (x / units) @ [3, 4],
        [(-1e4, 2e4)] * 2,
        lambda x: 1e-8 * (-3 - x[1] / units[1]),
        lambda x: 1e8 * (np.sum((x / units) ** 2) - 25),
    )
    np.testing.assert_allclose(result.x / units, [-4, -3], atol=1e-4)


def test_scipys_objects_are_read_anew_at_every_call():
    limit = NonlinearConstraint(lambda x: x[0] + x[1], -np.inf, 4)
    line = LinearConstraint([[1.0, 0.0]], -np.inf, 5)

    def solve():
        return in_the_plane(lambda x: -2 * x[0] - x[1], [(0, 5)] * 2, limit, line).x

    np.testing.assert_allclose(solve(), [4, 0], atol=1e-6)
    limit.ub, line.A[0, 0] = 1, 20
    np.testing.assert_allclose(solve(), [0.25, 0.75], atol=1e-6)


def test_a_linear_constraint_is_applied_at_full_precision():
    def solve(shift):
        line = LinearConstraint(np.ones((2, 2)), 0, 1)
        options = {"constraints": line, "method": jg.GlobalSearch(), "batch_size": 4}
        return jg.minimize(lambda x: x[0] + shift, [(0, 1)] * 2, **options).fun

    products = str(jax.make_jaxpr(solve)(0.0)).split("dot_general")[1:]
    assert products and all("HIGHEST" in each[:300] for each in products)


@pytest.mark.parametrize("tol", [None, 1e-9, 1e-2])
def test_equalities_are_met_to_their_tolerance(tol):
    result = in_space(lambda x: SLOPE @ x, equalities=circle, equality_tol=tol)
    tol = tol or 1e-6
    assert result.success and result.maxcv == np.abs(circle(result.x)).max() <= tol
    assert result.fun == pytest.approx(-3 * np.sqrt(9 + tol), abs=1e-7)
    made = result.trials
    np.testing.assert_array_equal(made.constraints[:, 1:], [circle(x) for x in made.x])
    np.testing.assert_array_equal(made.feasible, abs(made.constraints[:, 1:]).max(1) <= tol)


def test_an_equality_in_a_box_a_million_times_too_wide():
    result = in_space(lambda x: SLOPE @ x, [(-1e6, 2e6)] * 3, equalities=circle)
    np.testing.assert_allclose(result.x, -SLOPE, atol=1e-3)


def test_redundant_equalities_are_fine():
    result = in_space(lambda x: x @ x, equalities=lambda x: [x.sum() - 3, 2 * x.sum() - 6])
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("equalities", "least"),
    [
        (lambda x: [x.sum() - 1, x.sum() - 2], 0.5),
        (lambda x: [x @ x - 1, x[0] - 3], (7 - np.sqrt(17)) / 2),
    ],
)
def test_contradictory_equalities_give_the_least_violating_point(equalities, least):
    result = in_space(lambda x: x @ x, equalities=equalities)
    assert not result.success and "no feasible point" in result.message
    assert result.maxcv == np.abs(equalities(result.x)).max() == pytest.approx(least, abs=1e-4)


def test_nothing_is_called_beyond_an_inequality_but_all_are_off_an_equality():
    def guarded(function):
        return lambda x: function(x) if x[0] >= 0 else pytest.fail(f"called at {x}")

    result = in_space(
        guarded(lambda x: SLOPE @ x), constraints=lambda x: -x[0], equalities=guarded(circle)
    )
    assert result.fun == pytest.approx(-3 * np.sqrt(8), abs=1e-5)
    assert np.isfinite(result.trials.fun[~result.trials.feasible]).any()


def test_scipys_dicts_keep_their_sign_and_their_own_args():
    constraints = [
        {"type": "eq", "fun": lambda x, r: [x @ x - r**2, x[1] - x[2]], "args": (3,)},
        {"type": "ineq", "fun": lambda x: x[0]},
    ]
    result = in_space(lambda x, slope: slope @ x, args=(SLOPE,), constraints=constraints)
    assert result.fun == pytest.approx(-3 * np.sqrt(8), abs=1e-5)


def test_an_object_with_both_kinds_is_called_once_a_trial():
    calls = []
    both = NonlinearConstraint(
        lambda x: calls.append(x) or [x @ x, x[0], x[1] - x[2]], [9, 0, 0], [9, np.inf, 0]
    )
    result = in_space(lambda x: SLOPE @ x, constraints=both)
    assert result.fun == pytest.approx(-3 * np.sqrt(8), abs=1e-5) and len(calls) == result.nfev


def test_a_checkpoint_with_equalities_resumes_and_knows_its_problem(tmp_path):
    options = {"equalities": circle, "checkpoint": tmp_path / "run.jsonl"}
    in_space(lambda x: SLOPE @ x, callback=lambda so_far: so_far.nfev >= 30, **options)
    resumed = in_space(lambda x: SLOPE @ x, **options)
    assert resumed.nfev == 1000 and resumed.fun == pytest.approx(-9, abs=1e-5)
    with pytest.raises(ValueError, match="1 equalities, not 0"):
        in_space(sum, constraints=[sum, circle], checkpoint=options["checkpoint"])


def test_unordered_constraints_on_workers_are_all_called_everywhere():
    with ThreadPoolExecutor(2) as pool:
        result = jg.minimize(
            lambda x: x[0] + 2 * x[1],
            [(-3, 4), (-4, 3)],
            constraints=lambda x: -0.5 - x[0],
            equalities=lambda x: x @ x - 5,
            ordered=False,
            max_trials=400,
            jit=False,
            workers=pool,
        )
    np.testing.assert_allclose(result.x, [-0.5, -np.sqrt(4.75)], atol=1e-5)
    assert np.isfinite(result.trials.fun).all() and (result.trials.constraints[:, 0] > 0).any()


def test_an_equality_under_vmap_and_grad_in_float32():
    def answer(radius):
        result = jg.maximize(
            lambda x, r: -x[0] - 2 * x[1],
            [(-3, 4), (-4, 3)],
            args=(radius,),
            equalities=lambda x, r: r**2 - x @ x,
            max_trials=100,
        )
        return jnp.append(result.x, result.fun)

    radii = jnp.array([0.5, 1, 2.5])
    values, slopes = jax.vmap(lambda r: jax.jvp(answer, (r,), (1.0,)))(radii)
    unit = np.array([[-1, -2, 5]]) / np.sqrt(5)
    np.testing.assert_allclose(values, np.asarray(radii)[:, None] * unit, atol=2e-3)
    np.testing.assert_allclose(slopes, np.repeat(unit, 3, 0), atol=5e-3)


def test_five_thousand_half_spaces(x64):
    generator = np.random.default_rng(0)
    normals, cost = generator.normal(size=(5000, 5)), generator.normal(size=5)
    exact = linprog(cost, normals, np.ones(5000), bounds=(-3, 5))
    result = jg.minimize(
        lambda x: cost @ x,
        [(-3, 5)] * 5,
        constraints=LinearConstraint(normals, -np.inf, 1),
        max_trials=40,
    )
    np.testing.assert_allclose(result.x, exact.x, atol=1e-9)


def test_too_many_constraints_are_refused_at_once():
    with pytest.raises(ValueError, match="100,001 values, and the limit is 100,000"):
        jg.minimize(jnp.sum, [(0, 1)], constraints=lambda x: jnp.zeros(100_001) - x)


def test_the_real_variables_are_solved_again_for_each_whole_value(x64):
    """Every whole value has one feasible point, so no step in it alone can ever gain."""

    def cost(counts, size):
        return (counts[0] - 31.3) ** 2 + (counts[1] - 17.8) ** 2 + 40 * size

    result = jg.minimize(
        lambda x: cost(x[:2], x[2]),
        [jg.Integer(1, 200), jg.Integer(1, 200), jg.Real(0, 50)],
        equalities=lambda x: x[2] ** 2 * (x[0] + 2 * x[1]) - 900,
        max_trials=400,
    )
    counts = np.mgrid[1:201, 1:201]
    costs = cost(counts, np.sqrt(900 / (counts[0] + 2 * counts[1])))
    assert result.fun == pytest.approx(costs.min(), abs=1e-5)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(("side", "high"), [(5e-3, 0.1), (5e-3, 10), (3e7, 1e8)])
def test_the_default_tolerance_follows_the_scale_of_an_equality(side, high, jit):
    result = jg.minimize(
        lambda x, side: x[0] + x[1],
        [(1e-4, high)] * 2,
        args=(side,),
        equalities=lambda x, side: x[0] * x[1] - side**2,
        jit=jit,
    )
    np.testing.assert_allclose(result.x, side, rtol=2e-3)
    assert result.success


def test_the_default_tolerance_is_scaled_for_a_function_with_a_callback():
    calls = []

    def fun(x):
        jax.debug.callback(calls.append, x)
        return x[0] + x[1]

    options = {"equalities": lambda x: x[0] * x[1] - 2.5e-5, "x0": [0.09, 0.02]}
    result = jg.minimize(fun, [(1e-4, 0.1)] * 2, **options, max_trials=200)
    np.testing.assert_allclose(result.x, 5e-3, rtol=2e-3)
    np.testing.assert_allclose(result.trials.x[0], options["x0"])
    assert set(map(tuple, np.array(calls))) == set(map(tuple, np.array(result.trials.x)))


def test_the_default_tolerance_is_scaled_for_nested_in_python():
    result = jg.minimize(
        lambda x: (x[0] - 0.5) ** 2 + x[1],
        [(0, 1)] * 2,
        equalities=lambda x: 1e-7 * (x[1] - 0.25),
        method=jg.Nested([1, 1]),
        max_trials=400,
        jit=False,
    )
    np.testing.assert_allclose(result.x, (0.5, 0.25), atol=1e-3)


@pytest.mark.parametrize("traced", [False, True])
def test_search_scales_the_tolerance_of_a_small_equality(traced):
    size = 32 if traced else 4
    search = jg.Search([(1e-4, 0.1)] * 2, equalities=1, max_trials=640, batch_size=size)

    def step(state, _=None):
        x, state = search.ask(state)
        return search.tell(state, x, x.sum(1), equalities=x.prod(1) - 2.5e-5), None

    state = search.init()
    if traced:
        state = jax.lax.scan(step, state, length=640 // size)[0]
    while not traced and not search.done(state):
        state = step(state)[0]
    result = search.result(state)
    np.testing.assert_allclose(result.x, 0.005, rtol=2e-2)
    assert result.success and result.maxcv < 1e-7 and result.nfev == 640


def test_a_few_trials_do_not_pass_a_small_equality_that_is_far_from_met():
    def product(x):
        return x[0] * x[1] - 2.5e-9

    equal = NonlinearConstraint(product, 0, 0)
    result = jg.minimize(sum, [(1e-6, 1e-3)] * 2, constraints=[equal], max_trials=15, jit=False)
    assert not result.success or abs(product(result.x)) < 1e-12


def test_a_callback_under_jit_does_not_change_the_tolerance_of_an_equality():
    def fun(x):
        jax.debug.callback(lambda _: None, x)
        return x.sum()

    equal = NonlinearConstraint(lambda x: x[0] * x[1] - 2.5e-5, 0, 0)
    solve = jax.jit(lambda: jg.minimize(fun, [(1e-4, 0.1)] * 2, constraints=[equal]).x)
    np.testing.assert_allclose(solve(), 0.005, rtol=0.05)
