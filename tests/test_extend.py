"""A user's own method, stage and characteristic."""

import dataclasses
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxglobal as jg
from jaxglobal.extend import Asked, Method, Round, Stage, check_method, check_stage
from jaxglobal.methods.local.hooke_jeeves import HookeJeeves

EXAMPLES = Path(__file__).parent.parent / "examples"
BOX = [(0, 1)] * 2


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def bowl(x):
    return ((x - 0.3) ** 2).sum()


@dataclasses.dataclass  # So it is neither hashable nor a pytree.
class Climber:
    """Random steps from the best point. Its state has a key, and a table as long as the budget."""

    step: float = 0.1
    key: jax.Array = dataclasses.field(default_factory=lambda: jax.random.key(0))

    def init(self, setup):
        best, log = jnp.full(setup.dimension, 0.5), jnp.full(setup.capacity, jnp.inf)
        return {"key": self.key, "best": best, "log": log, "told": 0}

    def ask(self, setup, state, wanted):
        key, draw = jax.random.split(state["key"])
        steps = self.step * jax.random.normal(draw, (setup.batch_size, setup.dimension))
        turn = jnp.arange(setup.batch_size)
        asked = Asked(points=state["best"][None] + steps, tickets=turn, valid=turn < wanted)
        return asked, state | {"key": key}

    def tell(self, setup, state, trials, tickets, valid):
        values = jnp.where(valid, trials.fun, jnp.inf)
        better = values.min() < state["log"].min()
        best = jnp.where(better, trials.point[values.argmin()], state["best"])
        log = state["log"].at[state["told"]].set(values.min())
        return state | {"best": best, "log": log, "told": state["told"] + 1}


def climb(step, count, fun=bowl):
    """The trials that `Climber` must make, by a plain loop."""
    key, best, lowest, points = jax.random.key(0), np.full(2, 0.5), np.inf, []
    for _ in range(count):
        key, draw = jax.random.split(key)
        points.append(np.clip(best + step * np.asarray(jax.random.normal(draw, (1, 2)))[0], 0, 1))
        if (value := fun(points[-1])) < lowest:
            best, lowest = points[-1], value
    return np.array(points)


def solve(method, fun=bowl, **options):
    return jg.minimize(fun, BOX, method=method, **{"max_trials": 30} | options)


def test_a_method_makes_the_trials_of_a_plain_loop_from_python_and_under_jit():
    expected = climb(0.4, 30)
    assert (expected == 0).any()  # Some were clipped.
    for result in solve(Climber(0.4)), jax.jit(lambda: solve(Climber(0.4)))():
        np.testing.assert_allclose(result.trials.x, expected, atol=1e-6)


def test_vmap_over_an_attribute_with_problems_that_end_at_different_times():
    steps = [0.02, 0.2]
    results = jax.vmap(lambda step: solve(Climber(step), target=0.01))(jnp.array(steps))
    assert results.nfev[0] != results.nfev[1]
    for step, points, count in zip(steps, results.trials.x, results.nfev, strict=True):
        np.testing.assert_allclose(points[:count], climb(step, count), atol=1e-6)


def test_a_changed_attribute_closure_or_class_takes_effect(monkeypatch):
    shift = np.zeros(2, np.float32)

    class Shifted(Climber):
        def init(self, setup):
            return super().init(setup) | {"best": jnp.full(2, 0.5) + shift}

    def first():
        return solve(method).trials.x[0] - 0.5

    method = Shifted()
    step = first()
    method.step = 0.2
    np.testing.assert_allclose(first(), 2 * step, atol=1e-6)
    shift[0] = 0.1
    np.testing.assert_allclose(first(), 2 * step + shift, atol=1e-6)
    monkeypatch.setattr(Shifted, "init", Climber.init)
    np.testing.assert_allclose(first(), 2 * step, atol=1e-6)


def test_a_change_takes_effect_inside_the_methods_own_jit():
    place = [0.0]
    inner = jax.jit(lambda points: points * 0 + place[0])
    method = asking(points=lambda asked, _: inner(asked.points))
    for place[0] in 0.25, 0.75:
        assert solve(method).x[0] == place[0]


def test_an_equal_method_compiles_nothing(compilations):
    solve(Climber(0.4))
    compilations.clear()
    solve(Climber(0.4))
    assert compilations == []


def test_the_next_process_runs_an_edited_class_and_a_default_solve_needs_no_chex():
    script = """
import sys, jax.numpy as jnp, jaxglobal as jg
jg.minimize(lambda x: x[0], [(0, 1)], method=jg.GlobalSearch(), max_trials=2)
assert "chex" not in sys.modules
from jaxglobal.extend import Asked
class Fixed:
    def init(self, setup): return ()
    def tell(self, setup, state, *batch): return state
    def ask(self, setup, state, wanted):
        return Asked(points=[[POINT]], tickets=[0], valid=[True]), state
assert jg.minimize(lambda x: x[0], [(0, 1)], method=Fixed(), max_trials=1).x[0] == POINT
"""
    for point in "0.25", "0.75":
        subprocess.run([sys.executable, "-c", script.replace("POINT", point)], check=True)


def test_search_takes_any_number_of_trials_and_grows():
    search = jg.Search(BOX, method=Climber(1e-3), max_trials=8, batch_size=2)
    x = np.array([[0.9, 0.9], [0.8, 0.8], [0.1, 0.2]], np.float32)
    state = search.tell(search.init(), x, np.array([3.0, 2.0, 1.0]))
    search, state = search.grow(state, 40)
    x, state = search.ask(state)
    np.testing.assert_allclose(x, [[0.1, 0.2]] * 2, atol=0.01)


def test_a_method_may_call_the_default():
    class Wrapper:
        def init(self, setup):
            return jg.Hybrid().init(setup)

        def ask(self, *arguments):
            return jg.Hybrid().ask(*arguments)

        def tell(self, *arguments):
            return jg.Hybrid().tell(*arguments)

    result = jg.minimize(bowl, BOX, method=Wrapper(), max_trials=40)
    np.testing.assert_allclose(result.x, 0.3, atol=1e-4)


def test_workers_a_checkpoint_and_a_plot(tmp_path):
    calls = []

    def counted(x):
        calls.append(x)
        return bowl(x)

    options = {"jit": False, "noise": False, "checkpoint": tmp_path / "run.jsonl"}
    solve(Climber(), counted, max_trials=20, **options)
    resumed = solve(Climber(), counted, **options)
    assert len(calls) == 30
    with jax.enable_x64():
        np.testing.assert_allclose(resumed.trials.x, climb(0.1, 30), atol=1e-12)
    with ThreadPoolExecutor(2) as pool:
        result = solve(Climber(), jit=False, workers=pool, batch_size=2)
    assert result.nfev == 30 and result.fun < 0.02
    assert pytest.importorskip("jaxglobal.plot").convergence(result) is not None


def test_a_method_can_call_a_built_in_one():
    class Negated(jg.GlobalSearch):
        def tell(self, setup, state, trials, tickets, valid):
            negated = dataclasses.replace(trials, values=-trials.values)
            return super().tell(setup, state, negated, tickets, valid)

    expected = solve(jg.GlobalSearch(), lambda x: -bowl(x)).trials.x
    np.testing.assert_allclose(solve(Negated()).trials.x, expected, atol=1e-3)
    assert isinstance(jg.Hybrid(), Method) and isinstance(HookeJeeves(), Stage)


def test_a_careless_method_cannot_leave_the_bounds_or_the_budget():
    class Careless(Climber):
        def ask(self, setup, state, wanted):
            points = jnp.array([[jnp.nan, 0.5], [-jnp.inf, 7.0], [0.5, 0.5]])
            return Asked(points=points, tickets=-jnp.arange(3), valid=jnp.ones(3, bool)), state

    calls = []
    solve(Careless(), lambda x: calls.append(x) or 0.0, jit=False, batch_size=3, max_trials=3)
    np.testing.assert_allclose(calls, [[0, 1], [0.5, 0.5], [0, 1]], atol=1e-12)


def test_the_checkers_pass_the_examples_and_the_built_in_ones():
    check_method(Climber())
    check_method(jg.GlobalSearch())
    check_stage(HookeJeeves())
    with jax.numpy_rank_promotion("allow"):
        own = example("evosax_method")
        check_method(own["Evosax"](own["CMA_ES"](population_size=6, solution=jnp.zeros(2))))


def broken(function, change, base=Climber):
    """An instance of `base` whose `function` passes its output through `change`."""

    def changed(self, *arguments):
        return change(self, getattr(base, function)(self, *arguments), *arguments)

    return type("Broken", (base,), {function: changed})()


def asking(**fields):
    def change(self, output, setup, state, wanted):
        new = {name: field(output[0], state) for name, field in fields.items()}
        return dataclasses.replace(output[0], **new), output[1]

    return broken("ask", change)


def telling(**entries):
    def change(self, new, setup, state, trials, tickets, valid):
        return new | {name: entry(state, trials, valid) for name, entry in entries.items()}

    return broken("tell", change)


class Impatient(Climber):
    """It takes every `tell` for its whole latest batch, and waits for ever if it is not."""

    def ask(self, setup, state, wanted):
        asked, state = super().ask(setup, state, wanted)
        return dataclasses.replace(asked, valid=asked.valid & (state["told"] >= 0)), state

    def tell(self, setup, state, trials, tickets, valid):
        return state | {"told": jnp.where(valid.all(), state["told"], -1)}


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Climber, "pass an instance"),
        (HookeJeeves(), "HookeJeeves has no function ask"),
        (broken("init", lambda _, state, setup: state | {"a": "b"}), r"holds a str at \['a'\]"),
        (broken("init", lambda me, state, _: setattr(me, "step", 1) or state), "change self.step"),
        (broken("ask", lambda _, output, *a: output[0]), "must return a pair"),
        (broken("ask", lambda _, output, setup, state, n: n and output), "cannot be traced"),
        (broken("ask", lambda _, output, setup, state, n: (output[0], state)), "was pending"),
        (asking(points=lambda a, _: a.points[0]), "Asked.points from Broken.ask has the wrong"),
        (asking(points=lambda a, _: a.points * np.random.rand()), "must be pure"),
        (asking(tickets=lambda a, _: a.tickets - 1), "negative ticket"),
        (asking(valid=lambda a, _: a.valid | True), "valid points for wanted="),
        (asking(valid=lambda a, _: a.valid & False), "valid point at first"),
        (telling(extra=lambda *a: 0), "must keep the structure"),
        (telling(told=lambda *a: 0.5), r"Broken.tell, at \['told'\], must have the type int32"),
        (telling(best=lambda s, t, v: t.values[0, 0] + jnp.zeros(2)), "must give finite points"),
        (telling(best=lambda s, t, v: t.point[0] * (t.fun.min() < 0)), "rows that are not valid"),
        (Impatient(), "stopped asking"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_check_method_names_what_is_broken(method, message):
    with pytest.raises(AssertionError, match=message):
        check_method(method)


class Halver:
    def init(self, setup, start):
        return Round(points=start.trial.point[None] / 2, memory=start.seed)

    def advance(self, setup, state, tried, record):
        return Round(points=state.points, memory=state.memory, done=True)


def advancing(**fields):
    return broken("advance", lambda _, new, *a: dataclasses.replace(new, **fields), Halver)


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (Climber(), "Climber has no function advance"),
        (broken("advance", lambda _, new, *a: new.points, Halver), "must return a Round"),
        (advancing(points=np.zeros((2, 2))), "Round.points from Broken.advance has the wrong"),
        (advancing(memory=np.zeros(3)), r"at \.memory, has the wrong shape"),
        (advancing(done=False), "must set done"),
        (broken("init", lambda _, r, *a: dataclasses.replace(r, count=0), Halver), "lower value"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_check_stage_names_what_is_broken(stage, message):
    with pytest.raises(AssertionError, match=message):
        check_stage(stage)


def test_a_solve_refuses_wrong_shapes_and_options():
    with pytest.raises(ValueError, match=r"Asked\.valid from Broken\.ask has the wrong shape"):
        solve(asking(valid=lambda a, _: True))
    with pytest.raises(ValueError, match="score has the wrong shape"):
        solve(jg.GlobalSearch(characteristic=lambda interval, r: jnp.zeros(2)))
    with pytest.raises(ValueError, match="Climber cannot take equalities"):
        solve(Climber(), equalities=lambda x: x[0] - x[1])
    with pytest.raises(ValueError, match="an instance with init and advance"):
        jg.Hybrid(local=Halver)
    with pytest.raises(TypeError, match="characteristic must be callable"):
        jg.GlobalSearch(characteristic="piyavskii")
    with pytest.raises(ValueError, match="cannot be combined"):
        jg.GlobalSearch(characteristic=max, localisation=15)


def test_a_stage_in_the_default_takes_the_steps_of_scipys_nelder_mead():
    def valley(x):
        return (x[0] - 0.4) ** 2 + 7 * (x[1] - x[0] ** 2 - 0.2) ** 2

    only = {"multistart": 1, "separable": False, "evolution": False, "hops": False}
    method = jg.Hybrid(local=example("nelder_mead")["NelderMead"](), **only)
    result = solve(method, valley, jit=False, max_trials=400)
    expected = []
    simplex = 0.5 - 0.2 * np.eye(3, 2)
    scipy.optimize.minimize(
        lambda x: expected.append(x) or valley(x),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "maxfev": 30},
    )
    assert abs(result.trials.x[None] - np.array(expected)[:, None]).max(2).min(1).max() < 1e-9
    assert result.fun < 1e-8


def test_piyavskiis_characteristic_splits_where_the_lower_bound_is_lowest():
    def wave(x):
        return jnp.sin(5 * x[0]) + jnp.sin(16 * x[0])

    method = jg.GlobalSearch(2.0, characteristic=example("piyavskii")["piyavskii"])
    trials = jg.minimize(wave, [(0, 1)], method=method, max_trials=30).trials
    points, values = np.asarray(trials.x[:, 0], float), np.asarray(trials.fun, float)
    for count in range(2, 30):
        order = np.argsort(points[:count])
        x, z = points[order], values[order]
        slope = 2.0 * abs(np.diff(z) / np.diff(x)).max()
        x, z = np.r_[0, x, 1], np.r_[z[0], z, z[-1]]
        bounds = (z[:-1] + z[1:] - slope * np.diff(x)) / 2
        assert bounds[np.searchsorted(x, points[count]) - 1] < bounds.min() + 1e-3


def test_vmap_over_what_a_characteristic_closes_over():
    def trials(weight):
        def score(interval, reliability):
            return interval.length - weight * interval.low

        return solve(jg.GlobalSearch(characteristic=score)).trials.fun

    even, greedy = jax.vmap(trials)(jnp.array([0.0, 10.0]))
    assert np.median(greedy) < np.median(even) / 3


@pytest.mark.parametrize("name", ["piyavskii", "nelder_mead", "evosax_method"])
def test_an_example_is_short(name):
    assert len((EXAMPLES / f"{name}.py").read_text().splitlines()) < 40
