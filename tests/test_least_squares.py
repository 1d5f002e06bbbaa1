"""`least_squares`, against SciPy's `curve_fit` started at the truth."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxglobal as jg
from jaxglobal.backend import rows

T = np.linspace(0, 5, 80)
TRUTH = np.array([2.0, 0.4, 13.0])
BOUNDS = [(0, 10), (0, 3), (1, 30)]


def ringing(p, t=T, xp=np):
    return p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t)


DATA = ringing(TRUTH) + 0.05 * np.random.default_rng(0).normal(size=len(T))
BEST, COVARIANCE = curve_fit(lambda t, *p: ringing(p, t), T, DATA, TRUTH, ftol=1e-14, xtol=1e-14)


def misfit(p, xp=np):
    return ringing(p, T, xp) - DATA


def assert_is_the_best_fit(result):
    np.testing.assert_allclose(result.x, BEST, rtol=1e-6)
    np.testing.assert_allclose(result.details["covariance"], COVARIANCE, rtol=1e-3, atol=1e-9)
    assert result.fun == pytest.approx((misfit(BEST) ** 2).sum(), rel=1e-10)


def test_a_compiled_fit_with_residuals_as_a_pytree(x64):
    def halves(p, cut):
        return {"early": misfit(p, jnp)[:cut].reshape(2, -1), "late": misfit(p, jnp)[cut:]}

    result = jg.least_squares(halves, BOUNDS, args=(30,), max_trials=500)
    assert_is_the_best_fit(result)
    np.testing.assert_allclose(result.details["residuals"]["late"], misfit(BEST)[30:], atol=1e-5)
    assert result.details["residuals"]["early"].shape == (2, 15)
    assert result.njev == 500 and result.trials.constraints.shape == (500, 0)
    assert result.trials.feasible.all() and result.maxcv == 0


def test_forward_mode_is_enough_and_nan_is_a_failed_trial(x64):
    def looped(p):
        values = jax.lax.while_loop(lambda c: c[0], lambda c: (False, misfit(p, jnp)), (True, T))[1]
        return values.at[7].add(jnp.where(p[0] > 6, jnp.nan, 0))

    result = jg.least_squares(looped, BOUNDS, max_trials=500, jac=True)
    assert_is_the_best_fit(result)
    assert result.njev == 500 and result.nfail == (result.trials.x[:, 0] > 6).sum() > 0


def test_a_python_fit_keeps_its_budget_resumes_and_logs_no_residuals(tmp_path):
    calls = []

    def counted(p):
        calls.append(p)
        return misfit(p)

    options = {"max_trials": 1000, "jit": False, "checkpoint": tmp_path / "fit.jsonl"}
    jg.least_squares(counted, BOUNDS, callback=lambda so_far: so_far.nfev >= 50, **options)
    result = jg.least_squares(counted, BOUNDS, **options)
    assert_is_the_best_fit(result)
    # Each call measured its own details.
    assert result.nfev == 975 and len(calls) == 975 + 2 * 9
    assert result.trials.constraints.size == 0
    with pytest.raises(ValueError, match="with a fit's residuals"):
        jg.minimize(np.sum, BOUNDS, **options)


def test_a_warm_start_needs_only_the_sums():
    near = TRUTH[None] + [[0.1, 0, 0], [0, 0.1, 0]]
    given = near, [(misfit(p) ** 2).sum() for p in near]
    result = jg.least_squares(misfit, BOUNDS, max_trials=1000, jit=False, warm_start=given)
    assert_is_the_best_fit(result)
    np.testing.assert_array_equal(result.trials.x[:2], near)


def test_fixed_and_whole_variables_have_no_variance(x64):
    bounds = {"decay": (0, 3), "height": (2, 2), "pitch": jg.Integer(1, 30)}
    result = jg.least_squares(
        lambda p: misfit([p["height"], p["decay"], p["pitch"]], jnp), bounds, max_trials=300
    )
    decay, variance = curve_fit(lambda t, d: ringing([2, d, 13], t), T, DATA, [0.4], ftol=1e-14)
    assert result.x == pytest.approx({"decay": decay[0], "height": 2, "pitch": 13}, rel=1e-6)
    np.testing.assert_allclose(result.details["covariance"], np.diag([*variance[0], 0, 0]), 1e-4)


def test_a_constraint_holds_and_guards_the_residuals():
    def guarded(p):
        assert p[0] + p[1] <= 1
        return p - np.array([1, 2])

    limits = [lambda p: p[0] + p[1] - 1, lambda p: -1.0]
    result = jg.least_squares(guarded, [(-3, 4), (-4, 3)], constraints=limits, jit=False)
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-5)
    assert np.isinf(result.details["covariance"]).all()  # Two data cannot show their own noise.


def test_recurrences_with_their_own_data_and_bounds_under_two_vmaps(monkeypatch):
    monkeypatch.setattr(rows, "_PIECE", 2**12)
    truth = np.random.default_rng(0).uniform([0.5, 1], [0.9, 50], (2, 3, 2))
    data = truth[..., 1:] * truth[..., :1] ** np.arange(1, 13)

    def fit(data, most):
        def residuals(p):
            return jax.lax.scan(lambda y, seen: (p[0] * y, p[0] * y - seen), p[1], data)[1]

        return jg.least_squares(residuals, [(0, 1), (0, most)], max_trials=200).x

    found = jax.jit(jax.vmap(jax.vmap(fit)))(data, 3 * truth[..., 1])
    np.testing.assert_allclose(found, truth, rtol=1e-5)


def test_lines_under_vmap_and_grad_match_the_normal_equations():
    design = np.column_stack([np.ones(9), np.linspace(-1, 2, 9)]).astype(np.float32)

    def fit(y):
        result = jg.least_squares(
            lambda p, y: design @ p - y, [(-5, 4)] * 2, args=(y,), max_trials=9
        )
        return result.x, (result.x, result.details["covariance"])

    data = np.random.default_rng(1).normal(size=(3, 9)).astype(np.float32)
    slopes, (fitted, covariances) = jax.vmap(jax.jacrev(fit, has_aux=True))(data)
    inverse = np.linalg.pinv(design)
    np.testing.assert_allclose(fitted, data @ inverse.T, atol=1e-3)
    np.testing.assert_allclose(slopes, np.broadcast_to(inverse, slopes.shape), atol=1e-4)
    variances = ((data @ inverse.T @ design.T - data) ** 2).sum(1) / 7
    np.testing.assert_allclose(covariances, variances[:, None, None] * (inverse @ inverse.T), 1e-3)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("returned", [None, (), 1j * np.ones(2), "three"])
def test_residuals_must_be_real_numbers(returned, jit):
    with pytest.raises(TypeError, match="residuals must return real numbers"):
        jg.least_squares(lambda p: returned, BOUNDS, jit=jit)


def test_two_frequencies_are_found_by_differences():
    t = np.linspace(0, 10, 60)
    data = np.sin(7 * t) + 2 * np.sin(13 * t) + 0.1 * np.cos(3 * t)
    result = jg.least_squares(
        lambda p: np.sin(p[0] * t) + 2 * np.sin(p[1] * t) - data,
        [(0, 18)] * 2,
        max_trials=6000,
        jit=False,
    )
    np.testing.assert_allclose(result.x, [7, 13], atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_once_the_record_is_stuck_the_axes_are_searched_through_other_minima(seed):
    t, truth = np.linspace(0, 10, 60), np.array([7.0, 13.0, 4.0])

    def waves(p):
        return jnp.arange(1.0, 4.0) @ jnp.sin(jnp.outer(p, t))

    data, method = waves(truth) + 0.1 * np.cos(3 * t), jg.Hybrid(seed=seed)
    result = jg.least_squares(
        lambda p: waves(p) - data, [(1, 18)] * 3, max_trials=12_000, method=method
    )
    np.testing.assert_allclose(result.x, truth, atol=0.01)
    later = np.asarray(result.trials.x)[np.argmax(result.trials.fun < 1.001 * result.fun) :][500:]
    offsets = np.unique(later - truth, axis=0)

    def far_lines(axis):
        lines, counts = np.unique(np.delete(offsets, axis, 1), axis=0, return_counts=True)
        return (abs(lines[counts >= 20]).max(1, initial=0) > 0.5).sum()

    assert sum(map(far_lines, range(3))) >= 3  # Without redraws, at most two.


def test_by_differences_too_the_axes_are_searched_through_other_minima():
    t = np.linspace(0, 10, 60)

    def waves(p):
        return np.arange(1.0, 4.0) @ np.sin(np.outer(p, t))

    def roams(seed):
        """Whether 20 points lie on a line that passes far from the record of their time."""
        options = {"max_trials": 12_000, "method": jg.Hybrid(seed=seed), "jit": False}
        trials = jg.least_squares(lambda p: waves(p) - data, [(1, 18)] * 3, **options).trials
        held = trials.x[:, 1:]
        lines, counts = np.unique(held, axis=0, return_counts=True)
        times = [np.flatnonzero((held == line).all(1))[19] for line in lines[counts >= 20]]
        return any(abs(held[at] - held[trials.fun[:at].argmin()]).max() > 0.5 for at in times)

    data = waves([7.0, 13.0, 4.0]) + 0.1 * np.cos(3 * t)
    assert sum(map(roams, range(4))) >= 2  # Nine seeds in ten do.


@pytest.mark.parametrize(
    ("failures", "options"), [(50, {}), (1, {"callback": lambda _: False}), (10**9, {})]
)
def test_a_fit_in_python_may_fail_before_its_residuals_are_counted(failures, options):
    calls = itertools.count()

    def residuals(x):
        if next(calls) < failures:
            raise ArithmeticError
        return np.array([x[0] - 1, x[1] - 0.5, x[0] * x[1] - 0.5])

    result = jg.least_squares(
        residuals, [(-2, 2)] * 2, jit=False, catch=ArithmeticError, max_trials=200, **options
    )
    assert (result.nfail, result.success) == (min(failures, result.nfev), failures < 200)
    if result.success:
        np.testing.assert_allclose(result.x, [1, 0.5], atol=1e-6)


def test_a_warm_start_whose_best_point_fails_is_named_as_the_cause():
    options = {"jit": False, "catch": ZeroDivisionError, "warm_start": ([[0.0]], [np.nan])}
    with pytest.raises(ValueError, match="warm_start: residuals failed at its best point"):
        jg.least_squares(lambda x: [1 / float(x[0])], [(0, 1)], **options)
