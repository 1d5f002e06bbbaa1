"""Search rules, each a pure init / ask / tell that never calls the objective."""

from typing import Any

from jaxglobal.engine.method import BaseMethod
from jaxglobal.methods.hybrid import Hybrid


def choose_method(method: Any) -> BaseMethod:
    if method is None:
        return Hybrid()
    if not isinstance(method, BaseMethod):
        raise TypeError(
            f"method must be an instance such as jg.Hybrid() or jg.GlobalSearch(), got {method!r}"
        )
    return method
