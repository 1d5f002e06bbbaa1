"""What the default does with a large budget, many variables or no gradients."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import policy
from jaxglobal.methods.local import recombination
from jaxglobal.methods.local.recombination import Recombination
from jaxglobal.methods.local.stage import Start
from jaxglobal.space.parse import parse_bounds
from jaxglobal.store.outcome import Trial

BOX = [(-5, 5)] * 10
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]


def solve(fun, seed=0, max_trials=10_000, **options):
    method = jg.Hybrid(seed=seed)
    return jg.minimize(fun, BOX, method=method, max_trials=max_trials, jit=False, **options)


def ripples(z):
    return z @ z + 10 * (1 - np.cos(2 * np.pi * z)).sum()


def test_a_long_run_takes_several_points_a_step_and_wastes_none():
    calls = []
    result = solve(lambda x: calls.append(x) or ripples(TURN @ (x - 1)), noise=False)
    assert result.nfev == len(calls) == len(np.unique(calls, axis=0)) == 10_000
    assert result.batch_size == 16 and result.nit < 2500
    np.testing.assert_array_equal(result.trials.x, calls)


def test_a_callback_still_sees_every_trial_of_a_long_run():
    seen = []
    solve(ripples, callback=lambda result: seen.append(result.nfev) or len(seen) == 40)
    assert seen == list(range(1, 41))


def test_a_long_run_resumes_as_if_it_had_not_stopped(tmp_path):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) == 1234:
            raise KeyboardInterrupt
        return ripples(x - 1)

    options = {"target": 1e-6, "noise": False}
    with pytest.raises(KeyboardInterrupt):
        solve(fragile, checkpoint=tmp_path / "run.jsonl", **options)
    resumed = solve(fragile, checkpoint=tmp_path / "run.jsonl", **options)
    unbroken = solve(lambda x: ripples(x - 1), **options)
    assert len(calls) == resumed.nfev + 1 > 1234
    np.testing.assert_array_equal(resumed.trials.x, unbroken.trials.x)


def test_differences_solve_an_ill_conditioned_bowl_in_few_steps():
    result = solve(lambda x: ((np.logspace(0, 3, 10) * (TURN @ (x - 1))) ** 2).sum(), target=1e-6)
    assert result.fun <= 1e-6 and result.nfev < 600


def test_evolution_is_not_held_by_the_faces_of_the_box():
    def steps(x):
        z = TURN @ (x - 3.9 * (-1) ** np.arange(10))
        return (np.logspace(0, 2, 10) * np.round(4 * z) ** 2).sum()

    assert sum(solve(steps, seed, target=0).fun == 0 for seed in range(4)) >= 3


def test_evolution_soon_learns_the_scales_of_the_axes():
    """With the covariance matrix alone, it ends near 3.4."""

    def kinked(x):
        return np.sqrt(abs(np.logspace(0, 4, 20) * (x - 1.3))).max()

    method = jg.Hybrid(local="evolution", evolution=False, separable=False)
    assert jg.minimize(kinked, [(-5, 5)] * 20, method=method, max_trials=6000, jit=False).fun < 2


def schwefel(x):
    """Each variable's best valley lies far from its second best. The minimum is 0."""
    return (418.98288727 - 100 * x * np.sin(np.sqrt(abs(100 * x)))).sum(-1)


@functools.cache
def recombiner():
    setup, stage = Setup(parse_bounds([(0, 1)] * 4), 1, 1), Recombination()
    step = jax.jit(lambda stage, state, tried: stage.advance(setup, state, tried, state.best.grade))
    return setup, stage, step


def recombine(fun, key, seed=(0.5,) * 4, trials=24_000, spent=0, record=(0.5,) * 4):
    """One run of the stage alone, on the unit cube, with one minimum that others have found."""
    setup, stage, step = recombiner()
    seed = np.float32([seed])
    known = Trial(point=seed, values=fun(seed)[None], jacobian=None)
    stage, left = stage.given(trials, spent, known, np.uint32(0)), trials - spent
    blank = replace(setup.blank_trial(), point=jnp.float32(record))
    state = stage.init(setup, Start(trial=blank, radius=1.0, key=jnp.uint32(key), effort=0))
    while not state.done:
        points, left = np.asarray(state.points), left - int(state.count)
        assert points.min() >= 0 and points.max() <= 1 and left > -stage.children
        tried = Trial(point=points, values=fun(points)[:, None], jacobian=None)
        state = step(replace(stage, left=left), state, tried)
    return state.best


def test_recombination_joins_the_valleys_that_different_members_have_found():
    values = [recombine(lambda u: schwefel(10 * u - 5), key).values[0] for key in range(5)]
    assert np.median(values) < 0.01


def test_a_minimum_that_others_have_found_joins_the_population(monkeypatch):
    monkeypatch.setattr(recombination, "_WHOLE", 1)  # So that one run has all the trials.

    def well(u):
        """Rough and level, but for a narrow well."""
        inside = np.minimum(1e3 * ((u - 0.8) ** 2).sum(-1) - 2, 0)
        return np.where(inside < 0, inside, np.sin(1e4 * u.sum(-1)) ** 2 + u[..., 0] / 2)

    assert recombine(well, 0, trials=1600).values[0] >= 0
    assert recombine(well, 0, seed=(0.81,) * 4, trials=1600).values[0] < -1.9


@pytest.mark.parametrize(("spent", "freed"), [(0, {4}), (20_000, {1, 2, 3, 4})])
def test_later_runs_draw_only_some_of_the_records_variables_anew(spent, freed):
    record, counts = np.array([0.1, 0.3, 0.7, 1.0]), []
    for key in range(10):
        tried = []

        def level(u, tried=tried):
            tried.append(u)
            return np.ones(len(u), np.float32)

        recombine(level, key, spent=spent, record=record)
        counts.append((abs(tried[2] - record).max(0) > 0.051).sum())
    assert set(counts) <= freed and (np.mean(counts) < 2.5) == (spent > 0)


def test_recombination_waits_until_the_other_stages_have_had_their_turn(monkeypatch):
    def trials():
        return solve(lambda x: ripples(TURN @ (x - 1)), max_trials=16_000).trials.x

    with_it = trials()
    monkeypatch.setattr(policy, "RECOMBINATION_BUDGET", np.inf)
    assert 1600 <= np.argmax((with_it != trials()).any(1)) < 8000


@pytest.mark.parametrize("seed", range(2))
def test_a_large_population_follows_a_stiff_penalty_before_recombination_begins(seed):
    """With recombination in its place, the search ends above 30."""

    def balanced(x):
        z = x - np.linspace(-3, 4, 20)
        return (z**2 + 2 * abs(np.sin(3 * z))).sum() + 1e4 * abs(z.sum())

    options = {"method": jg.Hybrid(seed=seed), "max_trials": 30_000, "jit": False}
    assert jg.minimize(balanced, [(-5, 5)] * 20, **options).fun < 12


def test_a_wide_search_without_gradients_recombines_too():
    result = solve(schwefel, max_trials=32_000, batch_size=64)
    assert result.fun < 1e-3 and result.nit <= 502


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_finds_three_frequencies_among_dozens(seed):
    def waves(p):
        return p[:3] @ jnp.sin(jnp.outer(p[3:6], t) + p[6:, None])

    t, generator = np.linspace(0, 10, 150), np.random.default_rng([seed, 3])
    truth = generator.uniform(*np.repeat([(0.4, 2), (1, 24), (0.5, 5.8)], 3, axis=0).T)
    data, bounds = waves(truth), np.repeat([(0, 3), (0.1, 25), (0, 2 * np.pi)], 3, axis=0)
    result = jg.least_squares(lambda p, y: waves(p) - y, bounds, args=(data,), target=1e-6)
    np.testing.assert_allclose(np.sort(result.x[3:6]), np.sort(truth[3:6]), atol=1e-3)
