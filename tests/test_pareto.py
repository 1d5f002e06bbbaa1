import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal._pareto import non_dominated
from jaxglobal.methods.pareto import weights as lattices
from jaxglobal.methods.pareto.dominance import padded_front

BOUNDS = [(0, 1), (-1, 1), (-1, 1)]


def concave(x, scale):
    """The front is a quarter circle, which no weighted sum reaches."""
    radius, angle = 1 + jnp.sum((x[1:] - 0.3) ** 2), x[0] * jnp.pi / 2
    return radius * jnp.cos(angle), scale * radius * jnp.sin(angle)


@pytest.fixture(scope="module")
def front():
    return jg.pareto(concave, BOUNDS, args=(1.0,), max_trials=1000)


def undominated(values):
    a, b = values[:, None], values[None]
    return np.unique(values[~((b <= a).all(2) & (b < a).any(2)).any(1)], axis=0)


def test_a_concave_front_is_covered(front):
    angles = np.linspace(0, np.pi / 2, 50)
    truth = np.column_stack([np.cos(angles), np.sin(angles)])
    assert np.linalg.norm(truth[:, None] - front.fun[None], axis=2).min(1).max() < 0.04
    np.testing.assert_array_equal(front.fun, undominated(front.trials.fun))
    np.testing.assert_allclose(
        np.transpose(jax.vmap(concave, (0, None))(front.x, 1.0)), front.fun, atol=1e-5
    )
    assert front.nfev == len(np.unique(front.trials.x, axis=0)) == 1000


def test_the_scale_of_an_objective_changes_no_trial(front):
    scaled = jg.pareto(concave, BOUNDS, args=(2.0**30,), max_trials=1000)
    np.testing.assert_array_equal(scaled.trials.x, front.trials.x)


def test_picking_by_weights_and_by_limits(front):
    np.testing.assert_allclose(front.pick().fun, [0.5**0.5] * 2, atol=0.03)
    np.testing.assert_allclose(front.pick([4, 3]).fun, [0.6, 0.8], atol=0.03)
    x, fun = front.pick(limits=[None, 0.6])
    assert fun[1] <= 0.6 and fun[0] == front.fun[front.fun[:, 1] <= 0.6, 0].min()
    np.testing.assert_allclose(concave(x, 1.0), fun, atol=1e-5)
    with pytest.raises(ValueError, match="no point of the front meets"):
        front.pick(limits=[0.1, 0.1])
    for weights in [1], [0, 0], [-1, 1], 3:
        with pytest.raises(ValueError, match="weights must"):
            front.pick(weights)


def test_plain_python_with_a_constraint_a_choice_and_failures():
    calls = []

    def fun(x):
        assert x["t"] >= 0.2
        calls.append(x)
        if x["t"] > 0.9:
            return [np.nan] * 3
        return x["t"], 1 - x["t"], x["t"] ** 2 + (x["kind"] != "good")

    bounds = {"t": (0, 1), "kind": jg.Choice(["poor", "good", "bad"])}
    found = jg.pareto(
        fun, bounds, constraints=lambda x: 0.2 - x["t"], max_trials=200, batch_size=3, jit=False
    )
    assert found.nfev == 200 and len(calls) == np.sum(found.trials.x["t"] >= 0.2)
    assert found.nfail == sum(x["t"] > 0.9 for x in calls) > 0
    np.testing.assert_array_equal(found.fun, undominated(found.trials.fun[found.trials.feasible]))
    assert found.pick().x["kind"] == "good"
    assert 0.2 <= found.x["t"].min() < 0.22 and 0.88 < found.x["t"].max() <= 0.9


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_the_filter_agrees_with_the_definition(objectives):
    values = np.random.default_rng(0).integers(0, 12, (300, objectives)).astype(float)
    values = values[values.sum(1) > 5 * objectives]
    np.testing.assert_array_equal(values[non_dominated(values)], undominated(values))
    valid = np.arange(len(values)) % 3 > 0
    places, count = jax.jit(padded_front)(values, valid)
    np.testing.assert_array_equal(values[places[:count]], undominated(values[valid]))


def test_wrong_uses_are_named():
    with pytest.raises(ValueError, match="two objectives or more"):
        jg.pareto(jnp.sum, BOUNDS)
    with pytest.raises(TypeError, match="fun must return a vector"):
        jg.pareto(lambda x: {"a": x[0]}, BOUNDS)
    with pytest.raises(TypeError, match="a front has no derivative"):
        jax.eval_shape(jax.grad(lambda s: jg.pareto(concave, BOUNDS, args=(s,)).fun[0, 1]), 1.0)


def test_a_checkpoint_continues_and_is_no_problem_of_one_objective(tmp_path):
    def fun(x):
        if len(calls) == stop:
            raise KeyboardInterrupt
        calls.append(x)
        return x[0] ** 2, (x[0] - 1) ** 2

    def solve(name):
        return jg.pareto(fun, [(-2, 2)], max_trials=60, jit=False, checkpoint=tmp_path / name)

    calls, stop = [], 25
    with pytest.raises(KeyboardInterrupt) as caught:
        solve("halves")
    np.testing.assert_array_equal(caught.value.result.trials.x, calls)
    stop = None  # So the function looks different, and one trial is repeated.
    resumed = solve("halves")
    assert calls.pop(25) in calls[:25]
    np.testing.assert_array_equal(calls, resumed.trials.x)
    np.testing.assert_array_equal(resumed.trials.fun, solve("whole").trials.fun)
    with pytest.raises(ValueError, match="made for several objectives"):
        jg.minimize(sum, [(-2, 2)], constraints=sum, jit=False, checkpoint=tmp_path / "whole")


@pytest.mark.parametrize("seed", range(3))
def test_a_front_on_the_surface_of_an_equality(seed):
    """On the unit sphere, the front of the first two coordinates is a quarter of its equator."""
    options = {"equalities": lambda x: x @ x - 1, "jit": False, "seed": seed}
    front = jg.pareto(lambda x: x[:2], [(-2, 3)] * 3, **options)
    residuals = (front.trials.x**2).sum(1) - 1
    np.testing.assert_array_equal(front.trials.feasible, abs(residuals) <= 1e-6)
    np.testing.assert_allclose((front.x**2).sum(1), 1, atol=1.001e-6)
    angles = np.linspace(0, np.pi / 2, 50)
    truth = -np.column_stack([np.cos(angles), np.sin(angles)])
    assert (front.fun[None] - truth[:, None]).max(2).min(
        1
    ).max() < 0.02  # Each is nearly dominated.
    assert front.nfail == 0


def largest_gap(found, truth):
    """From a point of the true front to the nearest one found, as a share of the front's extent."""
    return (
        np.linalg.norm((truth[:, None] - found[None]) / np.ptp(truth, axis=0), axis=2).min(1).max()
    )


@pytest.mark.parametrize("jit", [False, True])
def test_twenty_weights_that_sum_to_one_give_the_whole_front(jit):
    options = {"equalities": lambda w: w.sum() - 1, "equality_tol": 1e-5, "jit": jit}
    budget = 1000 if jit else 3000
    front = jg.pareto(lambda w: (w @ w, w[0]), [(0, 1)] * 20, max_trials=budget, **options)
    first = np.linspace(0, 0.05, 50)
    truth = np.column_stack([first**2 + (1 - first) ** 2 / 19, first])
    np.testing.assert_allclose(front.fun.min(0), [0.05, 0], atol=2e-6)
    assert largest_gap(front.fun, truth) < 0.05


def test_gradients_find_a_concave_front_among_thirty_variables():
    def zdt2(x):
        height = 1 + 9 * x[1:].mean()
        return x[0], height - x[0] ** 2 / height

    front, first = jg.pareto(zdt2, [(0, 1)] * 30, max_trials=1000), np.linspace(0, 1, 50)
    assert largest_gap(front.fun, np.column_stack([first, 1 - first**2])) < 0.03


def test_a_far_end_joins_a_front_that_is_still_short():
    lattice, points = lattices.spread(2, 10), jnp.zeros((1, 1))
    leaders = lattices.empty(lattice, 1, np.float32)
    challenge = jax.jit(
        lambda old, v: lattices.challenge(old, lattice, points, v, np.ones(1, bool))
    )
    for values in [0, 1], [1e-6, 0.999], [1, 0]:
        leaders, _ = challenge(leaders, np.float32([values]))
    np.testing.assert_allclose(leaders.scale, [1, 1], atol=0.01)


def test_fronts_under_jit_and_vmap_are_padded_and_can_be_picked_from():
    def solve(least):
        limit = lambda x, _: least - x[0]  # noqa: E731
        front = jg.pareto(concave, BOUNDS, args=(1.0,), constraints=limit, max_trials=200)
        return front, front.pick([4, 3])

    fronts, picks = jax.device_get(jax.jit(jax.vmap(solve))(jnp.array([0.0, 0.5, 2.0])))
    assert fronts.fun.shape == (3, 200, 2) and fronts.success.tolist() == [True, True, False]
    assert np.isnan(picks.fun[2]).all() and not fronts.nfail.any()
    for at, least in enumerate([0, 0.5]):
        front = jax.tree.map(lambda a: a[at], fronts)  # noqa: B023
        x, fun, made = front.x[: front.count], front.fun[: front.count], front.trials
        np.testing.assert_array_equal(fun, undominated(made.fun[made.x[:, 0] >= least]))
        np.testing.assert_allclose([concave(each, 1.0) for each in x], fun, atol=1e-5)
        assert np.isnan(front.fun[front.count :]).all() and np.isnan(front.x[front.count :]).all()
        np.testing.assert_array_equal(front.pick([4, 3]).x, picks.x[at])


@pytest.mark.parametrize("jit", [False, True])
def test_a_callback_stops_a_front_and_a_warm_start_goes_on_from_it(jit, caplog):
    def solve(low, **options):
        options |= {"constraints": lambda x: x[0] - 1.5, "max_trials": 60, "jit": jit}
        return jg.pareto(lambda x: (x[0] ** 2, (x[0] - 1) ** 2), [(low, 2)], **options)

    def look(now):
        np.testing.assert_array_equal(now.fun, undominated(now.trials.fun[now.trials.feasible]))
        return now.nfev == 25

    first = solve(-2, callback=look)
    assert (first.nfev, first.status) == (25, jg.Status.CALLBACK)
    made = first.trials
    inside = made.x[:, 0] >= 0.25
    for source in first, (made.x[inside], made.fun[inside], made.constraints[inside]):
        second = solve(0.25, warm_start=source)
        np.testing.assert_array_equal(second.trials.fun[: inside.sum()], made.fun[inside])
        assert second.nfev == len(np.unique(second.trials.x)) == 60
    assert f"{25 - inside.sum()} of the warm start's trials" in caplog.text
