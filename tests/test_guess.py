"""A guess in place of a box, more starts, and an answer on a bound."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.space.parse import parse_bounds, with_guess

FREE = [(-np.inf, np.inf)] * 2


def bowl(x, at=(0.3, 1.7)):
    return (x[0] - at[0]) ** 2 + (x[1] - at[1]) ** 2


def test_the_scale_is_inverted_and_differentiated_rightly(x64):
    bounds = [jg.Real(-np.inf, np.inf), jg.Real(0, np.inf), jg.Real(-1e9, 1e9), jg.Real(0, 1)]
    bounds += [jg.Real(1e-3, np.inf, log=True), jg.Integer(0, 5)]
    space = parse_bounds(with_guess(bounds, [-30.0, 2.0, 0.0, 0.5, 1.0, 2]))
    points = np.random.default_rng(0).uniform(0.01, 0.99, (50, 6))
    rows = np.array([space.to_row(point, np) for point in points])
    assert all(map(space.contains, rows)) and rows[:, 0].min() < -1e30 and rows[:, 1].max() > 1e30
    assert np.allclose([space.to_point(row, np)[:5] for row in rows], points[:, :5], atol=1e-12)
    slopes = jax.jit(jax.vmap(lambda row: space.pull_back(row, jnp.ones((1, 6)))[0]))(rows)
    assert np.allclose(slopes, jax.jit(jax.vmap(jax.jacfwd(space.to_row)))(points).sum(1))


@pytest.mark.parametrize("bounds", [None, [(-1e6, 1e6)] * 2, [(0, 1e10)] * 2, [(0, None)] * 2])
@pytest.mark.parametrize(("x0", "error"), [([1, 1], 1e-9), (np.ones(2, np.float32), 2e-6)])
def test_a_vast_box_or_none_gives_full_precision(bounds, x0, error):
    result = jg.minimize(bowl, bounds, x0=x0, max_trials=100)
    assert abs(result.x - np.array([0.3, 1.7])).max() < error and "bound" not in result.message
    assert result.trials.x[0].tolist() == [1, 1] and abs(result.trials.x).max() < 50


def test_the_search_follows_a_slope_as_far_as_it_leads():
    far = jg.minimize(bowl, x0=[1, 1], args=((12345.678, -3e7),), max_trials=500)
    assert np.allclose(far.x, [12345.678, -3e7], rtol=1e-8)
    endless = jg.maximize(lambda x: x[1] - x[0] ** 2, x0=[1, 1], max_trials=500)
    assert endless.fun > 1e100 and "in x[1], so there may be no optimum" in endless.message


def test_the_search_widens_to_a_distant_basin_and_survives_an_overflow():
    def two_basins(x):
        return min((x - 1) ** 2, (x / 1000 + 2) ** 2 - 1) + 0 * math.exp(x)

    result = jg.minimize(two_basins, x0=0.0, jit=False)
    assert result.nfail and abs(result.x + 2000) < 0.01


@pytest.mark.parametrize(("scale", "spread"), [(1e-9, None), (1e-9, 1e-9), (1e6, [1e6, 3e6])])
def test_the_search_takes_the_scale_of_the_guess_or_the_spread(scale, spread):
    x0 = np.full(2, scale * (spread is None), np.float32)
    options = {"x0": x0, "spread": spread, "args": (np.float32(scale),), "max_trials": 100}
    result = jg.minimize(lambda x, scale: bowl(x / scale), **options)
    assert np.allclose(result.x / scale, [0.3, 1.7], atol=1e-4)


def test_a_fit_of_a_pytree_from_a_far_guess_has_the_errors_of_linear_algebra():
    t = np.linspace(0, 1, 20)
    y = 500 * t - 0.02 + np.random.default_rng(0).normal(0, 0.01, 20)
    x0 = {"slope": 1.0, "rest": {"offset": 0.0}}
    result = jg.least_squares(lambda p: p["slope"] * t + p["rest"]["offset"] - y, x0=x0)
    (slope, offset), covariance = np.polyfit(t, y, 1, cov=True)
    assert np.allclose([result.x["slope"], result.x["rest"]["offset"]], [slope, offset], atol=1e-8)
    assert np.isclose(result.details["errors"]["slope"], covariance[0, 0] ** 0.5)


def needles(x):
    """A broad bowl, and two narrow wells that a search would not come across."""
    wells = jnp.array([[-2.0, 2.0], [2.5, -1.0]])
    depths = jnp.array([20, 30]) * jnp.exp(-(((x[None] - wells) / 0.03) ** 2).sum(1))
    return (x**2).sum() - depths.sum()


STARTS = np.array([[1, 1], [-2.02, 2.02], [0.5, -2], [-1, -1], [2, 2], [2.52, -0.98]])


@pytest.mark.parametrize("batch_size", [1, 8])
def test_every_start_gets_a_descent(batch_size):
    result = jg.minimize(
        needles, [(-3, 3)] * 2, starts=STARTS, batch_size=batch_size, max_trials=500
    )
    assert all(abs(result.trials.x - start[None]).max(1).min() < 1e-6 for start in STARTS)
    assert np.allclose(result.minima.x[:2], [[2.5, -1], [-2, 2]], atol=1e-3)


def test_a_guess_and_starts_may_be_traced():
    def solve(shift, x0):
        def moved(x):
            return needles(x - shift)

        result = jg.minimize(moved, x0=x0, starts=STARTS + shift, max_trials=1000)
        return result.x[0], result

    shifts, guesses = jnp.array([0.0, 1.0, 0.0]), jnp.array([[0, 0], [1, 2], [0, jnp.inf]])
    slopes, results = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(shifts, guesses)
    assert np.allclose(results.x[:2], [[2.5, -1], [3.5, 0]], atol=1e-3)
    assert np.allclose(slopes[:2], 1, atol=1e-3) and results.status[2] == jg.Status.INVALID_INPUT


def test_ask_and_tell_from_a_guess():
    search = jg.Search(x0={"a": 1.0, "b": 1.0}, starts={"a": [40.0], "b": [-3.0]}, max_trials=150)
    state = search.init()
    while not search.done(state):
        x, state = search.ask(state)
        state = search.tell(state, x, bowl([np.asarray(x["a"]), np.asarray(x["b"])], (50, -7)))
    result = search.result(state)
    assert np.allclose([result.x["a"], result.x["b"]], [50, -7], atol=1e-2)
    assert abs(result.trials.x["a"] - 40).min() < 1e-3


def test_a_checkpoint_without_bounds_is_json_and_resumes_and_is_drawn(tmp_path):
    path, options = tmp_path / "run.jsonl", {"x0": [1, 1], "max_trials": 400}
    jg.minimize(bowl, x0=[1, 1], max_trials=50, checkpoint=path)
    resumed, whole = jg.minimize(bowl, checkpoint=path, **options), jg.minimize(bowl, **options)
    assert np.array_equal(resumed.trials.x, whole.trials.x)
    header, *_ = (json.loads(a, parse_constant=pytest.fail) for a in path.read_text().splitlines())
    assert [header["variables"][0][end] for end in ("low", "high")] == ["-inf", "inf"]
    with pytest.raises(ValueError, match="-inf:inf in place of"):
        jg.minimize(bowl, [(0, None)] * 2, checkpoint=path, **options)

    from matplotlib.figure import Figure

    from jaxglobal import plot

    for shown in (path,), (whole, bowl, FREE):
        low, high = plot.trials(*shown, resolution=5, ax=Figure().add_subplot()).get_xlim()
        assert -5 < low < 0.3 < 1 < high < 5


def test_the_message_names_the_variables_on_a_bound():
    bounds = {"low": (1, 2), "inside": (-1, 1), "fixed": (3, 3), "high": jg.Real(-np.inf, -4)}
    x0 = {"low": 1.5, "inside": 0.5, "fixed": 3, "high": -5}
    result = jg.minimize(lambda x: sum(a**2 for a in x.values()), bounds, x0=x0, max_trials=100)
    assert result.message.endswith("spent. The answer lies on a bound of high, low.")


def test_a_gradient_that_is_zero_everywhere_is_not_taken():
    def rounded(x):
        return jax.lax.scan(lambda total, a: (total + a**2, None), 0.0, jnp.round(10 * x))[0]

    options = {"bounds": [(-1, 2)] * 2, "max_trials": 100}
    result = jg.minimize(rounded, **options)
    assert result.njev == 0 and result.fun == 0
    assert jg.minimize(lambda x: rounded(x) + x[0], **options).njev == 100


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": None}, "without bounds.*x0"),
        ({"x0": None, "bounds": FREE}, r"x\[0\]: an infinite end needs a starting guess"),
        ({"x0": None, "bounds": [(0, 1)] * 2, "spread": 1}, "spread needs"),
        ({"x0": [0, np.inf]}, "x0 must be finite"),
        ({"x0": [0, np.nan]}, "x0 must be finite"),
        ({"bounds": [(2, np.inf)] * 2}, "x0 must lie within bounds"),
        ({"spread": 0}, "spread must be positive"),
        ({"spread": [1, -1]}, "spread must be positive"),
        ({"spread": np.inf}, "spread must be positive and finite"),
        ({"spread": [1, 1, 1]}, "spread must be a number, or numbers shaped like x0"),
        ({"spread": 1e-30}, "cannot resolve so small a spread"),
        ({"method": jg.BranchAndBound()}, "BranchAndBound covers a box and so needs one"),
        ({"method": jg.Covering()}, "Covering covers a box"),
        ({"starts": [1, 2]}, r"starts: x must have shape \(2, 2\)"),
        ({"starts": 1}, "first axis"),
        ({"starts": [[1, 1], [1, np.nan]]}, "point 1 must lie within bounds"),
        ({"starts": [[1, 1]], "method": jg.GlobalSearch()}, "starts needs the descents"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jg.minimize(bowl, **{"x0": [1, 1]} | options)
