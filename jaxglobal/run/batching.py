"""Giving a wide search's state its `vmap` axes in advance.

JAX would find out which arrays need them a few at a time, and trace the loop again for each.
"""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np
from jax.custom_batching import custom_vmap

from jaxglobal.backend import with_batch_axis
from jaxglobal.engine.engine import State
from jaxglobal.methods.local.stage import Round
from jaxglobal.store.outcome import Grade

T = TypeVar("T")
S = TypeVar("S", bound=State)


def batched_like(state: S, inputs: Any) -> S:
    """`with_axes_of`, less the counts of trials and rounds, which may be alike in all problems."""
    structure: Any
    parts, structure = jax.tree.flatten(state, is_leaf=lambda a: isinstance(a, Grade | Round))
    varying = {at: each for at, each in enumerate(parts) if not _is_a_count(each)}
    varying, failures = with_axes_of((varying, state.failures), inputs)
    state = structure.unflatten([varying.get(at, each) for at, each in enumerate(parts)])
    return replace(state, failures=failures)


@custom_vmap
def with_axes_of(arrays: T, inputs: Any) -> T:
    """`arrays`, with the axis of every `vmap` over the `inputs`."""
    return arrays


@with_axes_of.def_vmap
def _(size: int, batched: Any, *operands: Any) -> tuple[Any, Any]:
    arrays = with_axes_of(with_batch_axis(size, batched[:1], operands[:1])[0], operands[1])
    return arrays, jax.tree.map(lambda _: True, arrays)


def _is_a_count(part: Any) -> bool:
    return getattr(part, "shape", None) == () and part.dtype == np.int32
