"""Deterministic global optimisation in JAX.

The names below, with `problems`, `plot` and `integrations`, are the public interface.
"""

from jaxglobal._minimize import maximize, minimize
from jaxglobal._pareto import pareto
from jaxglobal._search import Search
from jaxglobal.methods.base import Status
from jaxglobal.methods.covering import Covering
from jaxglobal.methods.global_search import GlobalSearch
from jaxglobal.methods.hybrid import Hybrid
from jaxglobal.methods.nested import Nested
from jaxglobal.methods.result import Result
from jaxglobal.space.variables import Box, Choice, Integer, Real

__all__ = [
    "Box",
    "Choice",
    "Covering",
    "GlobalSearch",
    "Hybrid",
    "Integer",
    "Nested",
    "Real",
    "Result",
    "Search",
    "Status",
    "maximize",
    "minimize",
    "pareto",
]
