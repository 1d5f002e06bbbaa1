"""When the evolution strategy gives up, and how it follows a narrow valley."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxglobal.engine.method import Setup
from jaxglobal.methods.local import evolution
from jaxglobal.methods.local.evolution import Evolution
from jaxglobal.methods.local.stage import Start
from jaxglobal.space.parse import parse_bounds
from jaxglobal.store.outcome import Trial, grade

pytestmark = pytest.mark.usefixtures("x64")


def evolve(fun, point, radius, effort, record, trials, key):
    """The state of a run when it ends, or after so many trials."""
    setup, stage = Setup(parse_bounds([(0, 1)] * len(point)), 100, 1), Evolution()

    def tried(points):
        return Trial(
            point=points, values=jnp.apply_along_axis(fun, -1, points)[..., None], jacobian=None
        )

    def step(carry):
        state = stage.advance(setup, carry[0], tried(carry[0].points), grade(jnp.array([record])))
        return state, carry[1] + state.count

    start = Start(trial=tried(point), radius=jnp.array(radius), key=key, effort=jnp.int32(effort))
    first = stage.init(setup, start), jnp.int32(0)
    return jax.lax.while_loop(lambda carry: ~carry[0].done & (carry[1] < trials), step, first)[0]


def runs(*arguments):
    return jax.jit(jax.vmap(functools.partial(evolve, *arguments)))(np.arange(16, dtype=np.uint32))


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_a_run_that_cannot_reach_the_record_ends_once_it_has_found_its_basin(scale):
    ends = runs(lambda x: scale * ((x - 0.7) ** 2).sum(), jnp.full(6, 0.2), 0.2, 1, -1.0, 10**4)
    extents = jax.vmap(evolution.extent)(ends.memory)
    assert ends.done.all() and extents.min() > 1e-3
    np.testing.assert_allclose(ends.best.point, 0.7, atol=0.02)


def test_a_doubled_population_goes_farther_along_a_curved_kink(monkeypatch):
    def floor(first):
        return 0.5 + 0.3 * jnp.sin(first * jnp.linspace(2, 6, 11) + jnp.arange(11))

    def valley(x):
        return x[0] + 100 * jnp.linalg.norm(x[1:] - floor(x[0]))

    def way():
        point = jnp.append(0.9, floor(0.9))
        return np.median(0.9 - runs(valley, point, 0.01, 1, 1.0, 8000).best.values)

    with_the_rule = way()
    monkeypatch.setattr(evolution, "_VALLEY", 0.0)
    assert with_the_rule > 0.01 > 3 * way()
