"""Compile a loop of many tiny operations into one CPU function.

XLA's CPU runtime schedules each operation of a loop body by itself, often across threads, which
costs ten times what a search step computes. XLA can emit a whole loop as one function, but does
so by itself only for the very smallest loops. `as_one_kernel` marks a larger one the same way.

That emitter lacks scatter, sort and library calls. So the search's operations do without them
inside `as_one_kernel`, and the mark is set only if every operation is known to be supported.
Without it, or on an XLA that ignores or refuses it, the same program runs operation by operation.
Setting JAXGLOBAL_ONE_KERNEL=0 in the environment turns all of this off.
"""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.backend import jaxprs, private
from jaxglobal.backend.operations import LIBRARY_SIZE
from jaxglobal.backend.target import Target, tracing_for

T = TypeVar("T")

_ELEMENTWISE = """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor fmuladd ge gt
    integer_pow is_finite le log log1p log2 logistic lt max min mul ne neg not one_minus_square or
    polynomial pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical
    sign sin sinh sqrt square stop_gradient sub tan tanh xor"""
_MOVES = """bitcast_convert_type broadcast_in_dim concatenate copy dynamic_slice
    dynamic_update_slice gather iota optimization_barrier pad pvary reshape rev slice split squeeze
    stack tile transpose unstack"""
_CONTROL = "closed_call cond custom_jvp_call custom_vmap_call jit scan while"
_REDUCTIONS = """argmax argmin cumprod cumsum dot_general reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum"""
_SUPPORTED = frozenset(f"{_ELEMENTWISE} {_MOVES} {_CONTROL} {_REDUCTIONS}".split())
_TYPES = {np.dtype(t) for t in ("bool", "int32", "uint32", "int64", "uint64", "float32", "float64")}

_disabled = contextvars.ContextVar("disabled", default=False)


def wanted() -> bool:
    """Whether a loop that is traced now is marked, if its operations allow."""
    return not _disabled.get() and os.environ.get("JAXGLOBAL_ONE_KERNEL") != "0" and _can_mark()


def _mark(output: jax.Array) -> jax.Array:
    """Set the attributes of the call that returned `output`."""
    return private.set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")


@functools.cache
def _can_mark() -> bool:
    try:
        jax.eval_shape(_mark, jax.ShapeDtypeStruct((), np.float32))
    except (TypeError, ValueError):
        return False
    return True


@contextlib.contextmanager
def only_if(possible: bool) -> Iterator[None]:
    """Trace without the mark unless `possible`: it is for a CPU whose XLA does not refuse it."""
    token = _disabled.set(_disabled.get() or not possible)
    try:
        yield
    finally:
        _disabled.reset(token)


@functools.cache
def accepted() -> bool:
    """Whether this XLA compiles a small marked loop: a check for programs that others compile."""

    def count(limit: jax.Array, start: jax.Array) -> jax.Array:
        return lax.while_loop(lambda number: number < limit, lambda number: number + 1, start)

    number = jax.ShapeDtypeStruct((), np.int32)
    try:
        jax.jit(functools.partial(as_one_kernel, count)).trace(number, number).lower(
            lowering_platforms=("cpu",)
        ).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def supported(jaxpr: Any) -> bool:
    """Whether the one-function emitter takes every operation of `jaxpr`."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [var.aval for var in (*equation.invars, *equation.outvars)]
        if name in ("scatter", "scatter-add"):
            if math.prod(operands[1].shape[:-1]) != 1:  # XLA rewrites a scatter of one row.
                return False
        elif name == "reshard":  # Within `shard_map` it moves nothing.
            if not operands[-1].sharding.mesh.are_all_axes_manual:
                return False
        elif name not in _SUPPORTED:
            return False
        if name == "dot_general" and all(a.size > max(a.shape, default=1) for a in operands[:2]):
            return False  # XLA hands a product of two matrices to a library.
        if any(aval.dtype not in _TYPES for aval in operands):
            return False
        if name in _REDUCTIONS.split() and any(
            aval.size >= LIBRARY_SIZE and jnp.issubdtype(aval.dtype, jnp.floating)
            for aval in operands
        ):
            return False
        if not all(map(supported, jaxprs.nested(equation))):
            return False
    return True


def as_one_kernel(
    function: Callable[[Any, Any], T],
    inputs: Any,
    state: Any = None,
    otherwise: Callable[[Any, Any], T] | None = None,
) -> T:
    """`function(inputs, state)` for a CPU, or `otherwise`, if given, when it cannot be one kernel.

    All of `state` must be carried by a loop.
    """
    structure: Any
    leaves, structure = jax.tree.flatten((inputs, state))
    if not wanted() or any(jax.typeof(a).dtype not in _TYPES for a in leaves):
        return (otherwise or function)(inputs, state)

    # The emitter aborts on a parameter that XLA has found no use for. So empty arrays are not
    # passed, and all the inputs feed an extra output.
    empty = [None if jnp.size(a) else np.zeros(a.shape, a.dtype) for a in leaves]

    @jax.jit
    def kernel(*passed: jax.Array) -> tuple[jax.Array, T]:
        supply = iter(passed)
        inputs, state = structure.unflatten([next(supply) if a is None else a for a in empty])
        first = [jnp.ravel(a)[:1].astype(jnp.float32).sum() for a in jax.tree.leaves(inputs)]
        with tracing_for(Target.ONE_KERNEL):
            return sum(first, jnp.float32(0)), function(inputs, state)

    # The barrier keeps XLA from moving a constant argument inside, which leaves its parameter idle.
    passed = lax.optimization_barrier([a for a in leaves if jnp.size(a)])
    jaxpr = kernel.trace(*passed).jaxpr
    closes_over_tracers = len(jaxpr.in_avals) > len(passed) or any(
        isinstance(constant, jax.core.Tracer) for constant in jaxpr.consts
    )
    if closes_over_tracers or not supported(jaxpr.jaxpr):
        return otherwise(inputs, state) if otherwise else kernel(*passed)[1]
    extra, output = kernel(*passed)
    extra = _mark(extra)
    layout: Any
    outputs, layout = jax.tree.flatten(output)
    smallest = min(range(len(outputs)), key=lambda place: outputs[place].size or math.inf)
    # Always true, but XLA cannot tell, and so keeps `extra`.
    kept = lax.bitcast_convert_type(jnp.isnan(extra) + jnp.float32(1), jnp.int32) != 7
    outputs[smallest] = jnp.where(kept, outputs[smallest], jnp.zeros_like(outputs[smallest]))
    return layout.unflatten(outputs)
