"""When a long search replaces the evolution strategy's run by one with a large population."""

import dataclasses
from types import SimpleNamespace

import jax.numpy as jnp
import pytest

from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import phases
from jaxglobal.methods.hybrid.allocation import EVOLUTION
from jaxglobal.methods.hybrid.schedule import SchedulerState
from jaxglobal.methods.local.evolution import Evolution
from jaxglobal.methods.local.stage import Start
from jaxglobal.space.parse import parse_bounds


@pytest.mark.parametrize("effort", [0, 1])
@pytest.mark.parametrize(("dimension", "batch"), [(2, 1), (2, 16), (3, 16), (10, 16)])
def test_only_a_run_of_the_least_population_is_replaced(dimension, batch, effort):
    setup = Setup(parse_bounds([(0, 1)] * dimension), 100, batch)
    start = Start(trial=setup.blank_trial(), radius=0.2, key=jnp.uint32(0), effort=effort)
    run = SimpleNamespace(done=jnp.bool_(False), memory=Evolution().remember(setup, start))
    fields = dict.fromkeys(field.name for field in dataclasses.fields(SchedulerState)) | {
        "record_runs": {EVOLUTION: SimpleNamespace(round=run)},
        "results": SimpleNamespace(allocation=SimpleNamespace(discovery_rate=1.0)),
        "trials": jnp.int32(2000),
        "phase": phases.MIXED,
    }
    schedule, replaced = phases.advance(setup, SchedulerState(**fields), 10_000, jnp.bool_(True))
    assert (schedule.phase, replaced) == (phases.EVOLVING, effort == 0)
