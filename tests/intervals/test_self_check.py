import dataclasses
import platform

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.intervals import elementary, self_check

EVERY = [*elementary.MONOTONE, "tan", "cosh", "atan2", "pow"]


def coarsen(monkeypatch, name, ulps):
    exact = elementary.MONOTONE[name]
    coarse = lambda x: exact.function(x) * (1 + ulps * jnp.finfo(x.dtype).eps)  # noqa: E731
    monkeypatch.setitem(elementary.MONOTONE, name, dataclasses.replace(exact, function=coarse))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_this_processor_passes(dtype):
    with jax.enable_x64(dtype == np.float64):
        assert jax.jit(lambda: self_check.passes(EVERY, np.dtype(dtype)))()


def test_a_coarse_function_fails_only_the_programs_that_use_it(monkeypatch):
    coarsen(monkeypatch, "tanh", 12)
    check = lambda *used: jax.jit(lambda: self_check.passes(used, np.dtype("f")))()  # noqa: E731
    assert check("atan") and not check("tanh")


def test_a_device_that_fails_gives_no_certificate(monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "another")
    coarsen(monkeypatch, "atan", 12)
    method = jg.BranchAndBound(1e-3)
    result = jax.jit(lambda: jg.minimize(lambda x: jnp.arctan(x[0]), [(1, 2)], method=method))()
    assert result.success and result.status == jg.Status.COVERED
    assert not result.certified and result.lower_bound == -np.inf and "rounds" in result.message
