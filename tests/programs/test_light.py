"""Which of the user's functions are interpreted, and that they give JAX's values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxglobal as jg
from jaxglobal.programs import light

DATA = np.linspace(-1, 1, 24, dtype="f4").reshape(8, 3)

LIGHT = {
    "elementary": lambda x: jnp.sum(x**2 - jnp.cos(5 * x) + jnp.exp(-x) * jnp.tanh(x)),
    "undefined in places": lambda x: jnp.log(x[0]) + jnp.sqrt(x[1]) / x[2] + x[0] ** x[1],
    "custom derivatives": lambda x: jax.nn.relu(x).sum() + jnp.logaddexp(x[0], x[1]),
    "a model": lambda x: jax.nn.logsumexp(DATA @ x) + jnp.linalg.norm(x) + jnp.std(x),
    "kinks": lambda x: jnp.abs(x).max() + jnp.clip(x, -0.2, 0.4).prod() + (x % 0.3).sum(),
    "a mask": lambda x: jnp.sum(((x > 0) * jnp.log(lax.stop_gradient(x)) < 1) * x),
    "a branch": lambda x: lax.cond(x[0] > 0, jnp.sum, jnp.prod, x),
    "a scan": lambda x: lax.scan(lambda c, a: (jnp.sin(c + a @ x), None), 0.0, DATA)[0],
    "a table": lambda x: jnp.asarray(DATA)[(9 * x[0]).astype(int), 1] * x[1],
    "its own jit": jax.jit(lambda x: jnp.cumsum(DATA * x[None], 0)[::2].mean()),
}
HEAVY = {
    "many elements": lambda x: jnp.sin(x[0] * jnp.arange(20_000.0)).sum(),
    "a long product": lambda x: jnp.trace((a := jnp.tile(x, (30, 10))) @ a),
    "a long scan": lambda x: lax.scan(lambda c, _: (c * x[0] + 1, None), 0.0, length=2000)[0],
    "an open loop": lambda x: lax.while_loop(lambda c: c < 2, lambda c: c + 1, x[0]),
    "no rule": lambda x: jnp.sort(x)[1],
    "random numbers": lambda x: x @ jax.random.normal(jax.random.key(0), (3,)),
    "a callback": lambda x: (jax.debug.callback(lambda _: None, x), x.sum())[1],
}


@pytest.fixture
def by_xla(monkeypatch):
    calls, real = [], light.Repeated.by_xla
    monkeypatch.setattr(light.Repeated, "by_xla", lambda *a: (calls.append(1), real(*a))[1])
    return calls


def with_gradient(function):
    return jax.jit(lambda _, x: jnp.append(*jax.value_and_grad(function)(x)))


@pytest.mark.parametrize("name", LIGHT)
def test_a_light_function_and_its_gradient_are_interpreted(name, by_xla):
    jitted = with_gradient(LIGHT[name])
    points = np.random.default_rng(0).uniform(-1, 1, (60, 3)).astype("f4")
    points = np.concatenate([points, points[:20].round()])
    repeated = light.Repeated(jitted, [], points[0], jax.devices()[0])
    ours = [repeated.call(x) for x in points]
    np.testing.assert_allclose(ours, [jitted([], x) for x in points], rtol=2e-5, atol=2e-6)
    assert not by_xla


@pytest.mark.parametrize("name", HEAVY)
def test_any_other_is_compiled(name, by_xla):
    jitted, x = jax.jit(lambda _, x: HEAVY[name](x)), DATA[2]
    assert light.Repeated(jitted, [], x, jax.devices()[0]).call(x) == jitted([], x)
    assert by_xla


@pytest.mark.parametrize("batch_size", [1, 4])
@pytest.mark.parametrize("interpreter", [True, False])
def test_a_search_logs_the_values_of_each_calls_own_args(
    monkeypatch, by_xla, interpreter, batch_size
):
    def fun(x, shift, scale):
        return scale * jnp.sum((x - shift) ** 2 - jnp.cos(5 * x))

    monkeypatch.setenv("JAXGLOBAL_INTERPRETER", str(int(interpreter)))
    options = {"max_trials": 40, "batch_size": batch_size, "method": jg.GlobalSearch()}
    for args in (DATA[0], 2.0), (DATA[5], 3.0):
        trials = jg.minimize(fun, [(-1, 1)] * 3, args=args, **options).trials
        expected = jax.vmap(fun, (0, None, None))(trials.x, *args)
        np.testing.assert_allclose(trials.fun, expected, rtol=1e-5, atol=1e-5)
    assert bool(by_xla) != interpreter


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.exp(199 * x[0] ** 2) / jnp.exp(198 * x[0] ** 2) + x[1],
        lambda x: jnp.log(jnp.exp(200 * x[0] ** 2)) + x[1],
        lambda x: jnp.sqrt(x[0]) + x[1],
    ],
)
@pytest.mark.parametrize("ordered", [True, False])
def test_a_trial_fails_only_if_it_does_under_jit(fun, ordered):
    options = {"constraints": [lambda x: x[1] - 0.5], "ordered": ordered, "max_trials": 60}
    trials = jg.minimize(fun, [(-1, 1)] * 2, method=jg.GlobalSearch(), **options).trials
    reached = np.asarray(trials.x[:, 1] <= 0.5) | (not ordered)
    expected = [jax.jit(fun)(x) for x in trials.x[reached]]
    assert not np.isfinite([fun(x) for x in trials.x[reached]]).all()
    np.testing.assert_allclose(trials.fun[reached], expected, rtol=1e-5, atol=1e-5)


def test_a_violated_constraint_alone_compiles_nothing(by_xla):
    result = jg.minimize(jnp.sum, [(-1, 1)] * 2, constraints=[lambda x: -x], max_trials=40)
    assert np.isnan(result.trials.fun).any() and not by_xla


def test_a_second_call_translates_nothing():
    def solve():
        jg.minimize(lambda x: jnp.sum(x**4 - x), [(-1, 1)] * 3, max_trials=5)
        return light._translated.cache_info().misses

    assert solve() == solve()
