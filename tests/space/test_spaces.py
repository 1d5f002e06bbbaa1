import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxglobal as jg
from jaxglobal.space.parse import parse_bounds


def rows_at(space, points):
    return np.asarray(jax.jit(jax.vmap(space.to_row))(np.asarray(points, space.dtype)))


def sweep(variable, count=6000):
    """The values of one variable at evenly spread points."""
    return rows_at(parse_bounds([variable]), (np.arange(count)[:, None] + 0.5) / count)[:, 0]


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (2, 3)],
        np.array([[0, 1], [2, 3]]),
        jg.Box([0, 2], [1, 3]),
        Bounds([0, 2], [1, 3]),
    ],
)
def test_every_form_of_a_box_is_read_as_pairs(bounds):
    space = parse_bounds(bounds)
    x = space.to_x(rows_at(space, [[0, 0], [1, 1], [0.5, 0.25]]))
    np.testing.assert_array_equal(x, [[0, 2], [1, 3], [0.5, 2.25]])
    assert x.dtype.kind == "f"


def test_a_pytree_keeps_its_structure_and_its_kinds_of_value():
    options = ["adam", None, {"name": "sgd"}]
    space = parse_bounds(
        {"net": [jg.Integer(1, 5), (0, 2)], "rule": jg.Choice(options), "fixed": jg.Real(7, 7)}
    )
    row = rows_at(space, [[0.5, 0.5, 0.9]])[0]
    x = space.to_x(row)
    assert x == {"net": [3, 1.0], "rule": options[2], "fixed": 7}
    assert type(x["net"][0]) is int and x["rule"] is options[2]
    np.testing.assert_array_equal(space.from_x(x, "x"), row)


def test_a_logarithmic_real_gives_each_decade_the_same_share():
    counts = np.histogram(sweep(jg.Real(1e-6, 1, log=True)), 10.0 ** np.arange(-6, 1))[0]
    np.testing.assert_allclose(counts, 1000, atol=1)


@pytest.mark.parametrize("variable", [jg.Integer(-2, 3), jg.Choice(["a", "b", "c", "d", "e", "f"])])
def test_discrete_values_have_equal_shares(variable):
    assert np.unique(sweep(variable), return_counts=True)[1].tolist() == [1000] * 6


def test_a_logarithmic_integer_owns_half_a_unit_on_either_side():
    values, counts = np.unique(sweep(jg.Integer(1, 8, log=True)), return_counts=True)
    shares = np.log((values + 0.5) / (values - 0.5)) / math.log(8.5 / 0.5)
    np.testing.assert_allclose(counts, 6000 * shares, atol=1)


@pytest.mark.parametrize(
    ("variable", "wide"),
    [
        (jg.Integer(-(2**22), 2**22), False),
        (jg.Integer(1, 10**5, log=True), False),
        (jg.Integer(-(10**15), 10**15), True),
        (jg.Integer(1, 10**12, log=True), True),
    ],
)
def test_integers_of_a_wide_range_survive_the_trip_to_the_cube(variable, wide):
    with jax.enable_x64(wide):
        space = parse_bounds([variable])
        rows = np.random.default_rng(0).integers(variable.low, variable.high, (2000, 1))
        rows[:2, 0] = variable.low, variable.high
        points = jax.vmap(space.to_point)(rows.astype(space.dtype))
        np.testing.assert_array_equal(rows_at(space, points), rows)


def test_the_faces_of_the_cube_are_exactly_the_bounds():
    space = parse_bounds([jg.Real(1e-7, 0.3, log=True), jg.Real(0.1, 0.7)])
    np.testing.assert_array_equal(rows_at(space, [[0, 0], [1, 1]]), [space.lower, space.upper])


def test_derivatives_follow_the_scale():
    space = parse_bounds([jg.Real(1e-2, 10, log=True), jg.Real(3, 3), jg.Real(-4, 4)])
    point, slopes = jnp.array([0.3, 0.8]), jnp.array([[2.0, 5.0, -1.0]])
    expected = jax.jacobian(lambda point: slopes @ space.to_row(point))(point)
    np.testing.assert_allclose(space.pull_back(space.to_row(point), slopes), expected, rtol=1e-5)


@pytest.mark.parametrize("options", [[True, False], [0.1, 0.5], [1, 2.5], [16, 8, 4]])
def test_numeric_options_agree_on_the_host_and_compiled(options):
    space, rows = parse_bounds([jg.Choice(options)]), np.arange(len(options), dtype="f")[:, None]
    assert [space.to_x(row)[0] for row in rows] == options
    (compiled,) = jax.jit(space.to_x)(rows)
    np.testing.assert_allclose(compiled.astype(float), options)
    for read in space.from_x, jax.jit(space.from_x, static_argnums=(1, 2)):
        np.testing.assert_array_equal(read([compiled], "x", (len(options),)), rows)


def test_options_that_are_sequences_stay_whole():
    options = [(64,), (64, 64), (32, 32), np.arange(3)]
    space, rows = parse_bounds({"layers": jg.Choice(options)}), np.arange(4.0)[:, None]
    x = space.to_x(rows)
    assert all(got is given for got, given in zip(x["layers"], options, strict=True))
    np.testing.assert_array_equal(space.from_x(x, "x", (4,)), rows)
    assert space.from_x({"layers": tuple([32, 32])}, "x") == 2  # noqa: C409 (an equal twin)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jg.Real(1, 0), "low must not exceed high"),
        (lambda: jg.Real(math.inf, math.inf), "finite"),
        (lambda: jg.Real(0, 1, log=True), "positive"),
        (lambda: jg.Integer(0, 9, log=True), "positive"),
        (lambda: jg.Integer(0.5, 3), "whole number"),
        (lambda: jg.Choice([]), "empty"),
        (lambda: jg.Choice(["a", "a"]), "differ"),
        (lambda: jg.Choice([(1, 2), tuple(range(1, 3))]), "differ"),
        (lambda: jg.Choice({"a", "b"}), "list or a tuple"),
        (lambda: parse_bounds([]), "no variables"),
        (lambda: parse_bounds((0, 1)), r"write \[\(low, high\)\]"),
        (lambda: parse_bounds({"a": (0, math.nan)}), "bounds of a"),
        (lambda: parse_bounds({"a": ["x", "y"]}), "jg.Choice"),
        (lambda: parse_bounds({"a": [1, 2, 4]}), "jg.Choice"),
        (lambda: parse_bounds({"n": jg.Integer(0, 10**9)}), "float64"),
        (lambda: parse_bounds([(1, 1 + 1e-9)]), "float64"),
        (lambda: jg.minimize(sum, [jg.Choice(["a", "b"])]), "jit=False"),
        (lambda: parse_bounds([jg.Choice([1, 2**40])]), "jit=False"),
        (lambda: jg.minimize(sum, [jg.Choice([1, 2])], x0=[3]), "must be one of"),
        (lambda: jg.minimize(sum, [jg.Integer(0, 4)], x0=[1.5]), "whole values"),
    ],
)
def test_wrong_input_is_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


@pytest.mark.parametrize(
    "options",
    [
        {"jit": True, "max_trials": 100},
        {"jit": False, "max_trials": 100},
        {"jit": False, "max_trials": 100, "batch_size": 4, "method": jg.GlobalSearch()},
    ],
)
def test_a_grid_is_tried_once_and_then_the_search_ends(options):
    def fun(x):
        return (x[0] - 2) ** 2 + (x[1] - 3) ** 2

    result = jg.minimize(fun, [jg.Integer(0, 4)] * 2, noise=False, **options)
    assert [int(each) for each in result.x] == [2, 3]
    assert (result.nfev, result.status) == (25, jg.Status.EXHAUSTED)
    tried = zip(*(np.asarray(column)[:25].tolist() for column in result.trials.x), strict=True)
    assert sorted(tried) == list(itertools.product(range(5), repeat=2))


@pytest.mark.parametrize("shape", [(3,), (1,), (1, 3), (1, 1)])
def test_a_batch_of_one_keeps_its_axis(shape):
    bounds = jg.Box(np.zeros(shape), np.ones(shape))
    result = jg.minimize(np.sum, bounds, method=jg.GlobalSearch(), max_trials=1, jit=False)
    assert result.x.shape == shape and result.trials.x.shape == (1, *shape)
