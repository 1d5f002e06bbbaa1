"""Fits at any scale and precision: their answers, their errors, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxglobal as jg
from jaxglobal.engine.covariance import covariance
from jaxglobal.space.parse import from_scipys_pair, parse_bounds

T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(0, 0.02, len(T))
DECAY = 3 * np.exp(-0.7 * T) + NOISE
BEST, COVARIANCE = curve_fit(lambda t, a, k: a * np.exp(-k * t), T, DECAY, [3, 0.7], ftol=1e-14)
ERRORS = np.sqrt(np.diag(COVARIANCE))

MODELS = {
    "compiled": (True, lambda a, k: a * jnp.exp(-k * T)),
    "float64": (False, lambda a, k: a * np.exp(-k * T)),
    "float32": (False, lambda a, k: np.float32(a) * np.exp(-np.float32(k) * T.astype("f4"))),
    "six digits": (False, lambda a, k: np.round(a * np.exp(-k * T), 6)),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("unit", "size"), [(1e-19, 1), (1e22, 1), (1e-24, 1e-24)])
def test_the_errors_are_labelled_and_right_at_any_scale_and_precision(model, unit, size):
    jit, curve = MODELS[model]
    result = jg.least_squares(
        lambda p, unit, size: size * (curve(p["size"] / unit, p["rate"]) - DECAY),
        {"size": (0, 10 * unit), "rate": (0, 3)},
        args=(unit, size),
        jit=jit,
        max_trials=700,
    )
    found = [[each["size"] / unit, each["rate"]] for each in (result.x, result.details["errors"])]
    assert (abs(found[0] - BEST) < 0.05 * ERRORS).all()
    np.testing.assert_allclose(found[1], ERRORS, rtol=0.01)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_float32_errors_hold_where_their_squares_do_not(unit):
    fall = np.exp(-BEST[1] * T)
    jacobian = np.column_stack([fall / unit, -BEST[0] * T * fall]).astype("f4")
    residuals = (BEST[0] * fall - DECAY).astype("f4")
    _, errors = covariance(2, np.arange(2), residuals, jacobian, np)
    np.testing.assert_allclose(errors, ERRORS * [unit, 1], rtol=1e-4)


@pytest.mark.parametrize("jit", [True, False])
def test_a_short_pulse_at_unix_time(jit):
    def pulse(t, height, centre, width, xp=np):
        return height * xp.exp(-(((t - centre) / width) ** 2) / 2)

    t, start = np.arange(200.0, 240.0), 1.7e9
    data = pulse(t, 3, 222, 2) + NOISE
    best, spread = curve_fit(pulse, t, data, [3, 222, 2])
    result = jg.least_squares(
        lambda p: pulse(start + t, *p, jnp if jit else np) - data,
        [(0, 5), (start + 200, start + 240), (1, 9)],
        jit=jit,
    )
    np.testing.assert_allclose(result.x - [0, start, 0], best, atol=1e-4)
    np.testing.assert_allclose(result.details["errors"], np.sqrt(np.diag(spread)), rtol=1e-3)


def test_an_ill_conditioned_fit_needs_no_flag():
    t = np.linspace(100, 101, 40)
    data = 1 + 2 * t + 3 * t**2 + NOISE
    best, spread = np.polyfit(t, data, 2, cov=True)
    result = jg.least_squares(lambda p: jnp.polyval(p, t) - data, [(-2000, 3000)] * 3)
    np.testing.assert_allclose(result.x, best, rtol=1e-4)
    np.testing.assert_allclose(result.details["errors"], np.sqrt(np.diag(spread)), rtol=1e-4)


def test_under_vmap_the_errors_are_labelled_and_squares_that_underflow_are_no_success():
    def fit(size):
        return jg.least_squares(
            lambda p, size: size * (p["height"] - NOISE),
            {"height": (-1, 2)},
            args=(size,),
            method=jg.GlobalSearch(),
            max_trials=100,
        )

    result = jax.vmap(fit)(np.array([1, 1e-24]))
    assert result.success.tolist() == [True, False] and "underflow" in result.message[1]
    expected = NOISE.std(ddof=1) / len(T) ** 0.5
    np.testing.assert_allclose(result.details["errors"]["height"][0], expected, rtol=0.05)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("form", ["args", "masked", "closure"])
def test_a_missing_value_stops_the_fit_at_once(jit, form):
    data, calls = np.where(np.arange(len(T)) == 7, np.nan, DECAY), []
    args = {"args": (data,), "masked": (np.ma.masked_equal(DECAY, DECAY[7]),), "closure": ()}[form]
    hidden = DECAY if args else data

    def residuals(p, y=hidden):
        return calls.append(1) or p[0] * T - y

    with pytest.raises(ValueError, match="residual 7 is NaN"):
        jg.least_squares(residuals, [(0, 1)], args=args, jit=jit)
    assert len(calls) <= 32


def test_a_missing_value_that_the_model_leaves_out_does_no_harm():
    data = np.array([1, np.nan, 3])
    result = jg.least_squares(lambda p: (p - data)[::2], [(0, 5)], jit=False)
    assert result.x[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("bounds", "x0", "lower", "upper"),
    [
        (([0, 1, 2], [5, 6, 7]), None, [0, 1, 2], [5, 6, 7]),
        (([0], [5]), None, [0], [5]),
        ((0, [5, 10]), None, [0, 0], [5, 10]),
        ([(0, 1), (5, 10)], None, [0, 5], [1, 10]),
        (((0, 10), (0, 3)), None, [0, 0], [10, 3]),
    ],
)
def test_scipys_lower_and_upper_are_read_where_they_are_clear(bounds, x0, lower, upper):
    space = parse_bounds(from_scipys_pair(bounds, x0))
    assert (space.lower.tolist(), space.upper.tolist()) == (lower, upper)


@pytest.mark.parametrize("bounds", [([0, 0], [5, 10]), [[0, 0], [5, 10]], ((0, -1), (5, 10))])
def test_with_two_variables_both_forms_are_shown(bounds):
    with pytest.raises(ValueError, match=r"ambiguous.*jg\.Box\(\[0.*\[\(0"):
        jg.least_squares(lambda p: p, bounds)


def test_a_compiled_model_without_derivatives_has_the_same_errors():
    def curve(p):
        return (p[0] * np.exp(-p[1] * T) - DECAY).astype(np.float32)

    def residuals(p):
        shape = jax.ShapeDtypeStruct(T.shape, np.float32)
        return jax.pure_callback(lambda p: curve(np.asarray(p)), shape, p, vmap_method="sequential")

    result = jax.jit(lambda: jg.least_squares(residuals, [(0, 5), (0, 2)], max_trials=400))()
    np.testing.assert_allclose(result.details["errors"], ERRORS, rtol=0.01)
