"""Reading jaxprs, in the forms of all supported versions of JAX."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxglobal.backend import private

# A custom derivative is ignored: only the function itself is read.
_CALLS = """call closed_call composite core_call custom_jvp_call custom_vjp_call custom_vmap_call
    jit remat2"""
CALLS = frozenset(_CALLS.split())


ShapedArray: Any = type(jax.typeof(np.int32(0)))


def is_jaxpr(value: Any) -> bool:
    """Whether it is one, with or without its constants."""
    return hasattr(type(value), "eqns")


def is_literal(atom: Any) -> bool:
    """Whether an equation's operand is a number, and not a variable."""
    return hasattr(atom, "val")


def nested(equation: Any) -> Iterator[Any]:
    """The jaxprs among an equation's parameters."""
    for parameter in equation.params.values():
        yield from map(
            opened, filter(is_jaxpr, parameter if type(parameter) is tuple else [parameter])
        )


def source_line(equation: Any) -> str:
    """Where the user wrote an equation."""
    return private.summarize(equation.source_info) if private.summarize else "an unknown line"


def opened(jaxpr: Any) -> Any:
    """A jaxpr without its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def arguments(jaxpr: Any) -> list[Any]:
    """The variables that a jaxpr starts from, its constants first."""
    return [*opened(jaxpr).constvars, *opened(jaxpr).invars]


def callee(equation: Any) -> Any:
    (found,) = (equation.params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in equation.params)
    return found


def equations(jaxpr: Any) -> Iterator[Any]:
    """At any depth."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for each in nested(equation):
            yield from equations(each)


def scan_operands(equation: Any, operands: Sequence[Any]) -> tuple[list, list, list]:
    """The constants, the first carry, and what is scanned over."""
    if "ft_in" in equation.params:
        fixed, carried, _ = map(len, equation.params["ft_in"].unpack())
    else:
        fixed, carried = equation.params["num_consts"], equation.params["num_carry"]
    return _split(operands, fixed, carried)


def while_operands(equation: Any, operands: Sequence[Any]) -> tuple[list, list, list]:
    """The constants of the condition, those of the body, and the first carry."""
    return _split(operands, equation.params["cond_nconsts"], equation.params["body_nconsts"])


def needed(jaxpr: Any) -> list[Any]:
    """The equations that the outputs depend on, which any write to a mutable array may be."""
    live, kept = {id(var) for var in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        mutates = any(isinstance(var.aval, jax.ref.AbstractRef) for var in equation.invars)
        if mutates or any(id(var) in live for var in equation.outvars):
            live.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def walk(
    jaxpr: Any,
    given: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
    lift: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Interpret a jaxpr with `apply(equation, operands)`, and `lift` for the constants in it.

    What is `given` may begin with values for those constants.
    """
    variables = arguments(jaxpr)
    constants = map(lift, jaxpr.consts) if len(given) < len(variables) else ()
    known, jaxpr = dict(zip(variables, (*constants, *given), strict=True)), opened(jaxpr)

    def read(var: Any) -> Any:
        return lift(np.asarray(var.val, var.aval.dtype)) if is_literal(var) else known[var]

    for equation in needed(jaxpr):
        results = apply(equation, [read(var) for var in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def evaluate(jaxpr: Any, constants: Sequence[Any], *operands: Any) -> list[jax.Array]:
    """The outputs of a jaxpr."""
    if private.eval_jaxpr:  # It also keeps each equation's source line, for JAX's messages.
        return private.eval_jaxpr(jaxpr, constants, *operands)
    return walk(jaxpr, [*constants, *operands], lambda equation, inputs: run(equation, *inputs))


def run(equation: Any, *operands: Any, **changes: Any) -> list[jax.Array]:
    """Carry out an equation on plain arrays, with `changes` to its parameters."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def _split(items: Sequence[Any], first: int, second: int) -> tuple[list, list, list]:
    items = list(items)
    return items[:first], items[first : first + second], items[first + second :]
