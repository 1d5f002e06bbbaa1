"""The user's functions as a jaxpr, with every array that they use made explicit.

They are traced at every call, and a program is known by what its trace holds. So a changed global,
attribute or closure takes effect, and a new function with an old body compiles nothing.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxglobal.backend import Fingerprint, conversions, forks, restaging, settings
from jaxglobal.base import checks
from jaxglobal.base.trees import is_traced, options, static, take
from jaxglobal.objective import devices, frames, keys, residuals
from jaxglobal.objective.functions import Functions, as_values, value_and_aux
from jaxglobal.objective.linearisation import Linearisation
from jaxglobal.space.space import Space

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr from `inputs` and a row to the values of the constraints and the objective."""

    jaxpr: Any = dataclasses.field(compare=False)
    constants: int  # The first so many inputs are what the functions close over.
    widths: tuple[int, ...]  # The length of each constraint's value.
    fingerprint: Fingerprint

    def __call__(self, inputs: list[Any], row: jax.Array) -> list[jax.Array]:
        return self.outputs(inputs, row)[: len(self.widths) + 1]

    def outputs(self, inputs: list[Any], row: jax.Array) -> list[jax.Array]:
        """Those values, and then the residuals of a fit with derivatives."""
        split = self.constants
        return restaging.evaluate(self.jaxpr, inputs[:split], *inputs[split:], row)

    @functools.cached_property
    def gradient_error(self) -> Exception | None:
        """Why reverse-mode differentiation fails, if it does."""
        return self._try(jax.jacrev(self, 1))

    @functools.cached_property
    def forwards(self) -> bool:
        """Whether forward-mode differentiation works."""
        return not self._try(jax.jacfwd(self, 1))

    @property
    def differentiable(self) -> bool:
        """In either mode."""
        return self.forwards or not self.gradient_error

    @functools.cached_property
    def stepwise(self) -> bool:
        """Whether all derivatives are zero everywhere, as when the values or `x` are rounded."""
        moving: list[bool] = []

        @jax.custom_jvp
        def probe(outputs: list[jax.Array]) -> list[jax.Array]:
            return outputs

        def note(primals: Any, tangents: Any) -> Any:
            moving.extend(not isinstance(each, SymbolicZero) for each in tangents[0])
            return primals[0], [*map(jnp.zeros_like, primals[0])]

        def pushed(inputs: list[Any], row: jax.Array) -> Any:
            return jax.jvp(lambda row: probe(self.outputs(inputs, row)), (row,), (row,))

        probe.defjvp(note, symbolic_zeros=True)
        return not self._try(pushed) and not any(moving)

    def derivative(self, outputs: int) -> Callable[..., Any]:
        """The cheaper mode for so many outputs. A `custom_vjp` or a `while_loop` allows one."""
        tall = outputs > self.jaxpr.invars[-1].aval.size
        return jax.jacfwd if (tall and self.forwards) or self.gradient_error else jax.jacrev

    @functools.cached_property
    def vectorises(self) -> bool:
        return not self._try(lambda inputs, row: jax.vmap(self, (None, 0))(inputs, row[None]))

    def retraced(self, transformed: Callable[..., Any]) -> Any:
        """The jaxpr of `transformed(inputs, row)`."""
        *inputs, row = (var.aval for var in (*self.jaxpr.constvars, *self.jaxpr.invars))
        with settings.no_mesh(), settings.full_products():
            return jax.make_jaxpr(transformed)(inputs, row)

    def _try(self, transformed: Callable[..., Any]) -> Exception | None:
        try:
            self.retraced(transformed)
        except Exception as error:  # The user's code has run already; this is JAX refusing.
            return error.with_traceback(None)
        return None


@options
class Objective:
    """The traced functions. New `inputs` of the same shapes reuse the compiled search."""

    inputs: list[Any]
    program: Program = static()
    guards: int = static(default=0)  # As in `Functions`.
    fit: Linearisation | None = None
    keyed: bool = static(default=False)  # The last input is the number of a trial's key.

    def raw(self, row: jax.Array) -> jax.Array:
        """Every constraint and the objective, whether or not earlier ones hold."""
        return jnp.concatenate(self.program(self.inputs, row))

    def trial(
        self, row: jax.Array, gradients: bool, among: int = 1
    ) -> tuple[jax.Array, jax.Array | None]:
        """The values at a row and their Jacobian, masked after the first constraint that fails."""
        if self.fit is not None and gradients:
            return self.fit.trial(self.inputs, row, among)
        parts, rows, held = self.program(self.inputs, row), [], jnp.bool_(True)
        for number, part in enumerate(parts):
            jacobian = None
            if gradients:
                # One function at a time, so that a NaN in a later one stays out of this one.
                function = functools.partial(lambda n, r: self.program(self.inputs, r)[n], number)
                jacobian = jnp.where(
                    held, self.program.derivative(len(part))(function)(row), jnp.nan
                )
            rows.append((jnp.where(held, part, jnp.nan), jacobian))
            if number < self.guards:
                held &= jnp.all((part <= 0) & jnp.isfinite(part))
        return jax.tree.map(lambda *each: jnp.concatenate(each), *rows)

    def evaluate(
        self, rows: jax.Array, valid: jax.Array, gradients: bool, numbers: Any = None
    ) -> tuple[jax.Array, jax.Array | None]:
        """`trial` for a batch. If it is `keyed`, each trial has one of the `numbers`."""
        if self.keyed and numbers is not None:
            return self.evaluate_with(rows, valid, False, [numbers.astype(jnp.uint32)])
        if len(rows) == 1:  # Without `vmap`, a `cond` in the objective runs one branch.
            return jax.tree.map(lambda a: a[None], self.trial(rows[0], gradients))
        # Padding repeats a real point, so the objective sees nothing that is not a trial.
        rows = jnp.where(valid[:, None], rows, take(rows, jnp.argmax(valid))[None])

        def each(objective: Objective, rows: jax.Array) -> tuple[jax.Array, jax.Array | None]:
            pure = self.program.vectorises and not self.program.jaxpr.effects
            if objective.fit is not None and gradients and pure:
                return objective.fit.trials(objective.inputs, rows, len(valid))
            trial = functools.partial(objective.trial, gradients=gradients, among=len(valid))
            return jax.vmap(trial)(rows) if self.program.vectorises else jax.lax.map(trial, rows)

        return devices.share_rows(each, self, rows)

    def evaluate_with(
        self, rows: jax.Array, valid: jax.Array, gradients: bool, last: list[jax.Array]
    ) -> tuple[jax.Array, jax.Array | None]:
        """`evaluate`, where each trial has its own values of the `last` inputs."""

        def trial(line: tuple[jax.Array, list[jax.Array]]) -> tuple[jax.Array, jax.Array | None]:
            inputs = [*self.inputs[: -len(last)], *line[1]]
            return dataclasses.replace(self, inputs=inputs).trial(line[0], gradients)

        if len(rows) == 1:
            return jax.tree.map(lambda a: a[None], trial(take((rows, last), 0)))
        lines = take((rows, last), jnp.where(valid, jnp.arange(len(rows)), jnp.argmax(valid)))
        return jax.vmap(trial)(lines) if self.program.vectorises else jax.lax.map(trial, lines)


def trace(functions: Functions, space: Space) -> Objective:
    forks.refuse_xla()
    if not space.numeric:
        raise TypeError("bounds: a compiled Choice must hold numbers; for others use jit=False")
    try:
        return _first_that_traces(functions, space)
    except _UNTRACEABLE as error:
        raise TypeError(
            "fun or a constraint cannot be traced by JAX. Write it with jax.numpy, and pass any "
            "pandas data through args; or pass jit=False to call it as plain Python. "
            f"JAX said: {type(error).__name__}"
        ) from error
    except TypeError as error:
        if "immutable" not in str(error):
            raise
        raise TypeError(
            "fun or a constraint assigns into a JAX array, which cannot change. Write "
            "x = x.at[i].set(value), or pass jit=False to get a NumPy array of your own"
        ) from error


def _first_that_traces(functions: Functions, space: Space) -> Objective:
    """The arguments may be meant in several ways. If none can be traced, the last error stands."""
    leaves, readings = jax.tree.leaves(functions), [functions]
    if any(map(frames.is_frame, leaves)):
        readings += [jax.tree.map(read, functions) for read in (frames.as_array, frames.as_columns)]
    # An int among the arguments may be a size or a count, which cannot be traced.
    kinds = [(float, int), (float,)][: 1 + any(type(leaf) is int for leaf in leaves)]
    *earlier, last = itertools.product(readings, kinds)
    for reading, numbers in earlier:
        with contextlib.suppress(*_UNTRACEABLE, TypeError, LookupError, AttributeError, ValueError):
            return _trace_with(reading, space, numbers)
    return _trace_with(last[0], space, last[1])


def _trace_with(functions: Functions, space: Space, numbers: tuple[type, ...]) -> Objective:
    def is_array(leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray | np.generic):
            return leaf.dtype.kind in "biufc"
        return isinstance(leaf, jax.Array) or type(leaf) in numbers

    structure: Any
    leaves, structure = jax.tree.flatten(checks.unmasked(functions))
    arrays, dtype = [conversions.view(leaf) for leaf in leaves if is_array(leaf)], space.dtype
    linearised = functions.fit and isinstance(functions.constraints[0].function, residuals.Flat)  # type: ignore[attr-defined]

    def call(*inputs: Any) -> list[jax.Array]:
        *arrays, row = inputs
        supply = iter(arrays)
        own = structure.unflatten([next(supply) if is_array(leaf) else leaf for leaf in leaves])
        if own.raw:
            return own.fun(space.to_x(row), *own.args)
        fun = (lambda *all: value_and_aux(own.fun(*all))[0]) if own.has_aux else own.fun
        if linearised:
            x = space.to_x(row)
            vector = own.constraints[0](x, *own.args).astype(dtype)
            return [*residuals.with_blank_tail(vector, residuals.parameter_count(x)), vector]
        return [
            as_values(function(space.to_x(row), *own.args), dtype, jnp, number, own.inequalities)
            for number, function in (*enumerate(own.constraints), (None, fun))
        ]

    with settings.no_mesh(), settings.full_products(), conversions.afresh():
        closed = jax.make_jaxpr(call)(*map(_shape, (*arrays, space.lower)))
    inputs = [devices.whole(each) for each in (*conversions.constants(closed), *arrays)]
    program = _program(closed, len(functions.constraints))
    fit = Linearisation.of(space, program) if linearised else None
    return Objective(inputs, program, functions.guards, fit, keys.are_in(functions))


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(array)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _program(closed: Any, constraints: int) -> Program:
    widths = tuple(aval.shape[0] for aval in closed.out_avals[:constraints])
    key = Fingerprint(jax.threefry_partitionable.value, code=closed.jaxpr)
    program = Program(closed.jaxpr, len(closed.consts), widths, key)
    if key.has_rules and not program.gradient_error:  # What they do shows only in a derivative.
        key = Fingerprint(key, program.retraced(jax.jacrev(program, 1)))
        program = dataclasses.replace(program, fingerprint=key)
    # Another transformation's tracers must not outlive it.
    return program if is_traced(closed.consts) else _first_of_its_kind(program)


@functools.lru_cache(maxsize=64)
def _first_of_its_kind(program: Program) -> Program:
    """An equal program from an earlier call, which remembers what was found out about it."""
    return program
