"""Variables inside the options of a `Choice`, and bounds that take the shape of `x0`."""

import csv
import types

import jax
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.methods.bayesian.conditions import Conditions, settled
from jaxglobal.space.parse import parse_bounds, with_guess

WARM_UP = jg.Choice([None, {"steps": jg.Integer(1, 5)}])
RULES = [{"name": "adam"}, {"name": "sgd", "momentum": jg.Real(0, 1), "warm_up": WARM_UP}]
SPACE = {"rule": jg.Choice(RULES), "decay": jg.Choice([0.0, jg.Real(1e-3, 1, log=True)])}


def loss(x):
    rule = x["rule"]
    if rule["name"] == "adam":
        return 0.2 + x["decay"]
    steps = rule["warm_up"]["steps"] if rule["warm_up"] else 6
    return (rule["momentum"] - 0.9) ** 2 + 0.01 * (steps - 2) ** 2 + x["decay"]


def test_fun_gets_numbers_for_the_chosen_option_and_a_run_resumes(tmp_path):
    seen = []
    options = {"jit": False, "max_trials": 80, "checkpoint": tmp_path / "run.jsonl"}

    def noted(x):
        seen.append(repr(x))
        return loss(x)

    start = {"rule": {"name": "sgd", "momentum": 0.5, "warm_up": {"steps": 4}}, "decay": 0.1}
    jg.minimize(noted, SPACE, x0=start, callback=lambda so_far: so_far.nfev >= 30, **options)
    result = jg.minimize(noted, SPACE, x0=start, **options)
    assert result.x["rule"]["warm_up"] == {"steps": 2} and result.fun == loss(result.x) < 1e-3
    assert len(set(seen)) == 80 - 2 and result.trials.x["rule"][0] == start["rule"]


def test_every_x_leads_back_to_its_row(x64):
    space = parse_bounds(SPACE)
    points = np.random.default_rng(0).random((50, space.dimension))
    rows = np.array([space.to_row(point, np) for point in points])
    np.testing.assert_array_equal(space.from_x(space.to_x(rows), "x", (50,)), space.canonical(rows))
    with pytest.raises(ValueError, match="x0: rule must be one of"):
        space.from_x({"rule": {"name": "sgd"}, "decay": 0.0}, "x0")


@pytest.mark.parametrize("count", [2, 7])
def test_a_finite_space_is_exhausted_with_no_repeat(count):
    options = ["none", *((name, jg.Integer(1, 6)) for name in "abcdefg"[:count])]
    result = jg.minimize(
        lambda x: 1.0, [jg.Choice(options)], jit=False, noise=False, method=jg.GlobalSearch()
    )
    assert result.status == jg.Status.EXHAUSTED
    assert len(set(result.trials.x[0][: result.nfev])) == result.nfev == 1 + 6 * count


def test_a_variable_that_cannot_be_reached_is_refused():
    with pytest.raises(TypeError, match="inside a SimpleNamespace"):
        parse_bounds([jg.Choice([None, types.SimpleNamespace(rate=jg.Real(0, 1))])])


@pytest.mark.parametrize("box", [jg.Box(-3, 3), jg.Box(-3, {"a": 3, "b": {"c": 3}})])
def test_single_numbers_take_the_shape_of_x0(box):
    x0 = {"a": np.zeros((2, 3)), "b": {"c": 1.0}}
    space = parse_bounds(with_guess(box, x0))
    assert jax.tree.map(np.shape, space.to_x(space.lower)) == jax.tree.map(np.shape, x0)
    assert (space.lower == -3).all() and (space.upper == 3).all()


def test_plots_and_reports_leave_out_inactive_variables(tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    from jaxglobal import plot
    from jaxglobal.cli import _report, main

    path, sheet = str(tmp_path / "run"), tmp_path / "run.csv"
    result = jg.minimize(loss, SPACE, jit=False, max_trials=20, checkpoint=path)
    momenta = [rule.get("momentum") for rule in result.trials.x["rule"]]
    used = sorted(each for each in momenta if each is not None)
    assert 0 < len(used) < 20
    for source in result, path:
        ax = Figure().add_subplot()
        plot.slices(source, SPACE, variables=["rule[1].momentum"], ax=ax)
        assert sorted(ax.collections[0].get_offsets()[:, 0].compressed()) == used
    monkeypatch.setattr(_report, "_pictures", lambda found: ())
    assert main(["report", path, "--csv", str(sheet)]) == 0
    cells = [line["rule[1].momentum"] for line in csv.DictReader(sheet.read_text().splitlines())]
    assert [float(each) if each else None for each in cells] == momenta


def test_the_model_holds_exactly_the_inactive_variables_still(x64):
    space = parse_bounds(SPACE | {"a fixed one": (1, 1)})
    points = np.random.default_rng(0).random((50, space.dimension))
    active = space.active(np.array([space.to_row(each, np) for each in points]))[:, space.free]
    held = np.asarray(jax.jit(settled)(space, Conditions.of(space), points))
    np.testing.assert_array_equal(held == points, active)
