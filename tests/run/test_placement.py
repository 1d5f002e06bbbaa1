"""Which device a call from Python takes. The second CPU device stands in for an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.objective import devices, work
from jaxglobal.objective.functions import parse_functions
from jaxglobal.objective.traced import trace
from jaxglobal.space.parse import parse_bounds

BOX = [(-1, 1)] * 2


def misfit(x, data):
    return ((x[:, None] - data) ** 2).mean()


def solve(data, **options):
    result = jg.minimize(misfit, BOX, args=(data,), max_trials=400, **options)
    np.testing.assert_allclose(result.x, 0.25, atol=1e-3)
    return result


def data_of(count):
    return np.full((2, count), 0.25, np.float32)


@pytest.fixture
def accelerator(monkeypatch):
    """It is JAX's default device, as on a machine with a GPU."""
    device, home = jax.devices()[1], devices.home

    def home_there(arrays):
        chosen = jax.default_device.value or any(getattr(a, "committed", 0) for a in arrays)
        return home(arrays) if chosen else device

    monkeypatch.setattr(devices, "is_accelerator", lambda each: each == device)
    monkeypatch.setattr(devices, "home", home_there)
    return device


def test_the_result_follows_the_data_and_the_default_device():
    second = jax.devices()[1]
    result = solve(jax.device_put(data_of(3), second))
    assert result.x.devices() == result.trials.fun.devices() == {second} and result.x.committed
    with jax.default_device(second):
        assert solve(data_of(3)).x.devices() == {second}


def test_a_cheap_objective_stays_on_the_cpu_unless_the_user_chose(accelerator):
    assert solve(data_of(3)).batch_size == 1
    assert solve(jax.device_put(data_of(3), accelerator)).batch_size == 8
    with jax.default_device(accelerator):
        assert solve(data_of(3)).batch_size == 8


def test_a_costly_objective_gets_the_batch_that_fits(accelerator, monkeypatch):
    assert solve(data_of(10**5)).batch_size == 8
    with jax.default_device(jax.devices()[0]):
        assert solve(data_of(10**5)).batch_size == 1
    monkeypatch.setattr("jaxglobal.run.placement._ROOM", 10**5)
    assert solve(data_of(10**5)).batch_size == 1


def test_work_counts_products_and_the_trips_of_a_loop():
    def fun(x, matrix):
        step = lambda y, _: (jnp.tanh(y @ matrix), None)  # noqa: E731
        return jax.lax.scan(step, matrix * x[0], length=50)[0].sum()

    objective = trace(parse_functions(fun, (), (np.ones((40, 40), "f"),)), parse_bounds(BOX))
    assert work.of(objective).operations == pytest.approx(50 * 40**3, rel=0.05)


def test_a_batch_beyond_the_budget_is_cut_to_it():
    result = jg.minimize(misfit, BOX, args=(data_of(3),), max_trials=300, batch_size=10**7)
    assert result.batch_size == result.nfev == 300
