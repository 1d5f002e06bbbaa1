"""Resuming from a journal, and warm starts."""

import contextlib
import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg

BOUNDS = [(-2.1, 3), (-1, 2)]
VERSION_1 = Path(__file__).parent / "data" / "version-1.jsonl"
both_loops = pytest.mark.parametrize("jit", [False, True])


def wavy(x):
    xp = jnp if isinstance(x, jax.Array) else np
    return xp.sum(x**2 - xp.cos(5 * x))


def solve(fun=wavy, bounds=BOUNDS, **options):
    defaults = {"method": jg.GlobalSearch(), "max_trials": 60, "jit": False}
    return jg.minimize(fun, bounds, **defaults | options)


def counted(calls, fun=wavy):
    return lambda x: (calls.append(tuple(x)), fun(x))[1]


def stored(path):
    """Read as the manual says, with nothing of ours."""
    lines = path.read_bytes().splitlines()
    for line in lines:
        assert int(json.loads(line)["crc"], 16) == zlib.crc32(line[: line.rindex(b',"crc"')])
    return [json.loads(line) for line in lines[1:]]


def after(count):
    return lambda result: result.nfev >= count


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture
def half(path):
    solve(counted([]), checkpoint=path, callback=after(30))
    return path


@pytest.mark.parametrize(
    ("jit", "method"),
    [(jit, jg.GlobalSearch()) for jit in (False, True)] + [(True, jg.Hybrid())],
)
def test_a_resumed_run_is_the_run_that_never_stopped(path, jit, method):
    options = {"jit": jit, "method": method}
    whole = solve(checkpoint=path.with_name("whole") if jit else None, **options)
    assert solve(checkpoint=path, callback=after(30), **options).nfev == len(stored(path)) == 30
    resumed = solve(checkpoint=path, **options)
    np.testing.assert_array_equal(resumed.trials.x, whole.trials.x)
    assert (resumed.fun, resumed.nit, resumed.njev) == (whole.fun, whole.nit, whole.njev)
    np.testing.assert_array_equal([each["x"] for each in stored(path)], whole.trials.x)
    if isinstance(method, jg.Hybrid):
        x, slopes = (np.squeeze([each[key] for each in stored(path)]) for key in ("x", "gradients"))
        np.testing.assert_allclose(slopes, 2 * x + 5 * np.sin(5 * x), atol=1e-4)


@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
def test_a_run_on_a_mesh_is_resumed(path, axes):
    def run(**options):
        fun = lambda x, c: jnp.sum(wavy(x) * c)  # noqa: E731
        return solve(fun, args=(data,), jit=True, batch_size=4, **options)

    count = jax.device_count()
    mesh = jax.make_mesh((count,), ("i",), (jax.sharding.AxisType[axes],))
    data = jax.device_put(np.ones(count) / count, jax.NamedSharding(mesh, jax.P("i")))
    for name, context in ("data", contextlib.nullcontext), ("set", lambda: jax.set_mesh(mesh)):
        with context():
            assert run(checkpoint=path.with_name(name), callback=after(30)).nfev == 32
            found = run(checkpoint=path.with_name(name)).trials
        np.testing.assert_array_equal([each["x"] for each in stored(path.with_name(name))], found.x)
        np.testing.assert_allclose(found.fun, list(map(wavy, np.asarray(found.x))), atol=1e-5)


def test_only_new_trials_are_evaluated(half):
    calls = []
    result = solve(counted(calls), checkpoint=half)
    np.testing.assert_array_equal(calls, result.trials.x[30:])
    before = half.read_bytes()
    assert solve(counted(calls), checkpoint=half).fun == result.fun
    assert len(calls) == 30 and half.read_bytes() == before


def test_a_run_stopped_inside_a_batch_continues_exactly(path):
    def fun(x):
        if len(calls) == 31:
            raise KeyboardInterrupt
        return wavy(x)

    calls = []
    with pytest.raises(KeyboardInterrupt):
        solve(counted(calls, fun), checkpoint=path, batch_size=4)
    assert len(stored(path)) == 30
    resumed = solve(checkpoint=path, batch_size=4)
    whole = solve(batch_size=4, checkpoint=path.with_name("whole"))
    np.testing.assert_array_equal(resumed.trials.x, whole.trials.x)


@pytest.mark.parametrize(
    "change",
    [
        {"max_trials": 90},
        {"batch_size": 4},
        {"jit": True},
        {"max_trials": 31, "batch_size": 4},
    ],
)
def test_other_settings_keep_every_trial_and_repeat_none(path, change):
    solve(checkpoint=path, noise=False, callback=after(30))
    earlier = [each["x"] for each in stored(path)]
    result = solve(checkpoint=path, noise=False, **change)
    assert result.nfev == len(stored(path)) == change.get("max_trials", 60)
    assert len(np.unique(np.float32(result.trials.x), axis=0)) == result.nfev
    np.testing.assert_allclose(result.trials.x[:30], earlier, rtol=1e-6)


@both_loops
def test_a_continuation_under_other_settings_continues_exactly_too(path, jit):
    solve(checkpoint=path, callback=after(20), batch_size=4)
    twin = shutil.copy(path, path.with_name("twin"))
    solve(checkpoint=path, callback=after(40), jit=jit)
    resumed, whole = solve(checkpoint=path, jit=jit), solve(checkpoint=twin, jit=jit)
    np.testing.assert_array_equal(resumed.trials.x, whole.trials.x)


def test_a_compiled_journal_opens_in_the_host_loop(path):
    calls = []
    solve(counted(calls), checkpoint=path, callback=after(30), jit=True)
    calls.clear()
    assert solve(counted(calls), checkpoint=path).nfev == 60 == 30 + len(calls)


@both_loops
def test_a_finished_run_is_not_extended_by_other_settings(path, jit):
    first = solve(checkpoint=path, batch_size=4)
    again = solve(checkpoint=path, jit=jit)
    assert again.nfev == len(stored(path)) == 60
    assert again.fun == pytest.approx(first.fun)


def test_vector_constraints_failures_and_the_sign_are_stored(path):
    def run(**options):
        def fun(x):
            return -np.sum(x**2) if x[0] < 2 else 1 / 0

        limits = lambda x: np.array([0.5, 0.25]) - x  # noqa: E731
        options |= {"method": jg.GlobalSearch(), "catch": ZeroDivisionError, "max_trials": 60}
        return jg.maximize(fun, BOUNDS, constraints=limits, jit=False, **options)

    run(checkpoint=path, callback=after(30))
    resumed = run(checkpoint=path)
    np.testing.assert_array_equal(resumed.trials.x, run().trials.x)
    assert (
        resumed.nfail == sum("ZeroDivision" in each.get("error", "") for each in stored(path)) > 0
    )
    assert resumed.fun == max(e["values"][1][0] for e in stored(path) if len(e["values"]) > 1) < 0


@pytest.mark.parametrize(("cut", "kept"), [(1, 30), (2, 29), (40, 29)])
def test_a_torn_last_record_is_survived(half, cut, kept):
    half.write_bytes(half.read_bytes()[:-cut])
    calls = []
    solve(counted(calls), checkpoint=half)
    assert len(calls) == 60 - kept and len(stored(half)) == 60


@pytest.mark.parametrize("size", [0, 10, 100])
def test_a_torn_header_is_survived(half, size):
    half.write_bytes(half.read_bytes()[:size])
    assert solve(checkpoint=half).nfev == len(stored(half)) == 60


@pytest.mark.parametrize(
    ("edit", "change", "message"),
    [
        (None, {"bounds": [(-2, 3), (-1, 2)]}, "another problem: its bounds"),
        (None, {"bounds": [(0, 1)]}, "another problem: it has 2 variables"),
        (None, {"constraints": wavy}, "another problem: it has 0 constraints"),
        (None, {"args": (np.ones(3),)}, "another problem: .* args"),
        (None, {"max_trials": 29}, "raise it to at least 30"),
        (lambda data: data.replace(b'"version":1', b'"version":2'), {}, "version 2, newer"),
        (lambda data: data.replace(b"minimize", b"minimise"), {}, "damaged at line 1"),
        (lambda data: data.replace(b'{"x":[', b'{"x":[1', 1), {}, "damaged at line 2"),
        (lambda data: data[:-30] + b"\n", {}, "damaged at line 31"),
        (lambda data: b"my notes", {}, "not a jaxglobal journal"),
    ],
)
def test_a_refused_file_is_left_as_it_was(half, edit, change, message):
    before = (edit or bytes)(half.read_bytes()) + b'{"x":[0.'
    half.write_bytes(before)
    with pytest.raises(ValueError, match=message):
        solve(checkpoint=half, **change)
    assert half.read_bytes() == before


def test_the_direction_is_part_of_the_problem(half):
    with pytest.raises(ValueError, match="made to minimize"):
        jg.maximize(wavy, BOUNDS, jit=False, checkpoint=half)


def test_a_second_writer_is_refused(path):
    def intrude(result):
        before = path.read_bytes()
        with pytest.raises(BlockingIOError, match="another run is writing"):
            solve(checkpoint=path)
        assert path.read_bytes() == before
        return True

    assert solve(checkpoint=path, callback=intrude).nfev == 1


def test_a_full_disk_leaves_whole_records(half):
    before, limits = half.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(x):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 20, limits[1]))
        return wavy(x)

    try:
        with pytest.raises(OSError, match=r"cannot be written.*make room") as caught:
            solve(fill, checkpoint=half)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG and half.read_bytes() == before


VICTIM = """
import os, sys, time, numpy as np, jaxglobal as jg
def wavy(x):
    os.write(1, b".")
    time.sleep(0.002)
    return np.sum(x**2 - np.cos(5 * x))
jg.minimize(wavy, [(-2.1, 3), (-1, 2)], method=jg.GlobalSearch(), max_trials=300, jit=False,
            checkpoint=sys.argv[1])
"""


def test_kill_9_loses_only_the_trial_in_flight(path):
    random, kept = np.random.default_rng(0), 0
    for _ in range(2):
        with subprocess.Popen([sys.executable, "-c", VICTIM, path], stdout=subprocess.PIPE) as run:
            started = len(run.stdout.read(random.integers(5, 40)))
            time.sleep(random.uniform(0, 0.02))
            run.kill()
            started += len(run.stdout.read())
        before, kept = kept, path.read_bytes().count(b"\n") - 1
        assert 0 <= started - (kept - before) <= 1 < started
    resumed = solve(checkpoint=path, max_trials=300)
    np.testing.assert_array_equal(resumed.trials.x, solve(max_trials=300).trials.x)


def test_ctrl_c_in_compiled_code_loses_nothing(path):
    def slow(x):
        calls.append(x)
        if len(calls) == 7:
            os.kill(os.getpid(), signal.SIGINT)
        return np.float32(np.sum(np.square(x)))

    def fun(x):
        return jax.pure_callback(slow, jax.ShapeDtypeStruct((), "float32"), x)

    calls = []
    with pytest.raises(KeyboardInterrupt):
        solve(fun, checkpoint=path, jit=True)
    assert 7 <= len(calls) == len(stored(path))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_version_1_file_is_read(path):
    """The fixture is never to be written again."""
    shutil.copy(VERSION_1, path)
    bounds = {
        "depth": jg.Integer(1, 8),
        "kind": jg.Choice(["a", "b", None]),
        "rate": jg.Real(1e-4, 1, log=True),
    }
    options = {"constraints": lambda x: [-2, 0], "max_trials": 5, "checkpoint": path}
    result = jg.maximize(lambda x: 0.875, bounds, method=jg.GlobalSearch(), jit=False, **options)
    assert result.x == {"depth": 3, "kind": "b", "rate": 0.01}
    assert (result.fun, result.nfev, result.nfail) == (0.875, 5, 2)
    assert result.trials.feasible.tolist() == [True, False, False, True, False]
    assert path.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize(("jit", "sign"), [(False, 1), (False, -1), (True, -1)])
def test_told_beforehand(jit, sign):
    result = (jg.minimize if sign > 0 else jg.maximize)(
        lambda x: sign * (x[0] - 1) ** 2,
        [(-5, 5)],
        warm_start=([[-4.0]], [sign * 25.0]),
        method=jg.GlobalSearch(),
        max_trials=200,
        jit=jit,
    )
    assert (result.trials.x[0, 0], result.trials.fun[0]) == (-4, sign * 25)
    assert result.x[0] == pytest.approx(1, abs=1e-2)


def test_a_result_starts_warm_and_enters_the_journal_once(path):
    first, calls = solve(max_trials=20, noise=False), []
    warm = {"warm_start": first, "noise": False}
    solve(counted(calls), checkpoint=path, callback=after(40), x0=first.x, **warm)
    result = solve(counted(calls), checkpoint=path, x0=first.x, **warm)
    assert [each.get("given", False) for each in stored(path)] == [True] * 20 + [False] * 40
    assert len(calls) == 40 and len(np.unique(result.trials.x, axis=0)) == 60
    np.testing.assert_array_equal(result.trials.x, solve(**warm).trials.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warm_start": ([[9.0, 0.0]], [1.0])}, "point 0 must lie within bounds"),
        ({"warm_start": ([[3.000000001, 0]], [1])}, r"= 3.000000001 lies outside \(-2.1, 3.0\)"),
        ({"warm_start": ([[0.0, 0.0]], [1.0, 2.0])}, "must have shape"),
        ({"warm_start": ([[0.0, 0.0]], [1.0]), "constraints": wavy}, "0 constraint values"),
        ({"warm_start": np.zeros((2, 2))}, r"must be \(x, values\)"),
        ({"checkpoint": 3}, "path of a file"),
        ({"checkpoint": "no/such/folder"}, "cannot be opened"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        solve(**options)


def test_a_checkpoint_cannot_be_traced(path):
    with pytest.raises(TypeError, match="checkpoint needs Python"):
        jax.jit(lambda: solve(checkpoint=path, jit=True).fun)()


def test_a_warm_start_that_never_reached_a_vector_constraint_does_not_fix_its_length(tmp_path):
    def solve(**options):
        limits = [lambda x: 0.9 - x[0], lambda x: x - 0.95]
        return jg.minimize(np.sum, [(0, 1)] * 2, constraints=limits, jit=False, **options)

    earlier = solve(max_trials=1)
    assert np.isnan(earlier.trials.constraints[0, 1:]).all()
    options = {"max_trials": 200, "warm_start": earlier, "checkpoint": tmp_path / "journal"}
    result, resumed = solve(**options), solve(**options)
    np.testing.assert_allclose(result.x, [0.9, 0], atol=1e-4)
    np.testing.assert_array_equal(result.trials.x[0], earlier.trials.x[0])
    np.testing.assert_array_equal(resumed.trials.x, result.trials.x)
