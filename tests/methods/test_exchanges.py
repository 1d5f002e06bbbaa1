"""Whole variables that constraints tie together, beside brute force."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxglobal as jg

SIX = [jg.Integer(0, 5)] * 6
ORDERINGS = np.array(list(itertools.permutations(range(6))))
ORDER = np.array([3, 5, 0, 4, 1, 2])


def is_an_ordering(x):
    return np.sort(x[:6]) - np.arange(6)


def reaches(least, fun, bounds, max_trials, **options):
    options |= {"max_trials": max_trials, "target": least + 1e-6, "jit": False}
    return jg.minimize(fun, bounds, **options).fun == pytest.approx(least, abs=1e-6)


def test_an_ordering_is_found_by_swaps():
    assert reaches(0, lambda x: np.not_equal(x, ORDER).sum(), SIX, 300, equalities=is_an_ordering)


@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_assignment_takes_fewer_trials_than_there_are_orderings(seed):
    flows, distances = np.random.default_rng(seed).random((2, 6, 6))

    def cost(x):
        return np.sum(flows * distances[np.ix_(x, x)])

    assert reaches(min(map(cost, ORDERINGS)), cost, SIX, 500, equalities=is_an_ordering)


def test_a_matrix_with_one_in_each_row_and_column():
    costs = np.random.default_rng(0).random((6, 6))

    def sums(x):
        return np.append(np.reshape(x, (6, 6)).sum(0), np.reshape(x, (6, 6)).sum(1)) - 1

    least, bounds = costs[linear_sum_assignment(costs)].sum(), [jg.Integer(0, 1)] * 36
    assert reaches(least, lambda x: costs.ravel() @ x, bounds, 500, equalities=sums)


def test_an_ordering_beside_a_real_variable():
    def fun(x):
        return jnp.sum(jnp.array(x[:6]) != ORDER) + (x[6] - x[0] / 10) ** 2

    def ordering(x):
        return jnp.sort(jnp.array(x[:6])) - jnp.arange(6)

    result = jg.minimize(fun, [*SIX, jg.Real(-1, 1)], equalities=ordering, max_trials=500)
    np.testing.assert_allclose(result.x, [*ORDER, 0.3], atol=1e-3)


def test_the_front_of_an_ordering():
    def fun(x):
        return np.abs(ORDER - x).sum(), np.abs(np.arange(6) - x).sum()

    front = jg.pareto(fun, SIX, equalities=is_an_ordering, max_trials=1500, jit=False)
    np.testing.assert_array_equal(front.fun.min(0), [0, 0])
