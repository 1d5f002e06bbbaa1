"""The result so far: in a callback, and after Ctrl-C."""

import pickle
import signal

import jax
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.run import compiled, session, solve

BOUNDS = [(-2.1, 3), (-1, 2)]


def bowl(x):
    return (x**2).sum()


def search(fun=bowl, **options):
    defaults = {"method": jg.GlobalSearch(), "max_trials": 20, "jit": False}
    return jg.minimize(fun, BOUNDS, **defaults | options)


@pytest.mark.parametrize("jit", [False, True])
def test_a_callback_has_the_trials_of_its_moment_and_pays_only_to_read_them(jit, monkeypatch):
    full, real, kept = [], session.Session.summary, []

    def summary(self, trials=True, *more):
        full.append(trials)
        return real(self, trials, *more)

    monkeypatch.setattr(session.Session, "summary", summary)
    final = search(callback=lambda now: kept.append(now) or not repr(now), jit=jit, noise=False)
    assert sum(full) == 1
    for now in kept[6], pickle.loads(pickle.dumps(kept[7])), jax.tree.map(np.asarray, kept[8]):
        count = int(now.nfev)
        np.testing.assert_array_equal(now.trials.x[:count], final.trials.x[:count])
        assert np.isnan(now.trials.fun[count:]).all() and now.trials.feasible.sum() == count < 10


def test_a_plot_works_inside_a_callback():
    from matplotlib.figure import Figure

    from jaxglobal import plot

    ax = Figure().add_subplot()
    result = search(callback=lambda now: now.nfev == 9 and plot.convergence(now, ax=ax))
    assert result.nfev == 9 and ax.lines[0].get_ydata()[-1] == result.fun


@pytest.mark.parametrize(("batch_size", "finished"), [(1, 7), (4, 7), (1, 0)])
def test_an_interrupt_carries_every_finished_trial(batch_size, finished):
    calls = []

    def fun(x):
        if len(calls) == finished:
            signal.raise_signal(signal.SIGINT)
        calls.append(x)
        return bowl(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        search(fun, batch_size=batch_size)
    result = caught.value.result
    assert (result.nfev, result.status) == (finished, jg.Status.INTERRUPTED)
    np.testing.assert_array_equal(result.trials.x[:finished], np.reshape(calls, (-1, 2)))
    assert result.fun == min(map(bowl, calls)) if calls else not result.success


def test_an_interrupt_within_the_fused_loop_does_not_lose_its_state(monkeypatch):
    real, calls = compiled._step, []

    def step(*key):
        def interrupted(*operands):
            calls.append(real(*key)(*operands))
            if len(calls) == 3:
                signal.raise_signal(signal.SIGINT)
            return calls[-1]

        return interrupted

    monkeypatch.setattr(compiled, "_step", step)
    monkeypatch.setattr(solve, "must_fuse", lambda job: True)
    with pytest.raises(KeyboardInterrupt) as caught:
        search(jit=True, callback=lambda now: False)
    result = caught.value.result
    assert result.nfev == 3 and result.fun == result.trials.fun[:3].min()
