"""A descent among real and whole variables: the real ones are solved again for each neighbour.

Under constraints, a neighbouring whole value is seldom feasible with the real values unchanged, so
its own trial says little about it.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxglobal.base.control import update_if
from jaxglobal.base.trees import arrays, indices, options, select
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local import exchanges
from jaxglobal.methods.local.exchanges import Exchanges
from jaxglobal.methods.local.stage import BaseStage, Round, Start
from jaxglobal.methods.local.unit_steps import UnitSteps
from jaxglobal.store.outcome import FAILED, Grade, Trial, beats

_RADIUS = 0.05  # Of the first step at a neighbour, in the unit cube.
_SAMPLE, _MARGIN = 8, 2  # After so many descents, none is expected to gain so many times the most.


@arrays
class Coupling:
    """What the real variables can change, and so where a descent is worth its trials."""

    examined: jax.Array  # [m] A descent has measured it,
    coupled: jax.Array  # [m] and its value changed, or had a slope.
    before: jax.Array  # [] The value at the start of this descent; infinite if infeasible.
    gain: jax.Array  # [] The most that a neighbour's descent has lowered that,
    descents: jax.Array  # [] among so many.
    committed: jax.Array  # [] The run goes on even if it is behind the record.


@arrays
class NeighboursMemory:
    descent: Round  # Of the real variables.
    whole: Round  # Of the whole ones. Its trials are the ends of descents.
    probing: jax.Array  # [] The round is a neighbour's first trial.
    lowest: Grade  # []
    coupling: Coupling | None  # With `Exchanges`.


@options
class Neighbours(BaseStage):
    """It takes many descents, so only the record's neighbours are tried."""

    descent: BaseStage

    def width(self, setup: Setup) -> int:
        return self.descent.width(setup)

    def remember(self, setup: Setup, start: Start) -> NeighboursMemory:
        none, no = jnp.zeros(setup.outputs - 1, bool), jnp.bool_(False)
        zero = jnp.zeros((), setup.dtype)
        coupling = Coupling(
            examined=none,
            coupled=none,
            before=zero + jnp.inf,
            gain=zero,
            descents=jnp.int32(0),
            committed=no,
        )
        return NeighboursMemory(
            descent=self.descent.init(setup, start),
            whole=_whole(setup).init(setup, _start(setup, start.trial, start.key)),
            probing=no,
            lowest=start.trial.grade,
            coupling=coupling if exchanges.suits(setup) else None,
        )

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        memory, first = state.memory, state.memory.whole.count == 0
        probe = replace(tried, point=tried.point[0], values=tried.values[0])
        begun = self.descent.init(setup, _start(setup, probe, jnp.uint32(0)))
        old = select(memory.probing, begun, memory.descent)
        run = self.descent.advance(setup, old, tried, record)
        ended = run.done | (run.best.grade.index == FAILED)
        lowest = self.descent.lowest(run)
        lowest = select(beats(lowest, memory.lowest), lowest, memory.lowest)
        wanted, whole = ~beats(record, lowest), memory.whole

        if (coupling := memory.coupling) is not None:
            coupling = replace(
                coupling, before=jnp.where(memory.probing, probe.fun, coupling.before)
            )
            coupling = _observed(setup, coupling, old, tried, ended)
            stuck = (coupling.examined & ~coupling.coupled & (run.best.values[:-1] > 0)).any()
            behind = probe.fun - whole.memory.here.fun > _MARGIN * coupling.gain
            behind &= jnp.isfinite(probe.fun) & (coupling.descents >= _SAMPLE)
            ended |= stuck | (memory.probing & (behind | exchanges.is_measuring(whole)))
            # Until the whole variables are feasible, a start's value says nothing about it.
            wanted = coupling.committed | (ended & (wanted | stuck))
            coupling = replace(coupling, committed=wanted)

        def move(whole: Round) -> Round:
            stage, end = _whole(setup), run.best
            key = jnp.uint32(0) if coupling is None else whole.memory.key
            whole = select(first, stage.init(setup, _start(setup, end, key)), whole)
            if coupling is not None:
                whole = exchanges.without_a_model_of(whole, coupling.coupled)
            told = replace(end, point=end.point[None], values=end.values[None])
            return stage.advance(setup, whole, told, record)

        gained = ended & (first | beats(run.best.grade, whole.best.grade))
        whole = select(ended, move(whole), whole) if setup.wide else update_if(ended, move, whole)
        probing = ended & ~whole.done & wanted
        return Round(
            points=jnp.where(probing, whole.points, run.points),
            count=jnp.where(probing, 1, run.count),
            best=select(gained | beats(run.best.grade, state.best.grade), run.best, state.best),
            done=ended & ~probing,
            rough=jnp.where(gained, run.rough, state.rough),
            memory=NeighboursMemory(
                descent=run, whole=whole, probing=probing, lowest=lowest, coupling=coupling
            ),
        )

    def lowest(self, state: Round) -> Grade:
        return state.memory.lowest


def _whole(setup: Setup) -> BaseStage:
    return Exchanges() if exchanges.suits(setup) else UnitSteps()


def _start(setup: Setup, trial: Trial, key: jax.Array) -> Start:
    radius = jnp.asarray(_RADIUS, setup.dtype)
    return Start(trial=trial, radius=radius, key=key, effort=jnp.int32(0))


def _observed(
    setup: Setup, old: Coupling, descent: Round, tried: Trial, ended: jax.Array
) -> Coupling:
    """After a round of the `descent`. Without gradients, its first is a stencil."""
    here, limits = descent.best, tried.values[:, :-1]
    kept = ((tried.point == here.point[None]) | (setup.space.levels == 0)[None]).all(1)
    used = kept & (indices(len(limits)) < descent.count)
    coupled = (used[:, None] & (abs(limits - here.values[None, :-1]) > 0)).any(0)
    if here.jacobian is not None:
        coupled |= (abs(here.jacobian[:-1]) > 0).any(1)
    examined = old.examined | ((setup.gradients | used.all()) & jnp.isfinite(here.values[:-1]))
    counts = ended & jnp.isfinite(old.before)
    return replace(
        old,
        examined=examined,
        coupled=old.coupled | coupled,
        gain=jnp.maximum(old.gain, jnp.where(counts, old.before - here.fun, 0)),
        descents=old.descents + counts,
    )
