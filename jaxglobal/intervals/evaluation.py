"""Run a jaxpr on enclosures. What does not depend on x is computed as JAX always would."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.backend import jaxprs, staging
from jaxglobal.intervals import dependence, rules, steps
from jaxglobal.intervals.arithmetic import Interval, point
from jaxglobal.intervals.enclosure import Enclosure, constant


def variables(boxes: Interval, seeds: Any = None, whole: Any = None) -> Enclosure:
    """The vector x in `boxes`, [n, K].

    `seeds`, [n, L], marks the direction of each entry, if slopes are wanted, and `whole`, [n], the
    entries that take only whole values.
    """
    count, dtype = len(boxes.lo), boxes.lo.dtype
    return Enclosure(
        value=boxes[:, None],
        change=None if seeds is None else point(jnp.asarray(seeds, dtype)[..., None]),
        doubt=np.zeros((count, 1, 1), np.int32),
        whole=None if whole is None or not np.any(whole) else whole[:, None, None],
    )


def enclose(jaxpr: Any, *arguments: Any) -> list[Enclosure]:
    """The outputs of a jaxpr that `dependence.varying` accepts, with all their axes in full."""
    given = [each for each in arguments if isinstance(each, Enclosure)]
    interpreter = _Interpreter(
        dtype=given[0].value.lo.dtype,
        directions=max((x.slopes.lo.shape[-2] for x in given if x.slopes), default=0),
        boxes=max(x.value.lo.shape[-1] for x in given),
    )
    return list(map(interpreter.full, interpreter.run(jaxpr, arguments)))


@dataclasses.dataclass(frozen=True)
class _Interpreter:
    dtype: Any
    directions: int
    boxes: int

    def run(self, jaxpr: Any, arguments: Sequence[Any]) -> list[Any]:
        return jaxprs.walk(jaxpr, arguments, self._apply)

    def lift(self, x: Any) -> Enclosure:
        return x if isinstance(x, Enclosure) else constant(x, self.dtype)

    def full(self, x: Any) -> Enclosure:
        """An enclosure in the one form that every iteration of a loop can have."""
        x = self.lift(x)

        def filled(array: Any, rows: int = 1, dtype: Any = self.dtype) -> jax.Array:
            return jnp.broadcast_to(jnp.asarray(array, dtype), (*x.shape, rows, self.boxes))

        slopes = (x.slopes or point(0.0)).map(lambda end: filled(end, self.directions))
        return Enclosure(
            x.value.map(filled), slopes if self.directions else None, filled(x.doubt, 1, jnp.int32)
        )

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if not any(_flags(operands)):
            return jaxprs.run(equation, *operands)
        if name in jaxprs.CALLS:
            return self.run(jaxprs.callee(equation), operands)
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(equation, operands)
        call = rules.Call(equation, operands, self.dtype)
        if (trivial := _on_nothing(equation, operands)) is not None:
            return list(map(self.lift, trivial))
        results = rules.RULES[name](call)
        if isinstance(results, list):
            return results
        if call.integer:
            results = steps.as_integer(results, call.result.dtype)
        return [results.broadcast(call.result.shape)]

    def _cond(self, equation: Any, operands: list[Any]) -> list[Any]:
        """Every branch is bounded, since the boxes may take different ones."""
        which, *operands = operands
        outputs = [self.run(branch, operands) for branch in equation.params["branches"]]

        def merge(*cases: Any) -> Any:
            if not any(_flags([which, *cases])):
                return lax.select_n(which, *cases)
            shape = self.lift(cases[0]).shape
            index = self.lift(which)[(None,) * len(shape)]
            return steps.select(index, *map(self.lift, cases)).broadcast(shape)

        return list(map(merge, *outputs))

    def _scan(self, equation: Any, operands: list[Any]) -> list[Any]:
        params, groups = equation.params, jaxprs.scan_operands(equation, operands)
        (fixed, first, scanned), body = groups, params["jaxpr"]
        moving = dependence.carried(body, *map(_flags, groups))

        def turn(carry: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(body, [*fixed, *carry, *entries])
            return self._carry(results[: len(carry)], moving), results[len(carry) :]

        carry = self._carry(first, moving)
        last, stacked = staging.scan(
            turn, carry, scanned, length=params["length"], reverse=params["reverse"]
        )
        return last + stacked

    def _while(self, equation: Any, operands: list[Any]) -> list[Any]:
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        tested, fixed, first = jaxprs.while_operands(equation, operands)
        moving = dependence.carried(body, _flags(fixed), _flags(first))
        return staging.while_loop(
            lambda carry: self.run(test, tested + carry)[0],
            lambda carry: self._carry(self.run(body, fixed + carry), moving),
            self._carry(first, moving),
        )

    def _carry(self, values: list[Any], moving: list[bool]) -> list[Any]:
        return [self.full(x) if moves else x for x, moves in zip(values, moving, strict=True)]


def _on_nothing(equation: Any, operands: list[Any]) -> list[Any] | None:
    """An operation on an empty array gives a constant, or a write leaves its target as it is."""
    name, shapes = equation.primitive.name, [var.aval for var in equation.invars]
    if name in rules.FIXED_INDICES:  # The indices are empty also in a write to the whole array.
        return operands[:1] if shapes[-1 if "scatter" in name else 1].size == 0 else None
    sizes = [shapes[0].size] if name == "gather" else [each.size for each in shapes]
    if name in rules.MOVES | rules.COPIES or all([*sizes, equation.outvars[0].aval.size]):
        return None
    return jaxprs.run(equation, *(np.zeros(each.shape, each.dtype) for each in shapes))


def _flags(values: Sequence[Any]) -> list[bool]:
    return [isinstance(each, Enclosure) for each in values]
