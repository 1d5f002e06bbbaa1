import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jaxglobal as jg
from jaxglobal.engine.assemble import assemble
from jaxglobal.engine.method import Ranks
from jaxglobal.methods.bayesian import Bayesian, archive, surrogate, trust_region
from jaxglobal.methods.bayesian.model import GaussianProcess
from jaxglobal.run.session import Session
from jaxglobal.space.parse import parse_bounds

SQUARE = [(-5, 5)] * 2


def solve(fun, bounds=SQUARE, max_trials=100, **options):
    return jg.minimize(fun, bounds, max_trials=max_trials, jit=False, **options)


def bowl(x):
    return (x[0] - 1) ** 2 + 30 * (x[0] + x[1]) ** 2


def branin(x):
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def engine(bounds=SQUARE, method=None, max_trials=100, batch_size=1, **options):
    space, method = parse_bounds(bounds), method or jg.Hybrid()
    return assemble(space, method, max_trials=max_trials, batch_size=batch_size, **options)


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        ({}, True),
        ({"method": jg.Hybrid(seed=5)}, True),
        ({"gradients": True, "bounds": [jg.Real(0, 1), jg.Integer(0, 9)]}, True),
        ({"gradients": True}, False),
        ({"max_trials": 600}, False),
        ({"bounds": [(0, 1)] * 21}, False),
        ({"method": jg.Hybrid(hops=False)}, False),
        ({"method": jg.Hybrid(multistart=3)}, False),
    ],
)
def test_it_stands_in_for_the_plain_default_on_small_budgets(options, chosen):
    built = engine(**options)
    assert isinstance(built.method, Bayesian) == chosen
    assert not (chosen and built.setup.gradients)


@pytest.mark.parametrize("scale", [1, 2.0**-40, 2.0**40])
def test_a_slanted_bowl_at_any_scale(scale):
    result = solve(lambda x: scale * bowl(x), max_trials=60)
    np.testing.assert_allclose(result.x, [1, -1], atol=1e-4)


def test_it_finds_more_than_one_basin():
    result = solve(branin, [(-5, 10), (0, 15)], max_trials=150)
    assert result.fun == pytest.approx(5 / (4 * np.pi), abs=1e-8)
    good = result.trials.x[result.trials.fun < 0.41]
    assert len(set(np.round(good[:, 0] / np.pi))) >= 2


def test_a_short_run_is_the_start_of_a_longer_one():
    short, long = (solve(bowl, max_trials=count).trials.x for count in (30, 60))
    np.testing.assert_array_equal(short, long[:30])
    assert not short[0].any()  # The centre, as with any budget and seed.
    assert not np.isin(
        short, solve(bowl, method=jg.Hybrid(seed=1), noise=False).trials.x[1:9]
    ).any()


def test_the_model_hands_over_gradually():
    def waves(x):
        return bowl(x) + np.abs(np.sin(3 * x)).sum()

    alone, longer, longest = (
        solve(waves, max_trials=count, noise=False) for count in (300, 301, 560)
    )
    np.testing.assert_allclose(longer.trials.x[:12], alone.trials.x[:12], atol=1e-6)
    assert longer.fun == pytest.approx(alone.fun, abs=1e-4)
    np.testing.assert_array_equal(longest.trials.x[:40], longer.trials.x[:40])
    assert not np.array_equal(longest.trials.x[40], longer.trials.x[40])
    assert longest.nfev == 560
    assert longest.fun == pytest.approx((np.pi / 3 - 1) ** 2, abs=1e-6)  # At (π/3, -π/3).


def test_the_stages_list_their_minima_after_a_model_has_begun():
    minima = solve(lambda x: (x[0] ** 2 - 4) ** 2 + (x[1] ** 2 - 9) ** 2, max_trials=560).minima
    assert minima.count == 4
    np.testing.assert_allclose(abs(minima.x[:4]), [[2, 3]] * 4, atol=1e-5)


def test_a_narrow_rotated_valley_gets_its_digits():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]

    def valley(x):
        return np.log1p(np.array([1, 1e6]) @ (rotation @ (x - (1.2, -3.1))) ** 2 / 1e8) * 1e8

    assert solve(valley).fun < 1e-8


def test_failed_trials_are_a_hidden_constraint():
    result = solve(lambda x: np.nan if x.sum() < 0.5 else x @ x, [(-1, 1)] * 2, max_trials=150)
    assert result.fun == pytest.approx(0.125, abs=1e-2) and result.nfail


@pytest.mark.parametrize("value", [0.0, np.nan, 1e308])
def test_without_information_it_fills_the_space(value):
    points = solve(lambda x: value, max_trials=80, noise=False).trials.x
    assert len(np.unique(points, axis=0)) == 80
    assert np.histogram2d(*points.T, bins=3, range=SQUARE)[0].all()


def test_a_corner_of_two_constraints():
    result = solve(lambda x: x @ x, constraints=[lambda x: 0.5 - x[0], lambda x: 0.25 - x[1]])
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-3)


def test_a_mixed_space_whose_labels_mean_nothing():
    penalties = dict(zip("abcdefg", [0.9, 0.2, 1.0, 0.0, 1.1, 0.4, 0.3], strict=True))
    space = {
        "rate": jg.Real(1e-6, 1, log=True),
        "size": jg.Integer(1, 10**4, log=True),
        "rule": jg.Choice(list(penalties)),
    }

    def loss(x):
        return (np.log10(x["rate"]) + 2) ** 2 + np.log(x["size"] / 37) ** 2 + penalties[x["rule"]]

    best = solve(loss, space).x
    assert best == {"rate": pytest.approx(0.01, rel=1e-2), "size": 37, "rule": "d"}


def test_compiled_batches_under_vmap_in_float32():
    def run(shift, target):
        options = {"max_trials": 90, "batch_size": 4, "jac": False, "target": target}
        return jg.minimize(lambda x: bowl(x - shift), SQUARE, **options)

    shifts = jnp.array([0.0, 2.0, -1.5])
    result = jax.jit(jax.vmap(run))(shifts, jnp.array([-1, -1, 0.5]))
    assert result.nfev.tolist()[:2] == [90, 90] and result.nfev[2] < 60
    np.testing.assert_allclose(result.x[:2], [[1, -1], [3, 1]], atol=1e-3)
    assert min(pdist(batch).min() for batch in result.trials.x[0, :24].reshape(6, 4, 2)) > 1e-2


def test_copies_agree_only_if_they_move_in_step():
    def first_points(ranks):
        built = engine(ranks=ranks)
        state = built.method.init(built.setup)
        with pytest.MonkeyPatch.context() as patch:  # The start needs no model: skip compiling it.
            patch.setattr(GaussianProcess, "best", lambda *_: jnp.zeros(2, built.setup.dtype))
            patch.setattr(trust_region, "step", lambda _, region, *rest: (region.centre, region))
            ask = jax.jit(functools.partial(built.method.ask, built.setup))
            return ask(state, jnp.int32(1))[0].points.tolist()

    together = Ranks(count=2, gather=lambda tree: tree)
    assert first_points(together) == first_points(replace(together, number=np.int32(1)))
    assert first_points(Ranks(np.int32(0), 2)) != first_points(Ranks(np.int32(1), 2))


def test_a_full_archive_keeps_the_best_trial_and_goes_on_improving(x64):
    session = Session(engine(method=Bayesian(), max_trials=1000, external=True))
    rows = np.random.default_rng(0).uniform(-5, 5, (2 * archive.SLOTS, 2))
    rows[0] = 3.001, 3

    def lines(slips):
        return np.column_stack([slips, np.minimum(np.hypot(*(slips[:, :2] - 3).T), 0.01)])

    told = lines(session.external(rows))
    for _ in range(150):
        told = lines(session.exchange(told, 1))
    assert session.result().fun < 5e-4  # The best told was 1e-3.


def test_the_surrogate_matches_the_textbook_posterior(x64):
    generator = np.random.default_rng(0)
    trials, others = generator.random((12, 2)), generator.random((5, 2))
    targets, known = np.sin(4 * trials[:, 0]), np.arange(12) != 4

    def pairs(points):
        squares = (points.T[:, :, None] - trials.T[:, None]) ** 2
        own = (1 + (points**2).sum(1)) ** 2
        return surrogate.Pairs(squares=squares, quadratic=(1 + points @ trials.T) ** 2, own=own)

    fit, shape = jax.jit(surrogate.fit), surrogate.prior_mode(2, float)
    for _ in range(20):
        model = fit(shape, pairs(trials), targets * known, known, known)
        shape = model.hyperparameters
    *lengths, odds, noise = np.exp(shape)
    assert lengths[1] > 2 * lengths[0]  # The second axis does not matter.

    def kernel(a, b):
        rough = (1 + (((a[:, None] - b) / lengths) ** 2).sum(-1) / 4) ** -2
        return 1 + (rough + odds * (1 + a @ b.T) ** 2) / (1 + odds)

    cross = kernel(others, trials[known])
    gains = np.linalg.solve(kernel(trials[known], trials[known]) + noise * np.eye(11), cross.T).T
    mean, deviation = jax.jit(surrogate.predict)(model, pairs(others))
    np.testing.assert_allclose(mean, gains @ targets[known], atol=1e-7)
    left = np.diag(kernel(others, others) - gains @ cross.T)
    np.testing.assert_allclose(deviation**2, model.variance * left, rtol=1e-4)
