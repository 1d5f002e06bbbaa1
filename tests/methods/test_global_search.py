"""The compiled search against the papers' rules, written out naively."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.curves import positions
from jaxglobal.curves.evolvent import evolvent


def objective(x):
    return jnp.sin(11 * x[0] + 1) * jnp.cos(7 * x[-1]) + 1.3 * ((x - 0.37) ** 2).sum()


CONSTRAINTS = (lambda x: jnp.sin(17 * x[0]) - 0.41 - 0.2 * x[-1], lambda x: 0.33 - x.sum() * 0.9)


def naive(dimension, density, batch, trials, constraints, r, reserves=0.0, dual=None, mixed=None):
    """Rules 1 to 7 of the index method on a sorted list, in cells. Returns the points tried."""
    bits = dimension * density
    cells, r = 2**bits, np.broadcast_to(r, len(constraints) + 1)
    image = jax.jit(functools.partial(evolvent, dimension=dimension, density=density, dtype=float))
    functions = [jax.jit(function) for function in (*constraints, objective)]
    known, slopes, tried = [(0, 0, None, 0), (cells, 0, None, 0)], {}, []

    def delta(a, b):
        return ((b[0] - a[0]) / cells) ** (1 / dimension)

    def rate(a, b, r):
        index = max(a[1], b[1])
        mu, top = slopes.get(index) or 1, max(trial[1] for trial in known)
        goal = min(z for _, i, z, _ in known if i == top) if index == top else -reserves
        middle, length = (a[0] + b[0]) / 2, delta(a, b)
        if a[1] != b[1]:
            z = max(a, b, key=lambda trial: trial[1])[2]
            return 2 * length - 4 * (z - goal) / (r * mu), middle, (z - goal) / mu
        rise = b[2] - a[2]
        score = length + rise**2 / (r**2 * mu**2 * length) - 2 * (a[2] + b[2] - 2 * goal) / (r * mu)
        shift = math.copysign(cells * (abs(rise) / mu) ** dimension / (2 * r), rise)
        return score, middle - shift, math.sqrt((a[2] - goal) * (b[2] - goal)) / mu

    def judge(a, b, iteration):
        own = r[max(a[1], b[1]) - 1]
        score, place, distance = rate(a, b, own)
        if dual:
            other, elsewhere, _ = rate(a, b, dual)
            other *= ((1 - 1 / own) / (1 - 1 / dual)) ** 2 if a[1] == b[1] else 1
            score, place = (other, elsewhere) if other > score else (score, place)
        if mixed and iteration % (mixed[1] + 1) == mixed[1]:
            score /= distance + 1.5 ** -mixed[0]
        # The papers leave ties open; the interval whose left end is older wins.
        return (
            score,
            -a[3],
            min(max(math.floor(place), math.floor(a[0] + 0.5)), math.ceil(b[0] - 1.5)),
        )

    chosen = [cells * (k + 1) // (batch + 1) for k in range(batch)]
    for iteration in itertools.count(1):
        for cell in chosen:
            tried.append(np.asarray(image(positions.from_int(2 * cell + 1, bits))))
            for index, function in enumerate(functions, 1):  # noqa: B007
                if (z := float(function(tried[-1]))) > 0:
                    break
            known = sorted([*known, (cell + 0.5, index, z, len(tried))])
            if constraints or cell == chosen[-1]:
                for a, b in itertools.pairwise(trial for trial in known if trial[1] == index):
                    slopes[index] = max(slopes.get(index, 0), abs(b[2] - a[2]) / delta(a, b))
        if len(tried) >= trials:
            return np.array(tried)
        rated = [judge(a, b, iteration) for a, b in itertools.pairwise(known) if b[0] - a[0] > 1]
        chosen = [cell for *_, cell in sorted(rated, reverse=True)[:batch]]


@pytest.mark.parametrize(
    ("dimension", "batch", "constraints", "r", "more"),
    [
        (1, 1, (), 2.5, {}),
        (3, 6, (), 4.5, {}),
        (2, 1, CONSTRAINTS, (3.0, 2.5, 4.0), {"reserves": 0.02}),
        (2, 4, CONSTRAINTS, 3.5, {}),
        (2, 1, (), 5.0, {"dual": 2.0, "mixed": (15, 4)}),
    ],
)
def test_trials_follow_the_papers_rules(x64, dimension, batch, constraints, r, more):
    density, trials = (14, 48) if dimension == 1 else (8, 120)
    alpha, ratio = more.get("mixed", (None, 4))
    method = jg.GlobalSearch(
        r,
        density,
        reserves=more.get("reserves", 0),
        local_reliability=more.get("dual"),
        localisation=alpha,
        global_ratio=ratio,
    )
    result = jg.minimize(
        objective,
        [(0, 1)] * dimension,
        constraints=constraints,
        method=method,
        max_trials=trials,
        batch_size=batch,
    )
    expected = naive(dimension, density, batch, trials, constraints, r, **more)
    np.testing.assert_array_equal(result.trials.x, expected)


def test_a_coarse_curve_is_tried_cell_by_cell_and_then_ends():
    result = jg.minimize(
        objective, [(0, 1)] * 2, method=jg.GlobalSearch(density=3), max_trials=100, batch_size=5
    )
    assert (result.status, result.nfev) == (jg.Status.EXHAUSTED, 64)
    assert {tuple(x) for x in np.asarray(result.trials.x[:64]) * 8 - 0.5} == set(np.ndindex(8, 8))


def scaled(x, factor):
    return factor * objective(x)


@pytest.fixture(scope="module")
def solve():
    def run(factor=1.0, **options):
        method = jg.GlobalSearch(**{"reliability": 6.0, "accuracy": 1e-2, **options})
        return jg.minimize(scaled, [(0, 1)] * 2, args=(factor,), method=method, max_trials=3000)

    return run


def test_the_scale_of_the_objective_changes_nothing(solve):
    for factor in 2.0**-40, 2.0**40:
        np.testing.assert_array_equal(solve(factor).trials.x, solve().trials.x)


def test_accuracy_stops_the_search_and_local_tuning_gets_there_sooner(solve):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 400)] * 2), -1).reshape(-1, 2)
    least = jax.vmap(objective)(grid).min()
    plain, tuned = solve(), solve(local_tuning=True)
    for result in plain, tuned:
        assert result.status == jg.Status.ACCURACY
        assert result.fun < least + 5e-3
    assert tuned.nfev < plain.nfev < solve(accuracy=1e-3).nfev


def test_many_variables_in_float32_never_repeat_a_cell_or_leave_the_box():
    result = jg.minimize(objective, [(-1, 2)] * 64, method=jg.GlobalSearch(), max_trials=400)
    x = np.asarray(result.trials.x)
    assert result.nfev == len(np.unique(x, axis=0)) == 400
    assert x.min() > -1 and x.max() < 2
