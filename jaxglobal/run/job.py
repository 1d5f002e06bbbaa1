"""One call of `minimize`, with its arguments read: what every loop starts from."""

import dataclasses
import functools
import zlib
from typing import Any

import jax
import numpy as np

from jaxglobal.backend import settings
from jaxglobal.base.trees import inside_a_trace, is_traced
from jaxglobal.engine import assemble
from jaxglobal.engine.engine import Engine
from jaxglobal.engine.method import BaseMethod
from jaxglobal.engine.result import Result, map_x
from jaxglobal.methods.covering.pooled import Pooled
from jaxglobal.methods.noisy import Noisy
from jaxglobal.objective import devices
from jaxglobal.objective.functions import Functions
from jaxglobal.objective.traced import Objective, trace
from jaxglobal.run.monitor import Monitor
from jaxglobal.space.design import landmarks
from jaxglobal.space.space import Space
from jaxglobal.store.feasibility import Feasibility

# Budgets are rounded up so that they share a program: small ones to a power of two, and those
# whose tables take memory worth saving to a quarter of an octave.
_LEAST_ROWS, _FEW_ROWS = 2**9, 2**14


@dataclasses.dataclass(frozen=True)
class Job:
    functions: Functions
    space: Space  # In float64 unless `jit`.
    method: BaseMethod
    max_trials: int
    batch_size: int | None
    target: Any
    x0: Any
    sign: int
    jac: bool | None
    jit: bool
    monitor: Monitor
    patience: Any = None
    starts: Any = None
    workers: Any = None
    checkpoint: str | None = None  # Read with `warm_start` by `run.resume.open_history`.
    warm_start: Any = None
    bounds: Any = None  # As the user wrote them, for the order of a journal's variables.
    # The `aux` of the best trial and of the latest, by canonical row. Copies of a job share it.
    kept_aux: dict[bytes, Any] = dataclasses.field(default_factory=dict)
    replays: bool = True  # Earlier trials are asked for again in their order, not just told.
    objective: Objective | None = None  # The functions, once they are `traced`.
    scaled: Feasibility | None = None  # With the tolerances that the traced equalities call for.
    widened: bool = False  # It runs in 64 bits, though the caller has 32.
    may_be_noisy: bool = False  # The host loop is to find out.
    elastic: bool = False  # A batch is as many trials as do not depend on each other.
    first_key: int = 0  # The number of the next trial that this process makes.

    @property
    def resumes(self) -> list[str]:
        """The names of the options that bring earlier trials."""
        return [name for name in ("checkpoint", "warm_start") if getattr(self, name) is not None]

    @property
    def widths(self) -> tuple[int, ...] | None:
        """The length of each constraint's value, if a trace has shown it."""
        return None if self.objective is None else self.objective.program.widths

    @property
    def least_width(self) -> int:
        """The guess for a length that is not known. A fit's tail has two values a residual."""
        return 2 if self.functions.fit else 1

    @property
    def samples(self) -> bool:
        """Whether the landmarks are to be trials, since no trace gave the equalities' scale."""
        unscaled = self.functions.feasibility.wants_samples and self.scaled is None
        return unscaled and self.space.dimension > 0

    @functools.cached_property
    def gradients(self) -> bool:
        """Whether the search takes gradients. A method may decline them, as on integers alone."""
        return self.offers_gradients and self.engine().setup.gradients

    @functools.cached_property
    def offers_gradients(self) -> bool:
        if self.objective is None or self.jac is False or not self.method.uses_gradients():
            return False
        # A gradient that is zero everywhere would only double the cost.
        wanted = self.jac or self.functions.fit or not self.objective.program.stepwise
        return wanted and self._differentiable(self.objective)

    def _differentiable(self, objective: Objective) -> bool:
        program = objective.program
        return program.differentiable if self.functions.fit else not program.gradient_error

    @functools.cached_property
    def batch(self) -> int:
        """`batch_size`, or its default."""
        backend = devices.default_backend() if self.jit else "cpu"
        return assemble.choose_batch_size(self.method, self.max_trials, backend, self.batch_size)

    def noisy(self) -> "Job":
        """This job, once its values have turned out to be noisy."""
        method = Noisy.instead_of(self.method)
        size = 1 if self.elastic else self.batch
        return dataclasses.replace(
            self, method=method, batch_size=size, elastic=False, may_be_noisy=False
        )

    def keep_aux_only_at(self, row: np.ndarray) -> None:
        """The best trial's, since each may be as large as a model's weights."""
        for key in self.kept_aux.keys() - {self.space.canonical(row).tobytes()}:
            del self.kept_aux[key]

    def on_stream(self, *labels: int) -> "Job":
        """With keys that no job with other `labels` has, for trials that have no one order."""
        return dataclasses.replace(self, first_key=zlib.crc32(repr(labels).encode()))

    def under_a_trace(self) -> bool:
        inputs = self.functions, self.objective, self.space, self.method, self.target, self.x0
        if inside_a_trace() or is_traced((inputs, self.starts)):
            return True
        # What a user's method closes over shows only once it has been traced.
        hidden = self.jit and self.method.runs_user_code() and not self.method.certifies()
        return hidden and is_traced(self.engine().method)

    def traced(self) -> "Job":
        """This job with its functions traced, as they are now."""
        objective = self.objective or trace(self.functions, self.space)
        if self.jac and not self._differentiable(objective):
            error = objective.program.gradient_error
            raise ValueError(f"jac=True, but JAX cannot differentiate: {error}")
        method, scaled = self.method, self._scaled(objective)
        if isinstance(method, Pooled):
            method = method.bind(objective)
        return dataclasses.replace(self, objective=objective, method=method, scaled=scaled)

    @settings.neutrally
    def _scaled(self, objective: Objective) -> Feasibility | None:
        roles, program = self.functions.feasibility, objective.program
        # A callback or a print should see trials only, and from Python the landmarks can be trials.
        if not roles.wants_samples or (program.jaxpr.effects and not self.under_a_trace()):
            return None
        places = roles.settle(program.widths, self.space.dtype).equality_places
        levels = _at_landmarks(objective, self.space.anonymous(), places.start, places.stop)
        return roles.scaled(levels if is_traced(levels) else np.asarray(levels))

    def engine(self, *, fused: bool = False, **options: Any) -> Engine:
        """The engine for this job. `options` add to, or override, the arguments of `assemble`."""
        names = "max_trials", "target", "patience", "x0", "starts", "sign"
        given: dict[str, Any] = {name: getattr(self, name) for name in names} | {
            "batch_size": self.batch,
            "constraints": self.widths or (self.least_width,) * len(self.functions.constraints),
            "feasibility": self.scaled or self.functions.feasibility,
            "gradients": self.offers_gradients,
            "external": bool(self.resumes),
            "costly": bool(self.resumes) or not self.jit,
            "in_rounds": options.get("synchronous", True),
            "elastic": self.elastic,
            "on_host": not fused,
            "rows": None if fused else _rounded_up(self.max_trials),
        }
        with settings.Neutral(x64=None if self.jit else True):
            return assemble.assemble(self.space, self.method, **given | options)

    def result(self, summary: Result) -> Result:
        """A summary as the user gets it: with `x` for rows, and in JAX's arrays if they suit."""
        if not self.jit or self.widened:
            return map_x(self.space, summary)
        with settings.Neutral():
            return on_the_device(self.space, summary)

    def finish(self, summary: Result) -> Result:
        self.monitor.show(lambda: summary, last=True)
        return self.result(self.monitor.explained(summary))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _at_landmarks(objective: Objective, space: Space, start: int, stop: int) -> jax.Array:
    objective, space = jax.lax.stop_gradient((objective, space))
    points = landmarks(space.dimension).astype(space.dtype)
    return jax.lax.map(lambda point: objective.raw(space.to_row(point))[start:stop], points)


def on_the_device(space: Space, summary: Result) -> Result:
    """`map_x` in NumPy, and then as JAX's arrays. It compiles nothing."""
    space, summary = jax.device_get((space, summary))

    def to_arrays(rows: np.ndarray) -> Any:  # A single row would give Python's numbers.
        return jax.tree.map(lambda array: array[0], space.to_x(rows[None]))

    return jax.device_put(map_x(space, summary, to_arrays))


def _rounded_up(trials: int) -> int:
    if trials <= _FEW_ROWS:
        return max(1 << (trials - 1).bit_length(), _LEAST_ROWS)
    step = 1 << (trials.bit_length() - 3)
    return -(-trials // step) * step
