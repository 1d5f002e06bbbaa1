"""A rough count of what one trial computes, from the shapes in its program."""

import math
from typing import Any, NamedTuple

from jaxglobal.backend import jaxprs
from jaxglobal.objective.traced import Objective

COSTLY = 3e5
"""Operations a trial from which an accelerator pays: a CPU then takes about a tenth of a round."""
_TRIPS = 100  # Of a loop whose length is not known.


class Work(NamedTuple):
    operations: float
    numbers: float  # In all of its intermediate arrays, which a gradient may keep.


def of(objective: Objective) -> Work:
    """Another library's primitive or a callback may cost anything, and counts as costly."""
    program, fit = objective.program, objective.fit
    passes = 1 if fit is None else len(fit.columns)
    operations, numbers = _count(program.jaxpr)
    known = program.fingerprint.portable and not any(
        each.primitive.name == "ffi_call" for each in jaxprs.equations(program.jaxpr)
    )
    return Work(passes * max(operations, 0 if known else COSTLY), passes * numbers)


def _count(jaxpr: Any) -> Work:
    operations = numbers = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inputs, outputs = (sum(map(_size, each)) for each in (equation.invars, equation.outvars))
        trips = params["length"] if name == "scan" else _TRIPS if name == "while" else 1
        parts = [_count(each) for each in jaxprs.nested(equation)]
        if name == "dot_general":
            summed, shape = params["dimension_numbers"][0][0], equation.invars[0].aval.shape
            inputs = outputs * math.prod(shape[axis] for axis in summed)
        elif name == "conv_general_dilated":
            weights, channels = equation.invars[1], params["dimension_numbers"].rhs_spec[0]
            inputs = outputs * _size(weights) // weights.aval.shape[channels]
        elif name in ("gather", "dynamic_slice", "slice"):  # They read only what they give.
            inputs = 0
        operations += trips * sum(each.operations for each in parts) or max(inputs, outputs)
        numbers += trips * sum(each.numbers for each in parts) + outputs
    return Work(operations, numbers)


def _size(variable: Any) -> int:
    return getattr(variable.aval, "size", 0)
