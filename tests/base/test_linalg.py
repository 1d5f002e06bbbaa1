import jax
import numpy as np
import pytest

from jaxglobal.base import linalg

pytestmark = pytest.mark.usefixtures("x64")


def positive(size):
    root = np.random.default_rng(size).normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


def test_cholesky_and_its_uses_agree_with_lapack():
    def all_three(matrix, vector):
        solved = linalg.solve_positive(matrix, vector)
        return linalg.cholesky(matrix), linalg.whitener(matrix, len(matrix)), solved

    matrix, vector, run = positive(6), np.arange(6.0), jax.jit(all_three)
    factor, white, solved = run(matrix, vector)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-12)
    np.testing.assert_allclose(white, np.linalg.inv(factor), atol=1e-12)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, vector), atol=1e-11)
    assert np.isnan(run(-matrix, vector)[0]).any()
    singular = np.ones((6, 6))
    np.testing.assert_array_equal(run(singular, vector)[1], np.diag([1, 0, 0, 0, 0, 0]))


@pytest.mark.parametrize("size", [1, 2, 5, 20])
def test_eigen_agrees_with_lapack(size):
    for matrix in positive(size) - size * np.eye(size), np.ones((size, size)):
        values, vectors = map(np.asarray, jax.jit(linalg.eigen)(matrix))
        np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), atol=1e-11)
        np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-11)


def test_the_root_of_a_gram_matrix_at_any_scale_and_rank():
    vectors = np.random.default_rng(0).normal(size=(5, 40)) * np.logspace(-9, 9, 5)[:, None]
    vectors[3] = 1e5 * vectors[1]
    vectors[2] = 0
    root = np.asarray(jax.jit(linalg.gram_root)(vectors))
    np.testing.assert_allclose(root.T @ root, vectors @ vectors.T, rtol=1e-9)
    assert not root[2:4].any()
