import io
import subprocess
import sys
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

import jaxglobal as jg
from jaxglobal import plot
from jaxglobal.engine.result import Minima, Trials
from jaxglobal.journal import file, format
from jaxglobal.objective.functions import parse_functions
from jaxglobal.objective.trial import Record
from jaxglobal.space.parse import parse_bounds


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="svg")  # Bad text or data fails only when it is drawn.


def outcome(x, values, best=np.nanmin, limits=None, nfev=None):
    values = np.array(values, float)
    limits = np.zeros((len(values), 0)) if limits is None else limits
    feasible = np.isfinite(values).reshape(len(values), -1).all(1) & (limits <= 0).all(1)
    fun = best(values[feasible]) if feasible.any() else np.nan
    nfev = len(values) if nfev is None else nfev
    return SimpleNamespace(trials=Trials(x, values, limits, feasible), fun=fun, nfev=nfev)


def scattered(dimension):
    x = np.random.default_rng(0).uniform(-1, 1, (40, dimension))
    return outcome(x, (x**2).sum(1), limits=x[:, :1] - 0.5)


def dots(ax, label):
    return next(np.array(c.get_offsets()) for c in ax.collections if c.get_label() == label)


@pytest.mark.parametrize(
    ("best", "steps"),
    [(np.nanmin, [(2, 3), (4, 1), (5, 1)]), (np.nanmax, [(2, 3), (3, 4), (5, 4)])],
)
def test_convergence_follows_the_record_either_way(ax, best, steps):
    result = outcome(np.zeros((6, 1)), [np.nan, 3, 4, 1, 2, np.nan], best, nfev=5)
    assert plot.convergence(result, label="$a^$", ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), steps)
    np.testing.assert_array_equal(dots(ax, "trial"), [(2, 3), (3, 4), (4, 1), (5, 2)])
    assert dots(ax, "failed")[:, 0].tolist() == [1]


def crowded():
    """Seven variables, of which three matter, with half of the trials in one spot."""
    random, names = np.random.default_rng(0), ["z", "kind", "a", "b", "c", "d", "rate"]
    shares = random.uniform(size=(7, 160))
    shares[:, 80:] = 0.4 + 0.01 * shares[:, 80:]
    x = dict(zip(names, shares, strict=True))
    x |= {"kind": np.array(list("pqr"), object)[(3 * shares[1]).astype(int)]}
    x |= {"rate": 1e-4 ** shares[6]}
    bounds = dict.fromkeys(names, (0, 1))
    bounds |= {"kind": jg.Choice(list("pqr")), "rate": jg.Real(1e-4, 1, log=True)}
    return outcome(x, np.cos(2 * np.pi * x["z"]) + (x["kind"] == "q") + 2 * shares[6]), bounds


def test_importances_are_the_shares_of_the_variance(ax):
    result, bounds = crowded()
    plot.importances(result, bounds, ax=ax)
    variances = np.array([1 / 2, 2 / 9, 0, 0, 0, 0, 4 / 12])
    assert [label.get_text() for label in ax.get_yticklabels()] == list(bounds)
    shares = [bar.get_width() for bar in ax.patches]
    np.testing.assert_allclose(shares, variances / variances.sum(), atol=0.05)


def test_the_map_leaves_out_only_what_matters_least(ax):
    result, bounds = crowded()
    panels = plot.trials(result, bounds=bounds, ax=ax)
    shown = [panel.get_xlabel() for panel in panels[-1]] + [panels[-1, 0].get_ylabel()]
    assert shown[:2] + shown[-1:] == ["z", "kind", "rate"]


def test_slices_show_the_value_against_each_variable(ax):
    result, bounds = crowded()
    panels = plot.slices(result, bounds, ax=ax)
    assert [panel.get_xlabel() for panel in panels] == list(bounds)
    pairs = zip(result.trials.x["rate"], result.trials.fun, strict=True)
    assert set(map(tuple, dots(panels[-1], "trial"))) == set(pairs)


def test_a_checkpoint_is_drawn_with_its_durations_and_equalities(ax, tmp_path):
    path, functions = str(tmp_path / "run"), parse_functions(sum, (), (), equalities=sum)
    trials = [(-1.0, 1.0, 5.0), (-1e-9, 2.0, None), (1e-9, 3.0, 7.0), (0.0, np.nan, 8.0)]
    with file.Journal(path, format.describe(parse_bounds([(0, 1)]), functions, -1)) as journal:
        for row, (*values, seconds) in zip(np.linspace([0], [1], 4), trials, strict=True):
            journal.append([Record(row, list(np.c_[values]), seconds=seconds)])
    plot.durations(path, ax=ax)
    timed = [dots(ax, label).tolist() for label in ("infeasible", "ok", "failed")]
    assert timed == [[[1, 5]], [[3, 7]], [[4, 8]]]
    line = plot.convergence(path, ax=ax).lines[0]
    np.testing.assert_array_equal(line.get_xydata(), [(2, 2), (3, 3), (4, 3)])
    with pytest.raises(TypeError, match="path of its checkpoint"):
        plot.durations(scattered(1), ax=ax)


@pytest.mark.parametrize("jit", [True, False])
def test_level_lines_and_the_infeasible_region_lie_where_they_should(ax, jit):
    result, limit = scattered(2), lambda x: x[0] - 0.5
    bounds = [(-1, 1)] * 2
    plot.trials(result, lambda x: x[0] ** 2 + 3 * x[1], bounds, constraints=limit, jit=jit, ax=ax)
    lines, shade = (c for c in ax.collections if isinstance(c, ContourSet))
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        np.testing.assert_allclose(
            path.vertices[:, 0] ** 2 + 3 * path.vertices[:, 1], level, atol=0.01
        )
    np.testing.assert_allclose(
        shade.get_paths()[0].get_extents().extents, [0.5, -1, 1, 1], atol=0.03
    )
    assert np.all(dots(ax, "infeasible")[:, 0] > 0.5)
    assert (dots(ax, "best") ** 2).sum() == result.fun


def test_slices_pass_through_the_best_point(ax):
    result, calls = scattered(3), []

    def fun(x):
        calls.append(x)
        return x.sum()

    panels = plot.trials(result, fun, [(-1, 1)] * 3, jit=False, resolution=4, ax=ax)
    assert len(calls) == 3 * 16 and panels[0, 1] is None
    best = result.trials.x[result.trials.fun == result.fun]
    assert np.all((np.array(calls) == best).sum(1) == 1)
    assert (panels[1, 1].get_xlabel(), panels[1, 0].get_ylabel()) == ("x[1]", "x[2]")


def test_the_other_local_minima_are_ringed(ax):
    result = scattered(2)
    places = np.flatnonzero(result.trials.feasible)
    places = places[np.argsort(result.trials.fun[places])[[0, 7, 9]]]
    x = np.vstack([result.trials.x[places], np.full((2, 2), np.nan)])
    result.minima = Minima(x, (x**2).sum(1), 3)
    plot.trials(result, ax=ax)
    assert sorted(dots(ax, "local minimum").tolist()) == sorted(x[1:3].tolist())


def test_a_trace_draws_the_function(ax):
    plot.trials(scattered(1), lambda x: jnp.sin(x[0]), [(-1, 1)], ax=ax)
    x, y = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(y, np.sin(x), atol=1e-6)


@pytest.mark.parametrize("bounded", [True, False])
def test_names_and_choices_stay_text(ax, bounded):
    options = ["$x^$", r"$\nonsense$"]
    x = {"$a_$": np.array([1e-3, 0.1]), "kind": np.array(options, object)}
    bounds = {"$a_$": jg.Real(1e-4, 1, log=True), "kind": jg.Choice(options)}
    plot.trials(outcome(x, [1, 2]), bounds=bounds if bounded else None, ax=ax)
    assert ax.get_xlabel() == "$a_$" and (ax.get_xscale() == "log") == bounded
    assert {label.get_text() for label in ax.get_yticklabels()} == set(options)


@pytest.mark.parametrize("draw", [plot.trials, plot.convergence, plot.importances])
@pytest.mark.parametrize(
    ("values", "nfev"), [([np.nan] * 2, 2), ([1, 1], 2), ([1, 1], 1), ([1, 1], 0)]
)
def test_a_search_with_little_to_show_is_drawn(ax, draw, values, nfev):
    assert draw(outcome(np.eye(2), values, nfev=nfev), ax=ax) is ax


def test_the_evolvent_visits_every_cell_by_single_steps(ax):
    segments = np.array(plot.evolvent(3, ax=ax).collections[0].get_segments())
    assert len(np.unique(segments.reshape(-1, 2), axis=0)) == 64
    np.testing.assert_array_equal(np.abs(segments[:, 0] - segments[:, 1]).sum(1), 1 / 8)


def test_unsolved_problems_count_against_a_solver(ax):
    plot.solved({"$a^$": [30, np.nan, 10, 500]}, max_trials=100, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata()[1:], [(10, 0.25), (30, 0.5), (100, 0.5)])


@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_front_shows_each_of_its_points(ax, count):
    result = outcome(np.zeros((count, 1)), np.eye(count), best=lambda values: values)
    plot.front(result, names=["$a^$"] * count, ax=ax)
    drawn = [line.get_ydata() for line in ax.lines] or ax.collections[0].get_offsets()
    np.testing.assert_array_equal(drawn, np.eye(count)[:, : count if count > 3 else 2])


def test_wrong_uses_are_named(ax):
    with pytest.raises(ValueError, match="fun needs bounds"):
        plot.trials(scattered(2), np.sum, ax=ax)
    with pytest.raises(ValueError, match="no variable 'z'"):
        plot.trials(scattered(2), variables=["z"], ax=ax)
    with pytest.raises(ValueError, match="batch of problems"):
        plot.convergence(outcome(np.eye(2), [1, 2], nfev=np.array([1, 1])), ax=ax)


def test_importing_the_package_leaves_matplotlib_out():
    code = "import sys, jaxglobal; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
