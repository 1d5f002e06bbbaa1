"""Trials on processes, threads and other people's executors; and `catch`."""

import itertools
import os
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.run import workers

BOUNDS = [(-2.1, 3), (-1, 2)]
LOCAL = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}


def solve(fun, bounds=BOUNDS, **options):
    defaults = {"method": jg.GlobalSearch(), "max_trials": 40, "jit": False}
    return jg.minimize(fun, bounds, **defaults | options)


def bowl(x):
    return np.sum(x**2)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(4) as executor:
        yield executor


def test_no_worker_waits_for_a_slow_trial(threads):
    turns, last = itertools.count(), threading.Event()

    def fun(x):
        turn = next(turns)
        if turn == 39:
            last.set()
        assert turn or last.wait(60), "the other 39 trials should start while the first runs"
        return bowl(x)

    result = solve(fun, workers=threads, noise=False)
    assert (result.nfev, next(turns), result.batch_size) == (40, 40, 4)
    assert len(np.unique(result.trials.x, axis=0)) == 40
    np.testing.assert_array_equal(result.trials.fun, [bowl(x) for x in result.trials.x])


def test_all_workers_are_kept_busy(threads):
    together = threading.Barrier(4)
    assert solve(lambda x: together.wait(60) * 0 + bowl(x), workers=threads).nfev == 40


def test_a_lambda_runs_in_processes_and_a_dead_worker_is_a_failed_trial(tmp_path, caplog):
    marker = str(tmp_path / "died")

    def die_once(x):
        try:
            os.mkdir(marker)
        except FileExistsError:
            return os.getpid()
        os._exit(7)

    result = solve(lambda x: die_once(x), workers=2, catch=BrokenExecutor)
    assert (result.nfev, result.nfail) == (40, 1)
    assert "TerminatedWorkerError" in caplog.text
    for pid in set(result.trials.fun[result.trials.feasible]):
        with pytest.raises(ProcessLookupError):
            os.kill(int(pid), 0)


def test_a_dead_worker_stops_the_run():
    with pytest.raises(BrokenExecutor, match="pass catch="):
        solve(lambda x: os._exit(7), workers=2, max_trials=1)


def test_an_exception_in_a_process_reaches_the_user():
    with pytest.raises(KeyError, match="mesh"):
        solve(lambda x: {}["mesh"], workers=2, max_trials=1, catch=ValueError)


@pytest.mark.parametrize("parallel", [False, True])
def test_caught_exceptions_are_counted_and_logged(threads, parallel, caplog):
    def fun(x):
        if x[0] > 1:
            raise FloatingPointError("diverged")
        return bowl(x)

    workers = threads if parallel else None
    result = solve(fun, workers=workers, catch=(KeyError, ArithmeticError))
    assert 0 < result.nfail == np.sum(result.trials.x[:, 0] > 1)
    assert caplog.text.count("FloatingPointError: diverged") == result.nfail
    with pytest.raises(TypeError, match="fun must return"):
        solve(lambda x: None, workers=workers, catch=Exception)


def test_resuming_with_workers_repeats_nothing(threads, tmp_path):
    calls, path = [], tmp_path / "run"

    def fun(x):
        calls.append(tuple(x))
        return bowl(x)

    first = solve(
        fun, workers=threads, checkpoint=path, noise=False, callback=lambda r: r.nfev >= 10
    )
    assert first.status == jg.Status.CALLBACK and 10 <= first.nfev == len(calls) <= 13
    solve(fun, checkpoint=path, noise=False, max_trials=25)
    result = solve(fun, workers=threads, checkpoint=path, noise=False)
    assert result.nfev == len(calls) == len(set(calls)) == 40
    assert result.fun == min(bowl(np.array(x)) for x in calls)


def test_trials_in_flight_survive_a_constraint_that_turns_out_a_vector(threads):
    calls = []

    def limits(x):
        calls.append(tuple(x))
        time.sleep(0.02 * (len(calls) in (2, 3, 4)))
        return np.array([0.5, 0.25]) - x

    result = solve(bowl, constraints=limits, workers=threads, noise=False)
    assert result.success and result.nfev == len(calls) == len(set(calls)) == 40
    np.testing.assert_array_equal(result.trials.constraints, [[0.5, 0.25]] - result.trials.x)


def test_a_dask_cluster():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        distributed = pytest.importorskip("distributed")
        with distributed.Client(n_workers=2, threads_per_worker=2, **LOCAL) as client:
            result = solve(lambda x: np.sum(x**2), workers=client.get_executor(), max_trials=20)
    assert (result.nfev, result.batch_size) == (20, 4)
    np.testing.assert_array_equal(result.trials.fun, [bowl(x) for x in result.trials.x])


@pytest.mark.filterwarnings("ignore")
def test_a_result_counts_if_its_dask_worker_leaves_while_it_is_fetched(monkeypatch):
    distributed = pytest.importorskip("distributed")
    gather, lost = distributed.Client._gather, []

    async def gather_and_lose(client, futures):
        results = await gather(client, futures)
        client._handle_lost_data(futures[0].key)  # What the scheduler reports of such a worker.
        lost.append(futures[0].status)
        return results

    monkeypatch.setattr(distributed.Client, "_gather", gather_and_lose)
    with distributed.Client(n_workers=1, threads_per_worker=2, **LOCAL) as client:
        options = {"workers": client.get_executor(), "max_trials": 10, "noise": False}
        result = solve(lambda x: np.sum(x**2), **options)
    assert (result.nfev, result.nfail, lost) == (10, 0, ["lost"] * 10)
    np.testing.assert_array_equal(result.trials.fun, [bowl(x) for x in result.trials.x])


@pytest.mark.filterwarnings("ignore")
def test_dask_keeps_the_executors_options_and_drops_the_trials_that_an_error_abandons():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=2, threads_per_worker=1, **LOCAL) as client:
        chosen = max(client.nthreads())

        def fun(x):
            time.sleep(0.05)
            raise KeyError(distributed.get_worker().address)

        with pytest.raises(KeyError, match=chosen):
            solve(fun, workers=client.get_executor(workers=chosen), batch_size=6)
        deadline = time.monotonic() + 30
        while client.cluster.scheduler.tasks and time.monotonic() < deadline:
            time.sleep(0.01)
        assert not client.cluster.scheduler.tasks


@pytest.mark.filterwarnings("ignore")
def test_the_trials_in_flight_follow_a_dask_cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    sizes, submit = [], workers.WorkerPool.submit

    def noted(pool, *task):
        submit(pool, *task)
        sizes.append(len(pool.running))

    def steer(now):
        if now.nfev == 1:
            cluster.scale(4)
        if 4 in sizes and len(cluster.workers) == 4:
            cluster.scale(2)
        return 4 in sizes and set(sizes[-10:]) <= {1, 2} and len(client.nthreads()) == 2

    monkeypatch.setattr(workers.WorkerPool, "submit", noted)
    options = {"n_workers": 1, "threads_per_worker": 1, **LOCAL}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        options = {"workers": client.get_executor(), "max_trials": 500, "callback": steer}
        result = solve(lambda x: time.sleep(0.02) or np.sum(x**2), noise=False, **options)
    assert result.status == jg.Status.CALLBACK and (sizes[0], max(sizes)) == (1, 4)
    x = result.trials.x[: result.nfev]
    assert len(sizes) == result.nfev == len(np.unique(x, axis=0))
    np.testing.assert_array_equal(result.trials.fun[: len(x)], [bowl(each) for each in x])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be at least 1"),
        ({"workers": "4"}, "a count or a concurrent.futures.Executor"),
        ({"workers": 2, "batch_size": 3}, "contradicts"),
        ({"workers": 2, "jit": True}, "workers needs jit=False"),
        ({"workers": 2, "args": (threading.Lock(),)}, "must be picklable"),
        ({"catch": ValueError, "jit": True}, "catch needs jit=False"),
        ({"catch": KeyboardInterrupt}, "subclass of Exception"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(bowl, **options)
