"""Which values of a jaxpr depend on x, and whether every operation on those can be bounded."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.backend import jaxprs
from jaxglobal.intervals import rules

Flags = list[bool]


class NoRule(Exception):
    """An operation that has no rule."""

    def __init__(self, equation: Any, reason: str = "") -> None:
        self.operation = f"`{equation.primitive.name}`{reason}"
        self.line = jaxprs.source_line(equation)
        self.function: str | None = None  # JAX's own, if the operation is inside one.

    def __str__(self) -> str:
        within = f", a part of `{self.function}`," if self.function else ""
        return f"{self.operation}{within} at {self.line}"


def varying(jaxpr: Any, inputs: Sequence[bool]) -> Flags:
    """Which outputs depend on the marked inputs."""
    return jaxprs.walk(jaxpr, inputs, _follow, lift=lambda _: False)


def largest(jaxpr: Any) -> int:
    """The most entries that any one operation of a jaxpr works on."""
    sizes = [1]
    for equation in jaxprs.needed(jaxprs.opened(jaxpr)):
        terms = 1
        if equation.primitive.name == "dot_general":
            summed, shape = (
                equation.params["dimension_numbers"][0][0],
                equation.invars[0].aval.shape,
            )
            terms = math.prod(shape[axis] for axis in summed)
        sizes += [terms * math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars]
        sizes += map(largest, jaxprs.nested(equation))
    return max(sizes)


def carried(body: Any, fixed: Flags, carry: Flags, scanned: Sequence[bool] = ()) -> Flags:
    """Which parts of a loop's carry depend on x in some iteration."""
    while True:
        after = varying(body, [*fixed, *carry, *scanned])
        wider = [a or b for a, b in zip(carry, after, strict=False)]
        if wider == carry:
            return carry
        carry = wider


def _follow(equation: Any, inputs: Flags) -> Flags:
    name = equation.primitive.name
    if not any(inputs):
        return [False] * len(equation.outvars)
    if name in jaxprs.CALLS:
        return _call(equation, inputs)
    if name in _CONTROL:
        return _CONTROL[name](equation, inputs)
    if name not in rules.RULES:
        raise NoRule(equation)
    types = [var.aval.dtype for var in (*equation.invars, *equation.outvars)]
    for dtype in types:
        whole = dtype == jnp.bool_ or jnp.issubdtype(dtype, jnp.integer)
        if not (whole or dtype in (jnp.float32, jnp.float64)):
            raise NoRule(equation, f" in {dtype}")
    if name in rules.BOOLEAN_ONLY and types[0] != jnp.bool_:
        raise NoRule(equation, " on the bits of integers")
    if name in ("dot_general", "scatter-add") and types[-1] == jnp.bool_:
        raise NoRule(equation, " on Booleans")
    if name in rules.FIXED_INDICES and any(inputs[rules.FIXED_INDICES[name]]):
        raise NoRule(equation, " to an index that depends on x")
    if equation.params.get("update_jaxpr") is not None and name == "scatter":
        raise NoRule(equation, " with a function to apply")
    return [True] * len(equation.outvars)


def _call(equation: Any, inputs: Flags) -> Flags:
    callee = jaxprs.callee(equation)
    try:
        return varying(callee, inputs)
    except NoRule as error:
        # JAX traces its own functions once, so the line inside one is that of its first use.
        about = jaxprs.opened(callee).debug_info
        if f" at {jax.__path__[0]}" in about.func_src_info:
            error.line = jaxprs.source_line(equation)
            error.function = about.func_name
        raise


def _cond(equation: Any, inputs: Flags) -> Flags:
    branches = [varying(branch, inputs[1:]) for branch in equation.params["branches"]]
    return [inputs[0] or any(each) for each in zip(*branches, strict=True)]


def _scan(equation: Any, inputs: Flags) -> Flags:
    body, (fixed, carry, scanned) = equation.params["jaxpr"], jaxprs.scan_operands(equation, inputs)
    carry = carried(body, fixed, carry, scanned)
    return carry + varying(body, [*fixed, *carry, *scanned])[len(carry) :]


def _while(equation: Any, inputs: Flags) -> Flags:
    tested, fixed, carry = jaxprs.while_operands(equation, inputs)
    carry = carried(equation.params["body_jaxpr"], fixed, carry)
    if varying(equation.params["cond_jaxpr"], tested + carry)[0]:
        raise NoRule(equation, " with a number of turns that depends on x")
    return carry


_CONTROL: dict[str, Callable[[Any, Flags], Flags]] = {"cond": _cond, "scan": _scan, "while": _while}
