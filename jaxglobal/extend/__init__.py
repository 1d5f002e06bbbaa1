"""The protocols for a method, a local stage or a characteristic of your own, and their tests.

Pass a `Method` as `method=`, a `Stage` as `Hybrid(local=)`, and a function of a `Subinterval` and
the reliability as `GlobalSearch(characteristic=)`.
"""

from jaxglobal.engine.method import Asked, Method, Setup
from jaxglobal.extend._checks import check_method, check_stage
from jaxglobal.methods.global_search.characteristic import Subinterval
from jaxglobal.methods.local.stage import Round, Stage, Start
from jaxglobal.store.outcome import Grade, Trial

__all__ = [
    "Asked",
    "Grade",
    "Method",
    "Round",
    "Setup",
    "Stage",
    "Start",
    "Subinterval",
    "Trial",
    "check_method",
    "check_stage",
]
