"""Search rules, each a pure init / ask / tell that never calls the objective."""

from typing import Any

from jaxglobal.engine.method import BaseMethod
from jaxglobal.engine.user_method import as_built_in
from jaxglobal.methods.hybrid import Hybrid


def choose_method(method: Any) -> BaseMethod:
    if method is None:
        return Hybrid()
    if (chosen := as_built_in(method)) is None:
        raise TypeError(
            "method must be an instance such as jg.Hybrid() or jg.GlobalSearch(), or one of your "
            f"own with init, ask and tell; got {method!r}"
        )
    return chosen
