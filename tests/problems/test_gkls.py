import jax
import numpy as np
import pytest

from benchmarks.objectives import numpy_gkls
from jaxglobal import problems

KINDS = ["non-differentiable", "differentiable", "twice-differentiable"]


def published_formula(problem, x):
    vertex = problem.centers[0]
    for center, rho, f in zip(
        problem.centers[1:], problem.radii[1:], problem.values[1:], strict=True
    ):
        r = np.linalg.norm(x - center)
        if r >= rho:
            continue
        s = (x - center) @ (vertex - center) / r
        a = np.sum((vertex - center) ** 2) - f
        k = 1 - problem.curvature / 2
        coefficients = {
            "non-differentiable": [1 - 2 * s / rho + a / rho**2],
            "differentiable": [2 * s / rho**2 - 2 * a / rho**3, 1 - 4 * s / rho + 3 * a / rho**2],
            "twice-differentiable": [
                -6 * s / rho**4 + 6 * a / rho**5 + k / rho**3,
                16 * s / rho**3 - 15 * a / rho**4 - 3 * k / rho**2,
                -12 * s / rho**2 + 10 * a / rho**3 + 3 * k / rho,
                problem.curvature / 2,
            ],
        }
        return np.polyval([*coefficients[problem.kind], 0, f], r)
    return np.sum((x - vertex) ** 2)


def test_a_standard_instance_matches_the_original_generator():
    problem = problems.gkls_standard(4, "hard", 1)
    np.testing.assert_allclose(problem.radii[[0, 3, 7]], [0.19262536, 0.30453563, 1.01192671], 1e-7)
    np.testing.assert_allclose(problem.values[[3, 7, 9]], [2.77861387, -0.119192977, 2.78069212])


@pytest.mark.parametrize("kind", KINDS)
def test_values_follow_the_published_polynomials(kind):
    problem = problems.gkls(3, 7, kind=kind)
    points = np.random.default_rng(0).uniform(-1, 1, (400, 3))
    expected = [published_formula(problem, x) for x in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(problem))(points), expected, atol=1e-12)
    np.testing.assert_allclose(list(map(numpy_gkls(problem), points)), expected, atol=1e-12)


@pytest.mark.parametrize(("order", "kind"), list(enumerate(KINDS)))
def test_each_kind_is_exactly_as_smooth_as_its_name_across_the_rims(order, kind):
    problem = problems.gkls(3, 7, kind=kind)
    spokes = problem.radii[1:, None] * np.array([[2, -1, 2]]) / 3
    derivatives = jax.jit(
        jax.vmap(lambda x: (problem(x), jax.grad(problem)(x), jax.hessian(problem)(x)))
    )
    inside, outside = (
        derivatives(problem.centers[1:] + t * spokes) for t in (1 - 1e-10, 1 + 1e-10)
    )
    continuous = [np.allclose(a, b, atol=1e-4) for a, b in zip(inside, outside, strict=True)]
    assert continuous == [i <= order for i in range(3)]


@pytest.mark.parametrize(("dimension", "minima"), [(2, 2), (2, 40), (30, 5), (1100, 3)])
def test_balls_are_disjoint_and_the_global_one_is_as_asked(dimension, minima):
    problem = problems.gkls(dimension, 3, minima=minima, distance=0.8, radius=0.25)
    gaps = np.linalg.norm(problem.centers[:, None] - problem.centers[None], axis=-1)
    i, j = np.triu_indices(minima, 1)
    assert np.all((gaps[i, j] >= problem.radii[i] + problem.radii[j]) | (i == 0))
    assert (gaps[0, 1], problem.radii[1]) == pytest.approx((0.8, 0.25))
    assert np.all(np.abs(problem.centers) < 1)
    assert np.all(np.delete(problem.values, 1) > -1)
