"""Deterministic global optimisation in JAX.

The names below, with `problems`, `plot` and `integrations`, are the public interface.
"""

from jaxglobal.backend import collector_paused as _collector_paused

with _collector_paused():
    from jaxglobal._least_squares import least_squares
    from jaxglobal._minimize import maximize, minimize
    from jaxglobal._pareto import pareto
    from jaxglobal._search import Search
    from jaxglobal.engine.method import Status
    from jaxglobal.engine.result import Result
    from jaxglobal.methods.branch_and_bound import BranchAndBound
    from jaxglobal.methods.covering import Covering
    from jaxglobal.methods.global_search import GlobalSearch
    from jaxglobal.methods.hybrid import Hybrid
    from jaxglobal.methods.nested import Nested
    from jaxglobal.space.variables import Box, Choice, Integer, Real

__version__ = "0.2.0"

__all__ = [
    "Box",
    "BranchAndBound",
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
    "least_squares",
    "maximize",
    "minimize",
    "pareto",
]
