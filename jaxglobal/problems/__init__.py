"""Test problems with known answers, as pytrees that work under `jit`, `grad` and `vmap`."""

from ._gkls import gkls, gkls_standard
from ._problem import Problem, stack

__all__ = ["Problem", "gkls", "gkls_standard", "stack"]
