"""A checkpoint belongs to one problem, and keeps its trials whatever happens to the file."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxglobal as jg
from jaxglobal.journal import file

BOUNDS = [(-2.1, 3), (-1, 2)]
CALLS = []


def bowl(x, shift=0.3):
    CALLS.append(x)
    return ((x - shift) ** 2).sum()


def talkative(x):
    print("at", x)
    return bowl(x)


def solve(fun=bowl, **options):
    defaults = {"method": jg.GlobalSearch(), "max_trials": 40, "jit": False, "checkpoint": "run"}
    CALLS.clear()
    return jg.minimize(fun, BOUNDS, **defaults | options)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def from_a_file(c):
    Path("data.txt").write_text(str(c))
    return {"fun": lambda x: bowl(x, float(Path("data.txt").read_text()))}


def with_a_penalty(c):
    weight = 1.0 * c  # The best trial pays no penalty.
    return {"fun": lambda x: bowl(x) + weight * max(x[0] - 1, 0)}


def with_a_costly_part(c):
    method = jg.Nested([1, 1], methods="grid", budgets=5, costly=lambda u: c + u[0])
    return {"fun": lambda x, value: value + bowl(x), "method": method}


PROBLEMS = {
    "closure": lambda c: {"fun": lambda x: bowl(x, c)},
    "traced": lambda c: {"fun": lambda x: bowl(x, c), "jit": True},
    "traced, far from the best": lambda c: {
        "fun": lambda x: bowl(x) + jnp.where(x[0] > 2.5, c, 0),
        "jit": True,
    },
    "linear": lambda c: {"constraints": LinearConstraint([[1, 1]], c)},
    "nonlinear": lambda c: {"constraints": NonlinearConstraint(np.sum, -9, c)},
    "sparse": lambda c: {"fun": lambda x, a: bowl(a @ x), "args": (c * sparse.eye(2).tocsr(),)},
    "time stamp": lambda c: {"fun": lambda x, t: bowl(x, t - 1.7e9), "args": (1.7e9 + c,)},
    "file": from_a_file,
    "penalty": with_a_penalty,
    "costly": with_a_costly_part,
}


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_a_changed_problem_is_refused_and_an_unchanged_one_repeats_nothing(problem):
    first = solve(**problem(1))
    before = Path("run").read_bytes()
    assert solve(**problem(1)).fun == first.fun
    assert not [x for x in CALLS if isinstance(x, np.ndarray)]
    with pytest.raises(
        ValueError, match=r"checkpoint 'run' belongs to another problem: .* but now"
    ):
        solve(**problem(4))
    with pytest.raises(ValueError, match="warm_start 'run' belongs to another problem"):
        solve(**problem(4), checkpoint=None, warm_start="run")
    assert Path("run").read_bytes() == before


@pytest.mark.parametrize(
    "search",
    [
        lambda c: jg.least_squares(
            lambda p: p - c, BOUNDS, jit=False, max_trials=40, checkpoint="a"
        ),
        lambda c: jg.pareto(
            lambda x: (x[0], bowl(x, c)), BOUNDS, jit=False, max_trials=40, checkpoint="a"
        ),
    ],
    ids=["fit", "pareto"],
)
def test_fits_and_fronts_too(search):
    np.testing.assert_array_equal(search(1).fun, search(1).fun)
    with pytest.raises(ValueError, match="another problem"):
        search(1.5)


def test_an_edit_that_changes_no_value_costs_one_trial_once():
    first = solve()
    assert solve(talkative, max_trials=50).nfev == 50 and len(CALLS) == 11
    np.testing.assert_array_equal(CALLS[0], first.x)
    assert solve(talkative, max_trials=60).nfev == 60 and len(CALLS) == 10


def test_the_repeated_trial_runs_on_the_executor():
    solve()
    with ThreadPoolExecutor(1) as pool:
        submit, tasks = pool.submit, []
        pool.submit = lambda *task: tasks.append(task) or submit(*task)
        solve(talkative, workers=pool)
    assert len(tasks) == len(CALLS) == 1


def test_a_function_that_counts_its_calls_is_unchanged():
    def fun(x):
        nonlocal count
        count += 1
        return bowl(x)

    count = 0
    for budget in 20, 30, 40:
        assert solve(fun, max_trials=budget).nfev == count


def test_a_file_that_the_function_writes_is_no_part_of_the_problem():
    def fun(x):
        with open("log", "a") as log:
            log.write(".")
        return bowl(x)

    Path("log").touch()
    for budget in 20, 30, 40:
        assert solve(fun, max_trials=budget).nfev == len(Path("log").read_text())


def test_a_mended_function_does_not_inherit_the_failures():
    solve(lambda x: np.nan)
    with pytest.raises(ValueError, match="all its trials failed"):
        solve()


@pytest.mark.parametrize(
    "noise",
    [lambda r: r.normal(0, 0.1), lambda r: r.standard_t(2) / 10, lambda r: r.integers(2)],
    ids=["normal", "heavy tails", "steps"],
)
@pytest.mark.parametrize("seed", range(10))
def test_a_noisy_objective_is_resumed_unless_it_has_changed(seed, noise):
    def noisy(offset, stream):
        random = np.random.default_rng([seed, stream])
        return lambda x: np.round(bowl(x)) + offset + noise(random)

    solve(noisy(0, 0))
    with pytest.raises(ValueError, match="another problem"):
        solve(noisy(20, 1))
    assert solve(noisy(0, 2), max_trials=50).nfev == 50


@pytest.mark.parametrize("way", ["checkpoint", "warm_start", "after another method"])
def test_a_certificate_rests_on_no_value_of_other_code(way, caplog):
    def cone(x):
        return abs(x[0] - 1) + 0.1

    def two_cones(x):
        return min(cone(x), abs(x[0] + 1) - 0.5)

    def run(fun, **options):
        options = {"method": jg.Covering(1, 0.01), "jit": False, "checkpoint": "run"} | options
        return jg.minimize(fun, [(-2, 2)], **options)

    first = run(cone)
    assert first.certified and two_cones(first.x) == first.fun
    options = {"checkpoint": None, "warm_start": "run"} if way == "warm_start" else {}
    if way == "after another method":
        run(two_cones, method=jg.GlobalSearch(), max_trials=int(first.nfev) + 1)
    result = run(two_cones, **options)
    assert result.certified and result.lower_bound <= -0.5 <= result.fun <= -0.49
    assert "repeated for the certificate" in caplog.text


def test_branch_and_bound_certifies_no_value_of_another_function():
    def run(fun, **options):
        return jg.minimize(fun, [(-3, 3)], method=jg.BranchAndBound(1e-3), **options)

    def shifted(c):
        c = np.array([c], np.float32)
        return lambda x: ((x - c) ** 2 + c).sum()

    assert run(shifted(-1), checkpoint="run", callback=lambda result: True).nfev == 1
    first = run(shifted(-1), checkpoint="run")
    assert first.certified and first.fun == pytest.approx(-1, abs=1e-3)
    with pytest.raises(ValueError, match="another problem"):
        run(shifted(2), checkpoint="run")
    result = run(shifted(2), warm_start=first)
    assert result.certified and result.fun == pytest.approx(2, abs=1e-3)


def replace_by_a_copy(old):
    os.replace(shutil.copy("run", "copy"), "run")


def replace_by_an_old_copy(old):
    Path("copy").write_bytes(old.replace(b"\n", b"\r\n"))
    os.replace("copy", "run")


@pytest.mark.parametrize("at", [20, 40])
@pytest.mark.parametrize(
    "event",
    [
        replace_by_a_copy,
        replace_by_an_old_copy,
        lambda old: Path("run").write_bytes(old),
        lambda old: Path("run").write_bytes(b""),
        lambda old: os.remove("run"),
        lambda old: os.chdir(os.pardir),
    ],
)
def test_no_trial_is_lost_with_the_file(event, at, tmp_path):
    def meddle(result):
        versions.append(Path(tmp_path, "run").read_bytes() if result.nfev <= at else None)
        if result.nfev == at:
            event(versions[9])

    versions = []
    result = solve(callback=meddle)
    rows = [record.row for record in file.read(str(tmp_path / "run")).records]
    np.testing.assert_array_equal(rows, result.trials.x)


def test_a_file_that_became_something_else_stops_the_run_and_the_trials_are_saved():
    with pytest.raises(OSError, match=r"replaced or deleted .* All trials are in") as caught:
        solve(callback=lambda result: result.nfev == 20 and not Path("run").write_text("notes"))
    assert Path("run").read_text() == "notes"
    assert solve(checkpoint=str(caught.value).split("'")[-2]).nfev == 40 == 21 + len(CALLS)
