import jax
import numpy as np
import pytest

from jaxglobal.backend.selection import peak
from jaxglobal.backend.target import Target, tracing_for


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_peak_in_one_kernel_is_numpys(dtype, axis):
    near = 1 + np.finfo(dtype).eps
    choices = np.array([-np.inf, -near, -1, 0, 1, near], dtype)
    scores = np.random.default_rng(0).choice(choices, (7, 5, 3), p=[0.4, 0.2, 0.2, 0.1, 0.05, 0.05])
    with jax.enable_x64(dtype == np.float64), tracing_for(Target.ONE_KERNEL):
        highest, place = peak(jax.numpy.asarray(scores), axis)
    assert highest.dtype == dtype
    np.testing.assert_array_equal(highest, scores.max(axis))
    np.testing.assert_array_equal(place, scores.argmax(axis))
