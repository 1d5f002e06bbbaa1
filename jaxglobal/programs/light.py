"""A jitted function that Python calls many times. A light one is interpreted, and not compiled.

The choice rests on its operations and shapes alone, since the two may round differently.
"""

import contextlib
import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import numpy as np

from jaxglobal.interpreter import bytecode
from jaxglobal.interpreter.bytecode import Block, types_of
from jaxglobal.interpreter.views import Unsupported
from jaxglobal.programs import settings, translation
from jaxglobal.programs.translation import Translation

logger = logging.getLogger("jaxglobal")

_LIGHT = 2**14  # So many elements take the interpreter about as long as XLA takes to begin a call.
_PER_EQUATION = 8  # To begin an instruction takes about as long as so many elements.


class Repeated:
    """`jitted(inputs, operand)`, which gives one array on `device`, for operands like `example`.

    What has to be compiled is compiled on a thread, and the first use of `call` waits for that.
    """

    def __init__(self, jitted: Any, inputs: list[Any], example: np.ndarray, device: Any) -> None:
        self._jitted, self._inputs, self._neutral = jitted, inputs, settings.Neutral()
        self._translation = self._compiling = None
        with self._neutral:
            traced = jitted.trace(inputs, example)
            if device is not None and device.platform == "cpu":
                with contextlib.suppress(Unsupported):
                    translation.begin()
                    self._translation = _translated(traced.jaxpr)
            if self._translation is None:  # A later call of `jitted` finds this work done.
                self._compiling = settings.on_a_thread(traced.lower().compile)

    @functools.cached_property
    def call(self) -> Callable[[np.ndarray], np.ndarray]:
        if self._compiling is not None:
            self._compiling.result()
        if self._translation is not None:
            with contextlib.suppress(Unsupported), self._neutral:
                fixed = Block(types_of(self._inputs), self._inputs)
                linked = self._translation.linked(fixed, Block(()))
                return lambda operand: linked(operand)[0].copy()
        return self.by_xla

    @functools.cached_property
    def interpreted(self) -> bool:
        return self.call != self.by_xla

    def by_xla(self, operand: np.ndarray) -> np.ndarray:
        with self._neutral:
            return np.asarray(self._jitted(self._inputs, operand))


@functools.lru_cache(maxsize=64)
def _translated(closed: Any) -> Translation | None:
    if closed.effects or _work(closed.jaxpr) + sum(map(_size, closed.jaxpr.invars)) > _LIGHT:
        return None
    try:
        return Translation(bytecode.translate(closed, len(closed.in_avals) - 1, 0, False), None)
    except Exception:  # The user's code may hold anything, and XLA is sure to run it.
        logger.debug("XLA compiles the functions, which cannot be interpreted", exc_info=True)
        return None


def _work(jaxpr: Any) -> float:
    """A bound on the elements that a call goes over."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        size = max(map(_size, (*equation.invars, *equation.outvars)), default=0)
        if name == "while":
            return math.inf
        if name == "dot_general":
            summed, shape = params["dimension_numbers"][0][0], equation.invars[0].aval.shape
            size = _size(equation.outvars[0]) * math.prod(shape[axis] for axis in summed)
        inner = sum(map(_work, jax.extend.core.jaxprs_in_params(params)))
        total += _PER_EQUATION + size + inner * (max(params["length"], 1) if name == "scan" else 1)
    return total


def _size(atom: Any) -> int:
    return getattr(atom.aval, "size", 0)
