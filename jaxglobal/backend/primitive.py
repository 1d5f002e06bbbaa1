"""A function with a special form for the CPU, chosen only when JAX compiles the caller's program.

Unlike `lax.platform_dependent`, this traces only the form that is used.
"""

from collections.abc import Callable
from typing import Any

from jax.sharding import NamedSharding, PartitionSpec

from jaxglobal.backend import private
from jaxglobal.backend.jaxprs import ShapedArray

Function = Callable[..., list[Any]]
"""From arrays, and static keyword arguments, to a list of arrays."""


def by_platform(name: str, shapes: Function, general: Function, on_cpu: Function) -> Function:
    """A primitive with outputs of these `shapes`, or plain `general` if JAX cannot make one."""

    def types(*inputs: Any, **parameters: Any) -> list[Any]:
        # Under `vmap` over a sharded axis, JAX expects the outputs on the inputs' mesh.
        mesh = max((a.sharding.mesh for a in inputs), key=lambda mesh: len(mesh.axis_names))
        whole = NamedSharding(mesh, PartitionSpec())
        return [
            ShapedArray(a.shape, a.dtype, sharding=whole) for a in shapes(*inputs, **parameters)
        ]

    try:
        primitive = private.Primitive(name)
        primitive.multiple_results = True
        primitive.def_abstract_eval(types)
        primitive.def_impl(general)
        private.register_lowering(primitive, private.lower_fun(general))
        private.register_lowering(primitive, private.lower_fun(on_cpu), platform="cpu")
    except (AttributeError, TypeError):
        return general
    return primitive.bind
