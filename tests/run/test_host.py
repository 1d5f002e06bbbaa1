"""What the host loop adds: learning lengths, patience, and telling where the time went."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.run import searcher, session


@pytest.mark.parametrize("first", [lambda x: -1.0, lambda x: 0.3 - abs(x[0])])
def test_a_vector_constraint_opens_one_search_and_every_call_is_a_trial(monkeypatch, first):
    opened, calls, real = [], [], session.Session.__init__

    def spy(self, engine, *more):
        opened.append(engine.widths)
        real(self, engine, *more)

    monkeypatch.setattr(session.Session, "__init__", spy)
    constraints = lambda x: (calls.append(x), first(x))[1], lambda x: 0.5 - x
    result = jg.minimize(np.sum, [(-1, 1)] * 2, constraints=constraints, max_trials=60, jit=False)
    assert opened == [(1, 2)]
    np.testing.assert_array_equal(calls, result.trials.x)
    assert result.nit == result.nfev == 60 and result.fun == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("max_trials", [12, 600])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"local": "evolution"},
        {"local": "hooke-jeeves", "separable": True},
        {"search": jg.GlobalSearch(3.0), "descend": "records"},
    ],
)
def test_learning_a_length_at_the_centre_changes_no_trial(monkeypatch, options, max_trials):
    def solve():
        return jg.minimize(
            lambda x: np.cos(5 * x).sum(),
            [(-1, 2), (0, 3)],
            constraints=[lambda x: x - 1.7],
            method=jg.Hybrid(**options),
            max_trials=max_trials,
            jit=False,
        )

    learnt, real = solve(), searcher.Widths
    monkeypatch.setattr(searcher, "Widths", lambda *_: real([2]))
    known = solve()
    np.testing.assert_array_equal(learnt.trials.x, known.trials.x)
    assert learnt.nit == known.nit == max_trials


@pytest.mark.parametrize("interpreter", "10")
def test_a_first_trial_on_a_log_scale_is_logged_where_it_was_made(monkeypatch, interpreter):
    monkeypatch.setenv("JAXGLOBAL_INTERPRETER", interpreter)
    calls = []
    bounds = [jg.Real(1e-3, 7.0 + k, log=True) for k in range(12)]
    limit = lambda x: (calls.append(x), np.array(x) - 5)[1]  # noqa: E731
    # Few stages, since XLA would compile them all. The first trial is the same.
    method = jg.Hybrid(local="hooke-jeeves", separable=False, evolution=False, hops=False)
    options = {"method": method, "max_trials": 1000, "patience": 9, "jit": False}
    result = jg.minimize(sum, bounds, constraints=[limit], **options)
    np.testing.assert_array_equal(calls, np.transpose(result.trials.x)[: result.nfev])


@pytest.mark.parametrize(("offset", "jit"), [(0, True), (0, False), (1e9, False)])
def test_patience_counts_from_the_last_real_improvement(offset, jit):
    def fun(x):
        return offset + (x[0] - 1.1) ** 2 - (jnp if jit else np).cos(9 * (x[0] - 1.1))

    options = {"method": jg.GlobalSearch(), "max_trials": 500, "jit": jit}
    result = jg.minimize(fun, [(-3, 3)], patience=40, **options)
    assert result.status == jg.Status.STALLED and "patience" in result.message
    records = np.minimum.accumulate(np.asarray(result.trials.fun[: result.nfev], float))
    assert records[-41] < records[-42] and records[-41] - records[-1] < 1e-5
    assert result.fun == pytest.approx(offset - 1, abs=0.01)


def test_the_message_and_the_bar_say_when_the_time_went_to_compiling(capsys):
    options = {"method": jg.GlobalSearch(density=7), "progress": True, "jit": False}
    result = jg.minimize(np.sum, [(0, 1)], max_time=0.002, **options)
    assert (result.status, result.nfev) == (jg.Status.MAX_TIME, 1)
    assert "compiling" in result.message and result.details["compile_seconds"] > 0.002
    assert "compiling the search" in capsys.readouterr().err


@pytest.mark.parametrize("variable", [jg.Integer(0, 4), jg.Choice([0, 2, 3]), (2.0, 2.0)])
@pytest.mark.parametrize("constraints", [[], [lambda x: x[0] - 3]])
def test_a_jax_function_of_no_real_variable_is_solved_without_gradients(
    variable, constraints, tmp_path
):
    def solve():
        return jg.minimize(
            lambda x: sum((each - 2) ** 2 for each in x),
            [variable] * 5,
            constraints=constraints,
            max_trials=200,
            checkpoint=tmp_path / "journal",
        )

    first, resumed = solve(), solve()
    assert (first.fun, first.njev) == (0, 0)
    np.testing.assert_array_equal(resumed.trials.x, first.trials.x)
