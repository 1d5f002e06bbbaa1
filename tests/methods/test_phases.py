"""How a long search goes from one phase to the next."""

import dataclasses
from types import SimpleNamespace

import jax.numpy as jnp
import pytest

from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import phases
from jaxglobal.methods.hybrid.allocation import EVOLUTION, RECOMBINATION
from jaxglobal.methods.hybrid.schedule import DescentResults, SchedulerState
from jaxglobal.methods.local.evolution import Evolution
from jaxglobal.methods.local.stage import Start
from jaxglobal.space.parse import parse_bounds


def blank(kind, **fields):
    return kind(**dict.fromkeys(field.name for field in dataclasses.fields(kind)) | fields)


def schedule_in(phase, setup, effort=0, radius=0.2, trials=2000, unpolished=False):
    start = Start(trial=setup.blank_trial(), radius=radius, key=jnp.uint32(0), effort=effort)
    run = SimpleNamespace(done=jnp.bool_(False), memory=Evolution().remember(setup, start))
    rugged = SimpleNamespace(discovery_rate=1.0)
    return blank(
        SchedulerState,
        record_runs={EVOLUTION: SimpleNamespace(round=run, leading=jnp.bool_(True))},
        results=blank(DescentResults, allocation=rugged, unpolished=jnp.bool_(unpolished)),
        trials=jnp.int32(trials),
        phase=phase,
    )


@pytest.mark.parametrize("effort", [0, 1])
@pytest.mark.parametrize(("dimension", "batch"), [(2, 1), (2, 16), (3, 16), (10, 16)])
def test_only_a_run_of_the_least_population_is_replaced(dimension, batch, effort):
    setup = Setup(parse_bounds([(0, 1)] * dimension), 100, batch)
    schedule = schedule_in(phases.MIXED, setup, effort)
    schedule, replaced = phases.advance(setup, schedule, 10_000, jnp.bool_(True))
    assert (schedule.phase, replaced) == (phases.EVOLVING, effort == 0)


@pytest.mark.parametrize(
    ("state", "then"),
    [
        ({"radius": 1e-4}, phases.RECOMBINING),
        ({"radius": 1e-2}, phases.FINISHING),
        ({"radius": 1e-4, "unpolished": True}, phases.FINISHING),
        ({"radius": 1e-4, "trials": 8400}, phases.FINISHING),
    ],
)
def test_recombination_goes_on_if_the_polished_record_leaves_trials_over(state, then):
    setup = Setup(parse_bounds([(0, 1)] * 4), 100, 16)
    schedule = schedule_in(phases.FINISHING, setup, **state)
    assert phases.advance(setup, schedule, 10_000, jnp.bool_(True))[0].phase == then


@pytest.mark.parametrize(
    ("number", "leading", "polished"), [(1, False, True), (2, True, True), (2, False, False)]
)
def test_a_record_is_not_polished_again_after_a_run_that_failed(number, leading, polished):
    schedule = schedule_in(phases.RECOMBINING, Setup(parse_bounds([(0, 1)] * 4), 100, 16))
    schedule.record_runs[RECOMBINATION] = SimpleNamespace(leading=leading, launched=number)
    schedule = phases.recombined(schedule, jnp.bool_(True))
    assert (schedule.phase, schedule.results.unpolished) == (phases.FINISHING, polished)
