import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.programs import ffi, relay, settings
from jaxglobal.programs.executable import Executable
from jaxglobal.programs.fingerprint import Fingerprint
from jaxglobal.run import session
from jaxglobal.run.session import Session

BOX = [(-3, 4)] * 2
OPTIONS = {"jit": False, "method": jg.GlobalSearch(), "max_trials": 30}


def ripples(x):
    return np.sum((x - 0.5) ** 2 - np.cos(5 * x))


def running_sum(given, total, stay):
    def step(given, total):
        return jnp.outer(total + given, given), total + given

    return relay.repeated(step, given, total, stay)


class Sums:
    def __init__(self):
        assert relay.possible()
        self.program = Executable(running_sum, Fingerprint("sums"), settings.host_device())
        self.total, self.starts = np.zeros(3, np.float32), []

    def __call__(self, given, stay):
        self.starts.append(stay)
        output, self.total = self.program(given, self.total, np.bool_(stay))
        return np.asarray(output)


@pytest.fixture
def starts(monkeypatch):
    """For each start of a session's program, whether it was to stay. None may be left running."""
    found, start = [], Session._exchange
    monkeypatch.setattr(Session, "_exchange", lambda *a: found.append(a[-1]) or start(*a))
    yield found
    assert relay._places._value == relay.MOST


@pytest.mark.parametrize("stay", [True, False])
def test_every_output_and_the_last_state_are_those_of_plain_calls(stay):
    inputs = np.random.default_rng(0).integers(-9, 9, (20, 3)).astype(np.float32)
    sums, passing = Sums(), relay.Relay()
    outputs = [passing.send(sums, each, stay) for each in inputs[:12]]
    passing.close()
    assert np.array_equal(sums.total, inputs[:12].sum(0))
    outputs += [passing.send(sums, each, stay) for each in inputs[12:]]
    passing.close()
    assert np.array_equal(outputs, inputs.cumsum(0)[:, :, None] * inputs[:, None])
    assert sums.starts == ([True] * 2 if stay else [False] * 20)


def test_a_program_that_leaves_its_thread_returns_and_is_then_called_plainly():
    sums, passing, one = Sums(), relay.Relay(), np.ones(3, np.float32)
    with ThreadPoolExecutor(1) as pool:

        def elsewhere(*arguments):
            return pool.submit(sums, *arguments).result()

        assert [passing.send(elsewhere, one, True)[0, 0] for _ in range(3)] == [1, 2, 3]
    assert sums.starts == [True, False, False]


def test_an_error_of_the_program_reaches_the_caller():
    with pytest.raises(TypeError, match=r"incompatible shapes|types differ"):
        relay.Relay().send(Sums(), np.ones(2, np.float32), True)
    assert relay._places._value == relay.MOST


def test_a_search_starts_its_program_once_and_makes_the_trials_of_plain_calls(starts):
    kept = jg.minimize(ripples, BOX, **OPTIONS)
    assert starts == [True]
    plain = jg.minimize(ripples, BOX, callback=lambda result: False, **OPTIONS)
    assert len(starts) > 30 and not any(starts[1:])
    assert np.array_equal(kept.trials.x, plain.trials.x)


def test_the_function_runs_on_the_callers_thread_with_its_subnormal_numbers(starts):
    seen = set()

    def fun(x):
        seen.add((threading.get_ident(), np.float64(2e-308) / 4 > 0))
        return ripples(x)

    jg.minimize(fun, BOX, **OPTIONS)
    assert seen == {(threading.get_ident(), True)} and starts == [True]


@pytest.mark.parametrize("delay", [0, 0.001, 0.01])
def test_ctrl_c_at_any_moment_ends_the_program(starts, delay):
    press = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
    calls = iter(range(10**6))

    def fun(x):
        if next(calls) == 3:
            press.start()
        return np.sin(1e3 * x.sum())

    with pytest.raises(KeyboardInterrupt):
        jg.minimize(fun, BOX, **OPTIONS | {"max_trials": 16_000})
    assert starts == [True]


def test_a_function_may_search_too_and_deeper_than_a_device_has_room(starts):
    def nested(x, depth):
        if depth:
            return jg.minimize(nested, BOX, args=(depth - 1,), **OPTIONS | {"max_trials": 1}).fun
        return jg.minimize(ripples, BOX, **OPTIONS).fun

    assert nested(None, 40) == nested(None, 0)
    assert sum(starts) == relay.MOST + 1


def test_searches_on_threads_that_wait_for_one_another_keep_their_own_trials(starts):
    count = relay.MOST + 2
    together = threading.Barrier(count, timeout=60)

    def solve(shift, wait=lambda: 0):
        return jg.minimize(lambda x: ripples(x - shift) + 0 * wait(), BOX, **OPTIONS).trials.x

    alone = [solve(shift / 10) for shift in range(count)]
    with ThreadPoolExecutor(count) as pool:
        found = list(pool.map(lambda shift: solve(shift / 10, together.wait), range(count)))
    assert np.array_equal(found, alone)


def test_an_xla_that_refuses_the_hand_over_gives_the_same_trials(starts, monkeypatch, caplog):
    def solve():
        return jg.minimize(ripples, [(-3, 4)] * 3, **OPTIONS).trials.x

    expected = solve()
    monkeypatch.setenv("JAXGLOBAL_CACHE", "0")
    monkeypatch.setattr(relay, "_TARGET", "jaxglobal_refused")
    monkeypatch.setattr(ffi, "_VERSION", (-1, 0))
    monkeypatch.setattr(relay, "possible", relay.possible.__wrapped__)
    monkeypatch.setattr(session, "_programs", session._Programs)
    assert np.array_equal(solve(), expected)
    assert not caplog.text and starts.count(False) == 30


def test_debugging_flags_of_the_whole_process_stay_away_from_the_thread(starts):
    jax.config.update("jax_debug_nans", True)
    try:
        with jax.debug_nans(False):
            assert jg.minimize(ripples, BOX, **OPTIONS).nfev == 30
    finally:
        jax.config.update("jax_debug_nans", False)
