"""Checks of the user's options. A traced value passes: it is checked when the search runs."""

import math
import numbers
import sys
from typing import Any

import jax
import numpy as np

from jaxglobal.base.trees import is_traced


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`; 1e4 counts as whole."""
    if type(value) is int and value >= least:  # The usual case, kept quick.
        return value
    if is_traced(value):
        raise TypeError(f"{name} sets array shapes, so it cannot be traced: pass a Python int")
    number = np.asarray(value)
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not exact and (number.ndim or number.dtype.kind not in "iuf" or float(number) % 1 != 0):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def real(
    name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf, many: bool = False
) -> Any:
    """Return `value` as a finite float, or as a tuple of them if `many` allows a sequence."""
    if type(value) is float and max(above, least) < value < math.inf:
        return value
    if many and (isinstance(value, list | tuple) or np.ndim(value) == 1):
        return tuple(real(name, each, above=above, least=least) for each in value)
    traced = is_traced(value)
    if np.ndim(value) or not (traced or np.asarray(value).dtype.kind in "iuf"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if traced:
        return value
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    if value <= above:
        raise ValueError(f"{name} must be greater than {above:g}, got {value}")
    if value < least:
        raise ValueError(f"{name} must be at least {least:g}, got {value}")
    return float(value)


def one_of(name: str, value: Any, *allowed: Any) -> None:
    """Refuse a `value` that is not among `allowed`."""
    if not any(isinstance(value, type(each)) and value == each for each in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def unmasked(values: Any) -> Any:
    """`values` with NaN for what NumPy has masked, which a conversion would take for a number."""

    def filled(leaf: Any) -> Any:
        if not isinstance(leaf, np.ma.MaskedArray):
            return leaf
        return np.ma.filled(leaf.astype(float), np.nan) if np.ma.is_masked(leaf) else leaf.data

    return jax.tree.map(filled, values) if "numpy.ma" in sys.modules else values


def store(self: Any, **checked: Any) -> None:
    """Store checked options on a frozen instance."""
    self.__dict__.update(checked)
