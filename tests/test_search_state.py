"""From Python a `Search` changes its state in place, and yet every state stays a value."""

import copy
import logging
import pickle

import jax
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.backend.interpreter import bytecode
from jaxglobal.backend.interpreter.views import View
from jaxglobal.run import versions
from jaxglobal.run.session import Session


def make(**options):
    options = {"method": jg.GlobalSearch(), "max_trials": 50, "batch_size": 4} | options
    return jg.Search([(-5, 5)], **options)


def step(search, state, centre=1.0):
    x, state = search.ask(state)
    return search.tell(state, x, (x[:, 0] - centre) ** 2)


def run(search, centres, state=None):
    state = search.init() if state is None else state
    for centre in centres:
        state = step(search, state, centre)
    return state


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.mark.parametrize("interpreter", ["1", "0"])
@pytest.mark.parametrize("often_copied", [False, True])
def test_any_old_state_goes_on_as_if_it_were_the_newest(monkeypatch, interpreter, often_copied):
    monkeypatch.setenv("JAXGLOBAL_INTERPRETER", interpreter)
    if often_copied:
        monkeypatch.setattr(versions, "_FIXED_COST", 0)
    search, random = make(), np.random.default_rng(0)
    tree = [((), search.init())]
    for _ in range(30):
        centres, state = tree[random.integers(max(len(tree) - 4, 0), len(tree))]
        centre = float(random.integers(-4, 5))
        tree.append(((*centres, centre), step(search, state, centre)))
    for centres, state in tree:
        assert search.result(state).nfev == min(4 * len(centres), 50)
        assert_same(state, run(search, centres))


@pytest.mark.parametrize("interpreter", ["1", "0"])
def test_a_state_goes_into_and_comes_out_of_transformations(monkeypatch, interpreter):
    monkeypatch.setenv("JAXGLOBAL_INTERPRETER", interpreter)
    search = make(noise=False)
    old = run(search, [1, 1])
    expected = search.result(run(search, [1, 1], old)).trials.x
    enclosed = jax.jit(lambda: step(search, old))()
    both = jax.vmap(lambda centre: step(search, old, centre))(np.float32([1, 2]))
    for state in enclosed, jax.tree.map(lambda a: a[0], both):
        np.testing.assert_allclose(search.result(step(search, state)).trials.x, expected, atol=1e-4)


def test_a_state_outlives_the_donation_of_the_arrays_that_it_came_from():
    search = make()
    arrays = jax.device_put(run(search, [1]))
    kept = step(search, arrays)
    step(search, kept)
    jax.tree.map(lambda a: a.delete(), arrays)
    assert_same(kept, run(search, [1, 1]))


def test_a_state_can_be_copied_and_given_to_an_equal_search():
    search = make()
    state, expected = run(search, [1]), run(search, [1, 2])
    for each in copy.deepcopy(state), pickle.loads(pickle.dumps(state)), state:
        assert_same(step(make(), each, 2), expected)
    with pytest.raises(ValueError, match="other options"):
        make(batch_size=3).ask(state)


def test_changing_what_was_told_changes_no_state():
    search, x, values = make(), np.float32([[1], [2]]), np.float32([3, 4])
    state = search.tell(search.init(), x, values)
    step(search, state)
    x[:], values[:] = 0, 0
    result = search.result(state)
    assert (result.x[0], result.fun) == (1, 3)


def test_ctrl_c_in_a_step_leaves_the_state_as_it_was(monkeypatch):
    def interrupted(*arguments, call=Session.call_prepared):
        call(*arguments)
        raise KeyboardInterrupt

    search = make()
    state = run(search, [1])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Session, "call_prepared", interrupted)
        search.ask(state)
    assert_same(step(search, state), run(search, [1, 1]))


def test_a_step_goes_over_no_whole_table_and_serves_any_count(monkeypatch, compilations):
    bodies, encode, capacity = [], bytecode._encode, 300_000
    monkeypatch.setenv("JAXGLOBAL_CACHE", "0")
    monkeypatch.setattr(bytecode, "_encode", lambda *r: bodies.append(r[1]) or encode(*r))
    search = make(method=None, max_trials=capacity)
    _, state = search.ask(search.init())
    compilations.clear()
    monkeypatch.setattr(Session, "state", None)  # Nor is the state copied.
    for count in 1, 2, 7, 100:
        x = np.random.default_rng(count).uniform(-5, 5, (count, 1))
        state = search.tell(search.ask(state)[1], x, x[:, 0] ** 2)
    assert not search.done(state) and not compilations

    def widest(body):
        written = [each.words[0] for each in body if each.target and each.kernel]
        return max(view.size for view in written if isinstance(view, View))

    init, ask, tell, _ = map(widest, bodies)
    assert init >= capacity > max(ask, tell)
    assert search.result(state).nfev == 110


def test_a_large_batch_is_recognised_however_it_comes_back(caplog):
    search = jg.Search([(-5, 5)] * 2, max_trials=4000, batch_size=1024, noise=False)
    random, ends = np.random.default_rng(0), []
    with caplog.at_level(logging.DEBUG, "jaxglobal"):
        for order, decimals in (np.asarray, 12), (random.permutation, 12), (np.asarray, 4):
            state = search.init()
            while not search.done(state):
                x, state = search.ask(state)
                x = order(np.asarray(x, float))
                state = search.tell(state, x.round(decimals), ((x - 1) ** 2).sum(1))
            ends.append(search.result(state))
    assert "XLA compiles" not in caplog.text
    for result in ends:
        assert result.nfev == 4000 and result.fun < 1e-6
        np.testing.assert_array_equal(np.sort(result.trials.fun), np.sort(ends[0].trials.fun))
