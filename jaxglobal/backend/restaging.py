"""A jaxpr that was traced under another mesh, or none, evaluated under the mesh in force.

A mesh is part of an array's type, so the jaxprs of its loops and calls must be traced again.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding

from jaxglobal.backend import jaxprs

_ABOUT_A_MESH = frozenset({"device_put", "reshard", "shard_map", "sharding_constraint"})


def evaluate(jaxpr: Any, constants: Sequence[Any], *operands: Any) -> list[jax.Array]:
    """The outputs of a jaxpr."""
    if jax.sharding.get_abstract_mesh().empty or jaxpr.effects:
        return jaxprs.evaluate(jaxpr, constants, *operands)
    return jaxprs.walk(jaxpr, [*constants, *operands], _apply)


def _apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
    primitive = equation.primitive
    if primitive.name in _ABOUT_A_MESH:
        return jaxprs.run(equation, *operands)
    if primitive.name == "jit":
        return jaxprs.walk(jaxprs.callee(equation), operands, _apply)
    params = {name: _restaged(value) for name, value in equation.params.items()}
    # `jaxprs.run` would bring back the mesh that the equation was traced under.
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _restaged(parameter: Any) -> Any:
    if type(parameter) is tuple:
        return tuple(map(_restaged, parameter))
    if isinstance(parameter, NamedSharding):
        return None
    if not jaxprs.is_jaxpr(parameter):
        return parameter
    avals = (var.aval for var in jaxprs.opened(parameter).invars)
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    closed = jax.make_jaxpr(lambda *operands: jaxprs.walk(parameter, operands, _apply))(*shapes)
    return closed if hasattr(parameter, "consts") else closed.jaxpr
