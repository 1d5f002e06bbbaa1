"""A warm start in a narrower or shifted box, or with other options."""

import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.cli import main
from jaxglobal.journal.warm import within
from jaxglobal.objective.trial import Record
from jaxglobal.space.parse import parse_bounds

SGD = {"momentum": jg.Real(0, 1)}
OLD = {"a": (0, 1), "n": jg.Integer(1, 3), "rule": jg.Choice(["adam", "lion", SGD])}


def fun(x):
    return x["a"] + x["n"] + (x["rule"]["momentum"] if isinstance(x["rule"], dict) else 0.5)


def search(bounds, **options):
    return jg.minimize(fun, bounds, method=jg.GlobalSearch(), jit=False, **options)


def points(result):
    x = result.trials.x
    return [dict(zip(x, each, strict=True)) for each in zip(*x.values(), strict=True)]


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    path = tmp_path_factory.mktemp("earlier") / "run"
    return path, search(OLD, max_trials=40, checkpoint=path)


@pytest.mark.parametrize(
    ("change", "fits"),
    [
        ({"a": (0.2, 1.7)}, lambda x: x["a"] >= 0.2),
        ({"a": (2, 3)}, lambda x: False),
        ({"n": (2, 2)}, lambda x: x["n"] == 2),
        ({"n": jg.Choice([3, 1])}, lambda x: x["n"] != 2),
        (
            {"rule": jg.Choice([{"momentum": jg.Real(0, 0.5)}, "adam"])},
            lambda x: x["rule"] == "adam" or (x["rule"] != "lion" and x["rule"]["momentum"] <= 0.5),
        ),
    ],
)
def test_the_trials_inside_are_kept_and_the_others_counted(earlier, change, fits):
    path, before = earlier
    data, kept = path.read_bytes(), list(filter(fits, points(before)))
    for source in earlier:
        result = search(OLD | change, max_trials=41, warm_start=source)
        assert points(result)[: len(kept)] == kept
        assert result.trials.fun.tolist() == list(map(fun, points(result)))
        assert f"{40 - len(kept)} of the warm start's trials" in result.message
    assert path.read_bytes() == data


def test_other_variables_are_refused(earlier):
    for source in earlier:
        with pytest.raises(ValueError, match=r"variables are a, n, rule, not|structure of bounds"):
            search(OLD | {"b": (0, 1)}, warm_start=source)


def test_only_rounding_is_forgiven_at_a_bound(x64):
    def kept(value, *bounds):
        return bool(within(parse_bounds([bounds]), [Record(np.array([float(value)]), [])]))

    assert kept(np.float32(0.1), 0, 0.1) and kept(np.float32(0.1), 0.1, 0.1)
    assert not kept(0.1000001, 0, 0.1) and not kept(1.7e9, 1.7e9 + 10, 1.7e9 + 50)


def test_a_fit_goes_on_in_a_narrower_box():
    def fit(bounds, **options):
        return jg.least_squares(lambda p: [p[0] - 1, p[0] - 2], [bounds], jit=False, **options)

    before = fit((-4, 9), max_trials=30)
    result = fit((1, 2), max_trials=60, warm_start=before)
    assert result.details["left_out"] == np.sum(abs(before.trials.x - 1.5) > 0.5) > 0
    assert result.x[0] == pytest.approx(1.5) and result.details["errors"][0] == pytest.approx(0.5)


def test_the_command_line_narrows_a_box(tmp_path, capsys):
    old, new = str(tmp_path / "old"), str(tmp_path / "new")
    words = ["minimize", "math:fsum", "--method", "global-search", "--max-trials", "9"]
    assert main([*words, "--bounds", "0:1", "--checkpoint", old]) == 0
    words += ["--bounds", "0.3:2", "--warm-start", old]
    assert main([*words, "--checkpoint", old]) == 2
    assert main([*words, "--checkpoint", new]) == 0
    assert "were left out" in capsys.readouterr().out
