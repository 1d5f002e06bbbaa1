"""The state of the default's local stages."""

from typing import Any

import jax

from jaxglobal.base.trees import arrays
from jaxglobal.methods.hybrid.allocation import Allocation
from jaxglobal.methods.hybrid.descents import WatchedDescent
from jaxglobal.methods.hybrid.minima import Minimum
from jaxglobal.methods.hybrid.starts import Candidate
from jaxglobal.methods.local import basin_hopping
from jaxglobal.methods.local.runs import Runs
from jaxglobal.methods.local.stage import Round
from jaxglobal.store.outcome import Trial


@arrays
class RecordRun:
    """The run of a stage other than the descent."""

    round: Round
    leading: jax.Array  # [] Its best trial is the record, which it found or is polishing.
    launched: jax.Array  # [] Runs so far.
    failures: jax.Array  # [] Those that have ended since one ended with the record.


@arrays
class DescentResults:
    """What the ends of descents have shown."""

    minima: Minimum  # [MINIMA]
    chain: basin_hopping.Chain
    allocation: Allocation
    unpolished: jax.Array  # [] A descent ended at the record without seeing a smooth minimum.


@arrays
class SchedulerState:
    runs: Runs | None  # The descents, and then the other runs.
    descents: WatchedDescent | None  # [descents]
    record_runs: dict[int, RecordRun]  # By account, for the stages that are in use.
    queue: Candidate  # [QUEUE]
    results: DescentResults
    record: Trial
    trials: jax.Array  # [] Told so far.
    unrefined: jax.Array  # [] The kind of start that the record is waiting to be, or EMPTY.
    phase: jax.Array | None  # [] Of a long search.

    @property
    def stages(self) -> list[Any]:
        """The runs of each stage, in the order of their tickets."""
        return [each for each in (self.descents, *self.record_runs.values()) if each]
