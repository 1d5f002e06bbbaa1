"""A small computation for a report or a picture, which must not start an accelerator."""

from collections.abc import Callable
from typing import Any

import jax

from jaxglobal.backend import forks, host, settings, translation
from jaxglobal.backend.interpreter.bytecode import Block
from jaxglobal.backend.interpreter.views import Unsupported


def on_host(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)`, compiled in float64 for the host loop's device, as NumPy values."""
    forks.before_compiling()
    device = host.host_device()
    with settings.Neutral(x64=True), settings.only_on(device):
        return jax.device_get(jax.jit(function)(*jax.device_put(operands, device)))


def without_compiling(function: Callable[..., Any], *operands: Any) -> Any:
    """`on_host`, by the interpreter if it can. A search with `jit=False` must not need XLA."""
    try:
        translation.begin()
        with settings.Neutral(x64=True):
            trace = translation.Trace(lambda _, __, *a: (function(*a), None), (), (), *operands)
            program = trace.translated()
        if isinstance(program, Unsupported):
            raise program
        return program.output.unflatten(program.linked(Block(()), Block(()))(*operands))
    except Unsupported:
        return on_host(function, *operands)
