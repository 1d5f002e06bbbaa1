"""The fused loop: the search and the objective in one compiled program."""

import contextlib
import functools
import time
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import kernel, staging
from jaxglobal.base.control import loop
from jaxglobal.base.trees import arrays, options, ordinals, select
from jaxglobal.engine.engine import Batch, Engine, State
from jaxglobal.engine.method import Status
from jaxglobal.engine.result import Result
from jaxglobal.objective import devices
from jaxglobal.objective.traced import Objective
from jaxglobal.run.job import Job
from jaxglobal.run.monitor import interrupt_after
from jaxglobal.run.searcher import Searcher
from jaxglobal.run.session import Session

FOREVER = np.int32(2**30)
_REPLIES = 32  # Trials from outside that are told in one call.


class Answer(NamedTuple):
    values: jax.Array  # [p, m + 1]
    jacobians: jax.Array | None
    ready: Any = True  # [] If not, the batch is held until Python has supplied what is missing.


@options
class Source:
    """Where the fused loop gets its values: here, straight from the objective."""

    objective: Objective
    may_hold: ClassVar[bool] = False

    def answer(self, engine: Engine, batch: Batch, told: jax.Array) -> Answer:
        """`told` is the number of trials so far."""
        numbers, gradients = self.numbers(batch, told), engine.setup.gradients
        return Answer(*self.objective.evaluate(batch.rows, batch.valid, gradients, numbers))

    def numbers(self, batch: Batch, told: jax.Array) -> jax.Array | None:
        """For the trials' keys, if they have any."""
        return told + ordinals(batch.valid) if self.objective.keyed else None


@arrays
class Carry:
    state: State
    held: Batch | None = None  # Asked for and not told, if the source `may_hold`.


def iterate(inputs: tuple[Engine, Source, Any], carry: Carry) -> Carry:
    """Run until the search is done, has made `until` iterations, or waits for a held batch."""
    engine, source, until = inputs

    def going(carry: Carry) -> jax.Array:
        return ~engine.done(carry.state) & (carry.state.iterations < until)

    def step(carry: Carry) -> Carry:
        state, held = carry.state, carry.held
        if held is None:
            batch, state = engine.ask(state)
        else:
            batch, state = engine.ask(state, jnp.where(held.valid.any(), 0, len(held.valid)))
            batch = select(held.valid.any(), held, batch)
        values, jacobians, ready = source.answer(engine, batch, state.log.count)
        if held is not None:
            held = replace(batch, valid=batch.valid & ~ready)
            batch = replace(batch, valid=batch.valid & ready)
        return Carry(state=engine.tell(state, batch, values, jacobians), held=held)

    if engine.target is None and engine.patience is None:
        # Only the budget ends it. From a `scan`, JAX drops whatever the caller does not read.
        rounds = -(-engine.rows // engine.setup.batch_size)
        return staging.scan(lambda carry, _: (step(carry), None), carry, length=rounds)[0]
    if carry.held is None:
        return loop(going, step, carry)
    # A batch that comes in held is tried once more. One that is then held ends the loop.
    start: tuple[jax.Array, Any] = jnp.bool_(True), carry
    return loop(
        lambda both: jnp.where(both[1].held.valid.any(), both[0], going(both[1])),
        lambda both: (jnp.bool_(False), step(both[1])),
        start,
    )[1]


def nothing_held(engine: Engine) -> Batch:
    setup, size = engine.setup, engine.setup.batch_size
    zeros: Any = np.zeros
    return Batch(
        rows=zeros((size, setup.space.width), setup.dtype),
        points=zeros((size, setup.dimension), setup.dtype),
        tickets=zeros(size, np.int32),
        valid=zeros(size, bool),
    )


def advance(
    engine: Engine, state: State, source: Source, held: Batch | None, iterations: Any
) -> tuple[Any, State]:
    """At most so many iterations, of which a held batch is one."""
    until = state.iterations + iterations - (held is not None and held.valid.any())
    carry = Carry(state=state, held=held)
    with kernel.only_if(not engine.setup.wide):
        carry = kernel.as_one_kernel(iterate, (engine, source, until), carry)
    flags = jnp.stack([engine.done(carry.state), carry.state.log.count > state.log.count])
    return (flags, carry.held), carry.state


class Runner:
    """The fused loop as Python sees it. A source that `may_hold` needs one that can `supply`."""

    def __init__(self, job: Job, source: Source, **options: Any) -> None:
        replies, device = max(job.batch, _REPLIES), devices.home(source.objective.inputs)
        session = functools.partial(Session, replies=replies, fused=True, device=device)
        self.job, self.searcher = job, Searcher(job, session, fused=True, **options)
        self.source, self._started = source, False

    @functools.cached_property
    def held(self) -> Any:
        return nothing_held(self.searcher.session.engine) if self.source.may_hold else None

    @functools.cached_property
    def pace(self) -> list[Any]:
        """The iterations and seconds of the last run with the same program and shape, if any."""
        program = self.source.objective.program
        alike = program.steady and not self.source.may_hold
        return _pace(program, self.searcher.session.programs) if alike else []

    @property
    def holding(self) -> bool:
        return self.held is not None and bool(self.held.valid.any())

    def supply(self) -> None:
        """Give the source what it lacks for the held batch."""

    def advance(self, iterations: int) -> tuple[bool, bool]:
        """Whether the search is done, and whether any trial was told."""
        session, first = self.searcher.session, not self._started
        if first:  # Its data then stays on the device from chunk to chunk.
            self.source = session.put(self.source)
        compiling = self.job.monitor.compiling("the fused loop") if first else None
        # The state is donated, so it would be lost in mid-call. A first compilation may be cut.
        guard = interrupt_after() if self.pace or not first else None
        with compiling or contextlib.nullcontext(), guard or contextlib.nullcontext():
            operands = self.source, self.held, np.int32(iterations)
            (done, moved), self.held = session.call(advance, *operands)
        self._started = True
        return bool(done) and not self.holding, bool(moved)


def drive(runner: Runner) -> Result:
    """Run in chunks. Between them Python shows progress, and sees Ctrl-C and the time limit."""
    job, searcher = runner.job, runner.searcher
    iterations = job.monitor.next_chunk(*runner.pace) if runner.pace else 1
    why, done, start = Status.RUNNING, False, time.perf_counter()
    with searcher.interruptible():
        while not why and not done:
            runner.supply()
            began = time.perf_counter()
            done, moved = runner.advance(iterations)
            spent = time.perf_counter() - began
            if moved or done:
                why = job.monitor.look(searcher.so_far)
                iterations = job.monitor.next_chunk(iterations, spent)
    summary = searcher.summary(why=why)
    runner.pace[:] = max(int(summary.nit), 1), time.perf_counter() - start
    return job.finish(summary)


@functools.lru_cache(maxsize=64)
def _pace(*key: Any) -> list[Any]:
    return []
