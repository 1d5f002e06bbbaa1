"""The ways to describe a variable."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxglobal.base import checks
from jaxglobal.base.trees import is_traced, options

FEWEST_STEPS = 512
"""A range with fewer numbers in it than about this is lost in float32."""


class NeedsMoreBits(ValueError):
    """The bounds are sound, but JAX's current precision cannot hold them."""


def check_range(name: str, low: Any, high: Any, log: bool = False) -> None:
    """Refuse bounds that hold no point."""
    ends = [np.asarray(end) for end in (low, high) if not is_traced(end)]

    def refusal(reason: str) -> str:
        return f"{name}: {reason}, got low={low}, high={high}"

    if any(end.dtype.kind not in "iuf" for end in ends):
        raise TypeError(refusal("each bound must be a number"))
    sides = ((low, 1), (high, -1))
    if not all(
        is_traced(end) or (sign * np.asarray(end, float) < np.inf).all() for end, sign in sides
    ):
        raise ValueError(refusal("a bound must be finite, or -inf for low or inf for high"))
    if len(ends) == 2 and (ends[0] > ends[1]).any():
        raise ValueError(refusal("low must not exceed high"))
    if log and any((end <= 0).any() for end in ends):
        raise ValueError(refusal("log=True needs positive bounds"))


@options
class Box:
    """Lower and upper bounds: two arrays, or two pytrees of arrays with the structure of `x`."""

    lower: Any
    upper: Any


@dataclasses.dataclass(frozen=True)
class Real:
    """A real variable in [low, high], searched on a logarithmic scale if `log`.

    An end may be infinite if the search is given `x0`.
    """

    low: Any
    high: Any
    log: bool = False

    def __post_init__(self) -> None:
        checks.one_of("log", self.log, False, True)
        check_range("Real bounds", self.low, self.high, self.log)


@dataclasses.dataclass(frozen=True)
class Integer:
    """An integer variable from low to high inclusive, on a logarithmic scale if `log`."""

    low: int
    high: int
    log: bool = False

    def __post_init__(self) -> None:
        checks.one_of("log", self.log, False, True)
        checks.store(
            self,
            low=checks.whole("Integer low", self.low, least=-(2**51)),
            high=checks.whole("Integer high", self.high, least=-(2**51)),
        )
        check_range("Integer bounds", self.low, self.high, self.log)


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of several unordered options: numbers when compiled, any values with `jit=False`.

    An option may hold variables, to any depth. They exist only when that option is chosen.
    """

    options: Any

    def __post_init__(self) -> None:
        # A set's order changes from one process to the next, and the search with it.
        if isinstance(self.options, str | bytes | set | frozenset) or not isinstance(
            self.options, Iterable
        ):
            raise TypeError(f"Choice options must be a list or a tuple, got {self.options!r}")
        given: Any = self.options
        values = tuple(given.tolist() if np.ndim(getattr(given, "T", 0)) == 1 else given)
        checks.store(self, options=values)
        if not values:
            raise ValueError("Choice options must not be empty")
        if len(set(self._keys())) < len(values):
            raise ValueError(f"Choice options must differ from each other, got {self.options!r}")

    @property
    def numeric(self) -> bool:
        """Whether the options fit in an array."""
        return all(isinstance(each, int | float | np.number | np.bool_) for each in self.options)

    def _keys(self) -> tuple[Any, ...]:
        return tuple(map(_key, self.options))

    # A Choice is part of the key to compiled code, so it must hash even if its options do not.
    def __hash__(self) -> int:
        return hash(self._keys())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and self._keys() == other._keys()


VARIABLES = Real, Integer, Choice


def _key(option: Any) -> Any:
    """Plain values, and tuples of them, are told apart by value; all else by identity."""
    if isinstance(option, tuple):
        return type(option), tuple(map(_key, option))
    plain = isinstance(option, str | int | float | bytes | np.generic | None)
    return (type(option), option) if plain else id(option)
