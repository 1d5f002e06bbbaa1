"""`over_rows` under any `vmap`s, against NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxglobal.backend import over_rows, rows


def solver(counts, nbytes):
    def function(axes, shared, points):
        counts.append(len(points))
        each = lambda shared, x: (shared[0] @ x + shared[1][None], x.sum())  # noqa: E731
        return jax.vmap(each, (axes, 0))(shared, points)

    return lambda matrix, shift, x: over_rows(function, (matrix, shift), x, ((2,), ()), nbytes)


def operands(inner, outer):
    """A matrix, a shift and five rows, with an axis of 7 or 3 wherever there is a 0."""
    generator = np.random.default_rng(0)
    sizes = zip([(2, 4), (), (5, 4)], inner, outer, strict=True)
    return [generator.normal(size=(3,) * (b == 0) + (7,) * (a == 0) + own) for own, a, b in sizes]


SOME = [each for each in itertools.product([0, None], repeat=3) if 0 in each]


@pytest.mark.parametrize("nbytes", [1, 100, rows._PIECE // 8])
@pytest.mark.parametrize(("inner", "outer"), [*zip(SOME, SOME[3:] + SOME[:3], strict=True)])
def test_every_row_gets_its_own_problems_data(inner, outer, nbytes):
    arrays = operands(inner, outer)
    found = jax.jit(jax.vmap(jax.vmap(solver([], nbytes), inner), outer))(*arrays)
    for i, j in itertools.product(range(3), range(7)):
        own = [a[i] if axis == 0 else a for a, axis in zip(arrays, outer, strict=True)]
        matrix, shift, x = (a[j] if axis == 0 else a for a, axis in zip(own, inner, strict=True))
        np.testing.assert_allclose(found[0][i, j], x @ matrix.T + shift, atol=1e-5)
        np.testing.assert_allclose(found[1][i, j], x.sum(1), atol=1e-5)


@pytest.mark.parametrize(
    ("nbytes", "platform", "count"),
    [
        (100, "cpu", 35),
        (rows._PIECE // 10, "cpu", 9),
        (rows._PIECE // 10, "cuda", 35),
        (10, "cpu", 5),  # A problem's matrix is larger, so it is not copied for every row.
    ],
)
def test_the_function_is_traced_once_for_as_many_rows_as_suit(nbytes, platform, count):
    counts, arrays = [], operands((0, 0, 0), (None,) * 3)
    jax.jit(jax.vmap(solver(counts, nbytes))).trace(*arrays).lower(lowering_platforms=(platform,))
    assert counts == [count]


def test_64_bits_may_be_enabled_inside_a_trace():
    def function(axes, shared, points):
        return [points + jnp.ones((1, 1)) * 1e-12]

    def inside(x):
        with jax.enable_x64(True):
            (found,) = over_rows(function, (), x.astype(float), ((1,),), rows._PIECE)
            return ((found - 1) * 1e12).astype(np.float32)

    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(inside)(np.ones((3, 1), np.float32)), 1, rtol=1e-3)
