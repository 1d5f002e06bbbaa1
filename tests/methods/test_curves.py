"""Several curves in one process."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal import problems
from jaxglobal.curves import family, positions
from jaxglobal.curves.evolvent import evolvent


def walks(count, dimension, density, shifted):
    """The cells of each curve in order, [curves, cells, N], and their points mapped back."""
    bits = dimension * density
    places = np.stack([positions.from_int(2 * cell + 1, bits) for cell in range(2**bits)])

    @jax.jit
    def walk(frames):
        standard = jax.vmap(lambda place: evolvent(place, dimension, density, jnp.float32))(places)

        def both_ways(frame, point):
            placed = family.from_curve(frame, point)
            return placed, family.to_curve(frame, placed, density) - point

        return jax.vmap(jax.vmap(both_ways, (None, 0)), (0, None))(frames, standard)

    points, errors = walk(family.frames(count, dimension, density, shifted, np.dtype("float32")))
    return np.floor(np.asarray(points) * 2**density).astype(int), np.asarray(errors)


@pytest.mark.parametrize(
    ("dimension", "shifted", "count"), [(2, False, 4), (3, False, 48), (1, True, 8), (3, True, 8)]
)
def test_curves_differ_and_each_visits_every_cell_by_single_steps(dimension, shifted, count):
    assert family.distinct_curves(dimension, 3, shifted) == count
    cells, errors = walks(count, dimension, 3, shifted)
    assert not errors.any()
    assert len({curve.tobytes() for curve in cells}) == count
    for curve in cells:
        assert sorted(map(tuple, curve)) == list(itertools.product(range(8), repeat=dimension))
        steps = np.abs(np.diff(curve, axis=0))
        assert (np.minimum(steps, 8 - steps if shifted else steps).sum(1) == 1).all()


def tried(result):
    return np.asarray(result.trials.x)[: result.nfev]


@pytest.mark.parametrize("shifted", [False, True])
def test_every_curve_holds_every_trial_and_no_cell_is_tried_twice(shifted):
    method = jg.GlobalSearch(density=3, curves=3, shifted=shifted)

    def value(x):
        return jnp.sin(x[:, 0]) * jnp.cos(2 * x[:, 1]) + x[:, 0] / 9

    result = jg.minimize(
        lambda x: value(x[None])[0], [(0, 8)] * 2, method=method, max_trials=100, batch_size=5
    )
    grid = np.array(list(itertools.product(np.arange(8) + 0.5, repeat=2)))
    assert result.status == jg.Status.EXHAUSTED
    assert sorted(map(tuple, tried(result))) == sorted(map(tuple, grid))
    assert result.fun == pytest.approx(value(grid).min())


def test_more_curves_than_quarter_turns_solve_gkls_in_fewer_iterations():
    def iterations(curves):
        method, total = jg.GlobalSearch(curves=curves), 0
        for number in range(1, 17):
            problem = problems.gkls_standard(3, "simple", number)
            result = jg.minimize(
                problem, problem.bounds, method=method, max_trials=10_000, target=-0.9
            )
            assert result.status == jg.Status.TARGET
            assert len(np.unique(tried(result), axis=0)) == result.nfev
            total += result.nit
        return total

    assert iterations(12) < iterations(1) / 4


def test_shifted_curves_search_many_dimensions_under_a_constraint():
    result = jg.minimize(
        lambda x: jnp.sum((x - 0.3) ** 2),
        [(-1, 1)] * 8,
        constraints=lambda x: 0.5 - x[0],
        method=jg.GlobalSearch(2.0, curves=2, shifted=True),
        max_trials=2000,
    )
    assert result.nfev == 2000
    assert np.abs(tried(result)).max() <= 1
    assert result.x[0] >= 0.5
    chance = np.random.default_rng(0).uniform(-1, 1, (21, 2000, 8))
    values = np.where(chance[..., 0] >= 0.5, ((chance - 0.3) ** 2).sum(-1), np.inf)
    assert result.fun < np.median(values.min(1))
