"""The keywords of the public functions: sharing `minimize`'s, and advice on unknown ones."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

# Other optimisers' keywords, with our way to do the same.
_ADVICE = {
    ("seed", "rng", "random_state"): (
        "the search is deterministic; for another run pass method=jg.Hybrid(seed=1)"
    ),
    ("maxiter", "maxfun", "maxfev", "maxeval", "max_iter", "max_nfev", "max_evals", "n_trials"): (
        "the budget is max_trials, the number of evaluated points"
    ),
    ("tol", "atol", "rtol", "ftol", "xtol", "gtol"): (
        "to stop early pass target or patience; for a proved tolerance, "
        "method=jg.BranchAndBound(tol)"
    ),
    ("integrality",): "put jg.Integer(low, high) among the bounds",
    ("vectorized",): "fun takes one point, and batch_size evaluates many at once through vmap",
    ("disp", "verbose", "iprint", "show_progress_bar"): "pass progress=True",
    ("n_jobs",): "pass workers, with jit=False",
    ("timeout", "maxtime"): "pass max_time, in seconds",
    ("options", "minimizer_kwargs", "popsize", "polish", "strategy"): (
        "a method's options go to its class, as in method=jg.Hybrid(local=None)"
    ),
}


def with_advice(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, which answers an unknown keyword with what to write instead."""
    title = function.__qualname__.partition(".")[0]
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        for name in keywords:
            if name not in known:
                raise TypeError(f"{title} has no keyword {name!r}{_advice(name, known)}")
        return function(*args, **keywords)

    return checked


def with_keywords_of(model: Callable[P, T]) -> Callable[[Callable[..., T]], Callable[P, T]]:
    """Give a function that takes `**keywords` those of `model`, with their types and defaults."""
    parameters = inspect.signature(model).parameters.values()
    shared = [each for each in parameters if each.kind is each.KEYWORD_ONLY]
    defaults = {each.name: each.default for each in shared}

    def decorate(function: Callable[..., T]) -> Callable[P, T]:
        @functools.wraps(function)
        def with_defaults(*args: Any, **keywords: Any) -> T:
            return function(*args, **defaults | keywords)

        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        signature = signature.replace(parameters=own + shared)
        with_defaults.__signature__ = signature  # type: ignore[attr-defined]
        with_defaults.__annotations__ = {
            name: each.annotation for name, each in signature.parameters.items()
        } | {"return": signature.return_annotation}
        return with_advice(with_defaults)

    return decorate


class _Fit(Protocol[P, T_co]):
    def __call__(
        self, residuals: Callable[..., Any], *args: P.args, **keywords: P.kwargs
    ) -> T_co: ...


def taking_residuals(function: Callable[Concatenate[Any, P], T]) -> _Fit[P, T]:
    """Tell a type checker that the first argument is named `residuals`, and not `fun`."""
    return function  # type: ignore[return-value]


def _advice(name: str, known: Iterable[str]) -> str:
    for names, advice in _ADVICE.items():
        if name in names:
            return f": {advice}"
    close = difflib.get_close_matches(name, known, 1)
    return f"; did you mean {close[0]!r}?" if close else ""
