"""A user's characteristic, traced for one interval."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.engine.user_code import TracedCode, checked, name_of, trace
from jaxglobal.methods.global_search.characteristic import Subinterval


def traced(function: Any, dtype: np.dtype) -> TracedCode:
    def score(interval: Subinterval, reliability: jax.Array) -> jax.Array:
        return checked(function(interval, reliability), f"{name_of(function)}'s score", (), dtype)

    real, whole, flag = (jax.ShapeDtypeStruct((), kind) for kind in (dtype, jnp.int32, bool))
    shapes: dict[str, Any] = dict.fromkeys(("length", "low", "high", "slope"), real)
    shapes.update(index=whole, same_index=flag)
    return trace(function, score, Subinterval(**shapes), real)[0]
