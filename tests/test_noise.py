"""Noisy objectives. Most searches here have one shape, so that they share their programs."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxglobal as jg
from jaxglobal.backend import without_compiling
from jaxglobal.cli import main
from jaxglobal.journal import table
from jaxglobal.store import averages

BOX, SIGMA, TRIALS = [(-1, 1)] * 2, 0.1, 300


def bowl(x):
    return ((x - 0.3) ** 2).sum()


def noisy(seed, fun=bowl):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + SIGMA * rng.normal()


def keyed(x, key, depth=0.0):
    return bowl(x) + depth + SIGMA * jax.random.normal(key, dtype=jnp.float32)


def solve(fun, **options):
    return jg.minimize(fun, BOX, **{"jit": False, "max_trials": TRIALS} | options)


def repeats(result):
    return result.nfev - len(np.unique(result.trials.x[: result.nfev], axis=0))


def is_sound(result, truth=bowl):
    return truth(result.x) < SIGMA / 2 and abs(result.fun - truth(result.x)) < 4 * result.fun_error


def test_with_no_option_the_value_is_unbiased_and_its_error_honest():
    results = [solve(noisy(seed)) for seed in range(100)]
    scores = np.array([(each.fun - bowl(each.x)) / each.fun_error for each in results])
    assert abs(scores.mean()) < 0.3 and np.mean(abs(scores) < 2) >= 0.88 and scores.std() > 0.7
    assert np.median([bowl(each.x) for each in results]) < 0.03 * SIGMA
    first = results[0]
    assert first.fun == pytest.approx(first.trials.fun[(first.trials.x == first.x).all(1)].mean())
    assert first.nfev == TRIALS and "noisy" in first.message and "fun_error" in repr(first)
    assert first.minima.count == 1 and first.minima.fun[0] == first.fun


def test_the_deepest_of_many_basins_is_found():
    def ripples(x):  # The next minima lie 0.36 higher.
        return bowl(x) + (1 - np.cos(10 * (x - 0.3))).sum()

    assert sum(ripples(solve(noisy(seed, ripples)).x) < SIGMA for seed in range(20)) >= 15


def test_an_exact_function_pays_two_trials_and_with_noise_false_none():
    asked, told = solve(bowl), solve(bowl, noise=False)
    assert (repeats(asked), repeats(told), asked.fun_error, told.fun_error) == (2, 0, 0, 0)
    firsts = np.sort(np.unique(asked.trials.x, axis=0, return_index=True)[1])
    np.testing.assert_array_equal(asked.trials.x[firsts], told.trials.x[:-2])


def test_rounding_that_varies_is_no_noise():
    rng = np.random.default_rng(0)
    result = solve(lambda x: (1 + bowl(x)) * (1 + 2e-16 * rng.integers(3)))
    assert result.fun_error == 0 and bowl(result.x) < 1e-10


def test_a_lucky_draw_does_not_reach_the_target():
    for seed in range(5):
        assert solve(noisy(seed), target=-SIGMA).status == jg.Status.MAX_TRIALS
        for target in 1.5 * SIGMA, 10:  # The first trial is below 10.
            result = solve(noisy(seed), target=target)
            assert result.status == jg.Status.TARGET and result.nfev < TRIALS
            assert result.fun + 2 * result.fun_error <= target and bowl(result.x) < target


def test_patience_goes_by_the_estimate():
    result = solve(noisy(0), patience=150, max_trials=512)
    assert result.status == jg.Status.STALLED and is_sound(result)


def test_a_maximum_on_a_bound_among_integers_constraints_and_failures():
    rng = np.random.default_rng(0)

    def hill(x):
        return x["a"] - (x["n"] - 7) ** 2 / 4 - (x["b"] - 0.6) ** 2

    result = jg.maximize(
        lambda x: np.nan if x["n"] == 3 else hill(x) + SIGMA * rng.normal(),
        {"a": (0, 1), "b": (0, 1), "n": jg.Integer(0, 10)},
        constraints=lambda x: x["b"] - 0.5,
        jit=False,
        max_trials=1000,
    )
    assert result.x["n"] == 7 and result.x["b"] <= 0.5 and hill(result.x) > 0.99 - SIGMA
    assert abs(result.fun - hill(result.x)) < 4 * result.fun_error < SIGMA


def test_a_guess_and_starts_in_place_of_a_box():
    starts = np.array([[2.0, -1.0]])
    result = jg.minimize(noisy(0), x0=np.ones(2), starts=starts, jit=False, noise=True)
    assert is_sound(result) and np.allclose(result.trials.x[:2], [[1, 1], *starts])


def test_starts_are_tried_after_a_warm_start_too():
    starts, earlier = np.array([[0.5, -0.5], [0.25, 0]]), solve(noisy(0), max_trials=20, noise=True)
    result = solve(noisy(1), starts=starts, warm_start=earlier, noise=True)
    np.testing.assert_allclose(result.trials.x[20:22], starts, atol=1e-6)


def test_another_method_explores_and_the_answer_is_still_a_mean():
    result = solve(noisy(0), method=jg.GlobalSearch(), noise=True)
    exact = solve(bowl, method=jg.GlobalSearch(), noise=False)
    assert is_sound(result) and (result.trials.x[0] == exact.trials.x[0]).all()


@pytest.mark.parametrize("with_key", [False, True])
def test_a_resumed_run_goes_on_as_an_unbroken_one(tmp_path, with_key):
    def run(**options):
        if with_key:
            return solve(keyed, key=jax.random.key(1), jit=True, **options)
        return solve(lambda x: bowl(x) + SIGMA * next(draws), **options)

    draws, path = iter(numbers := np.random.default_rng(0).normal(size=2 * TRIALS)), tmp_path / "a"
    whole, draws = run(), iter(numbers)
    for stop in 10, 100, TRIALS - 5, TRIALS:
        result = run(checkpoint=path, callback=lambda now, stop=stop: now.nfev >= stop)
        assert result.nfev == stop
    np.testing.assert_array_equal(result.trials.fun, whole.trials.fun)
    stored, expected = table.read(str(path)), (float(whole.fun), float(whole.fun_error))
    assert is_sound(whole) and stored.nfev == TRIALS and (result.x == whole.x).all()
    assert (stored.fun, stored.fun_error) == pytest.approx(expected, abs=1e-6)


def test_each_trial_has_its_own_key_under_jit_and_vmap_in_batches():
    def run(key, depth):
        return jg.minimize(keyed, BOX, args=(depth,), key=key, max_trials=1000, batch_size=32)

    keys, depths = jax.random.split(jax.random.PRNGKey(0), 4), jnp.arange(4.0)
    results = jax.device_get(jax.jit(jax.vmap(run))(keys, depths))
    for at, depth in enumerate(np.arange(4.0)):
        result = jax.tree.map(lambda a, at=at: a[at], results)
        assert abs(result.fun - depth - bowl(result.x)) < 4 * result.fun_error < SIGMA
        own = jax.vmap(jax.random.fold_in, (None, 0))(keys[at], np.arange(1000))
        expected = jax.vmap(keyed, (0, 0, None))(result.trials.x, own, depth)
        np.testing.assert_allclose(result.trials.fun, expected, atol=1e-5)


def test_workers_get_keys_of_their_own_also_after_a_resume(tmp_path):
    seen = []

    def fun(x, key):
        seen.append(seed := tuple(np.asarray(jax.random.key_data(key)).tolist()))
        return bowl(x) + SIGMA * np.random.default_rng(seed).normal()

    with ThreadPoolExecutor(2) as pool:
        options = {"key": jax.random.key(0), "workers": pool, "checkpoint": tmp_path / "run"}
        solve(fun, callback=lambda now: now.nfev >= 100, **options)
        result = solve(fun, **options)
    assert len(set(seen)) == len(seen) == TRIALS and bowl(result.x) < SIGMA
    assert 0 < result.fun_error < SIGMA


def test_search_notices_noise_and_averages_a_point_told_twice():
    search, fun = jg.Search(BOX, max_trials=TRIALS), noisy(0)
    twice = search.result(search.tell(search.init(), np.zeros((2, 2)), [1.0, 3.0]))
    assert twice.fun == 2 and twice.fun_error > 1
    state = search.init()
    while not search.done(state):
        x, state = search.ask(state)
        state = search.tell(state, x, [fun(np.asarray(each)) for each in x])
    assert is_sound(search.result(pickle.loads(pickle.dumps(state))))


def test_a_point_that_is_rounded_after_its_trial_is_no_noise():
    search = jg.Search(BOX, max_trials=TRIALS)
    state = search.init()
    for _ in range(60):
        x, state = search.ask(state)
        state = search.tell(state, np.round(x, 4), [bowl(np.asarray(x[0]))])
    assert search.result(state).fun_error == 0 and search.result(state).fun < 1e-6


def test_the_command_line_the_report_and_the_plots(tmp_path, monkeypatch, capsys):
    from jaxglobal import plot
    from jaxglobal.plot._scene import scene_of

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "noisy_model.py").write_text(
        "import numpy as np\nrng = np.random.default_rng(0)\n"
        "def f(x):\n    return ((x - 0.3) ** 2).sum() + 0.1 * rng.normal()\n"
    )
    command = f"minimize noisy_model.py:f --bounds -1:1 -1:1 --max-trials {TRIALS} --json".split()
    assert main([*command, "--checkpoint", "run"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["fun"] - bowl(np.array(found["x"]))) < 4 * found["fun_error"] < SIGMA
    assert main([*command, "--no-noise"]) == 0
    assert json.loads(capsys.readouterr().out)["fun_error"] == 0

    monkeypatch.setattr("jaxglobal.cli._report._pictures", lambda _: ())
    assert main(["report", "run"]) == 0
    assert f"Estimated value {found['fun']:.6g}" in (tmp_path / "run.html").read_text("utf-8")
    for result in table.read("run"), solve(noisy(0)):
        scene, figure = scene_of(result, None), pytest.importorskip("matplotlib.figure").Figure()
        assert scene.rows[scene.best[0]].tolist() == found["x"]
        line = plot.convergence(result, ax=figure.add_subplot()).lines[0].get_ydata()
        assert line[-1] == pytest.approx(found["fun"]) and min(line) > -1.5 * SIGMA


def test_averages_against_numpy_and_students_interval():
    rng = np.random.default_rng(0)
    for count in 2, 3, 5, 30:
        rows = np.concatenate([rng.uniform(size=(64 - count, 2)), np.full((count, 2), 0.5)])
        values = 1e6 + np.append(np.full(64 - count, 5.0), rng.normal(size=count))
        order = rng.permutation(64)
        found = without_compiling(averages.best, rows[order], values[order], order > 0)
        error = stats.sem(values[-count:]) * stats.t.ppf(0.975, count - 1) / stats.norm.ppf(0.975)
        assert found.count == count and order[found.place] >= 64 - count
        assert found.mean == pytest.approx(values[-count:].mean(), abs=1e-8)
        assert found.error == pytest.approx(error, rel=0.05)
    values = np.concatenate([rng.normal(size=10), 9 + rng.normal(size=54)])
    rows = np.repeat([[0.0, 0], [1, 1]], [10, 54], axis=0)  # The worse point is repeated more.
    assert without_compiling(averages.best, rows, values, values < 99).count == 10


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"key": 0}, TypeError, "key must be a JAX random key"),
        ({"key": np.zeros(2)}, TypeError, "key must be a JAX random key"),
        ({"key": np.zeros(2, np.uint32), "noise": False}, ValueError, "contradicts key"),
        ({"noise": 0.1}, ValueError, "noise must be"),
        ({"noise": True, "method": jg.BranchAndBound()}, ValueError, "needs exact values"),
        ({"noise": True, "equalities": lambda x: x[0]}, ValueError, "under noise cannot"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        jg.minimize(bowl, BOX, **options)


def test_a_noisy_search_that_has_ended_grows_and_goes_on():
    rng, errors = np.random.default_rng(0), []
    search = jg.Search(BOX, max_trials=TRIALS, noise=True)
    state = search.init()
    for budget in TRIALS, 5 * TRIALS:
        if errors:
            search, state = search.grow(state, budget)
        while not search.done(state):
            x, state = search.ask(state)
            values = ((np.asarray(x) - 0.3) ** 2).sum(1) + rng.normal(0, SIGMA, len(x))
            state = search.tell(state, x, values)
        result = search.result(state)
        assert result.nfev == budget and bowl(result.x) < 0.02
        errors.append(result.fun_error)
    assert errors[1] < 0.7 * errors[0]
