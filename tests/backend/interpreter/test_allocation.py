"""Whole searches make the very same trials if every buffer has memory of its own."""

import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.backend.interpreter import allocation
from jaxglobal.run import interpreted


def share_nothing(instructions, results, segment):
    size = 0
    for buffer in (a for each in instructions for a in (each.target, *each.reads)):
        if buffer and buffer.segment is None and not buffer.fixed:
            buffer.segment, buffer.start = segment, allocation.placed(size, buffer.size)
            size = buffer.start + buffer.size
    return instructions, size


@pytest.mark.parametrize(
    "options",
    [
        {"max_trials": 1500, "constraints": [lambda x: x - 2.5], "x0": np.ones(3)},
        {"max_trials": 1500, "batch_size": 16},
        {"max_trials": 70, "constraints": [lambda x: x - 2.5]},
        {"max_trials": 600, "batch_size": 6, "method": jg.GlobalSearch(curves=3)},
    ],
)
def test_sharing_memory_changes_no_trial(options, monkeypatch):
    def trials():
        def fun(x):
            return np.sum((x - 0.5) ** 2 - np.cos(5 * x)) + x[0] * x[1]

        result = jg.minimize(fun, [(-3, 4)] * 3, jit=False, **options)
        assert result.nfev == options["max_trials"]
        return result.trials.x

    shared = trials()
    monkeypatch.setenv("JAXGLOBAL_CACHE", "0")
    monkeypatch.setattr(interpreted, "_programs", interpreted._Programs)
    monkeypatch.setattr(allocation, "allocate", share_nothing)
    np.testing.assert_array_equal(trials(), shared)
