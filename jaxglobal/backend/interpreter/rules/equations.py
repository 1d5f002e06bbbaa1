"""What rules read from an equation."""

from collections.abc import Callable
from typing import Any

from jaxglobal.backend.interpreter.views import Shape, code_of

Rules = dict[str, Callable[..., Any]]
"""By the primitive's name."""


def shape_of(equation: Any) -> Shape:
    """Of its first output."""
    return equation.outvars[0].aval.shape


def type_of(equation: Any) -> str:
    """NumPy's code for that of its first output."""
    return code_of(equation.outvars[0].aval.dtype)
