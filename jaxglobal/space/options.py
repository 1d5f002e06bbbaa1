"""The options of a `Choice`: the variables inside them, and which one a value is."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import is_traced
from jaxglobal.space.variables import VARIABLES, Choice


class NoSuchOption(ValueError):
    """A value is none of the options of its choice."""


def variables_in(option: Any) -> list[tuple[Any, Any]]:
    """The variables inside an option, each after its path."""
    try:
        leaves = jax.tree.leaves_with_path(option)
    except (TypeError, ValueError):  # Its keys cannot be sorted.
        return []
    for _, leaf in leaves:
        held = (
            leaf.keywords if isinstance(leaf, functools.partial) else getattr(leaf, "__dict__", {})
        )
        if not isinstance(leaf, VARIABLES) and any(isinstance(a, VARIABLES) for a in held.values()):
            raise TypeError(
                f"bounds: a variable inside a {type(leaf).__name__} cannot be searched; write the "
                "option as a dict, a list or a tuple, and build the object in fun"
            )
    return [(path, leaf) for path, leaf in leaves if isinstance(leaf, VARIABLES)]


def filled(option: Any, values: list[Any]) -> Any:
    """An option with `values` in place of its variables."""
    supply = iter(values)
    return jax.tree.map(lambda a: next(supply) if isinstance(a, VARIABLES) else a, option)


def values_in(option: Any, value: Any) -> list[Any] | None:
    """What `value` has in place of an option's variables; None if they differ in anything else."""
    structure: Any
    leaves, structure = jax.tree.flatten(option)
    try:
        pairs = list(zip(leaves, structure.flatten_up_to(value), strict=True))
    except (TypeError, ValueError):
        return None
    if not all(isinstance(a, VARIABLES) or a is b or _alike(a, b) for a, b in pairs):
        return None
    return [b for a, b in pairs if isinstance(a, VARIABLES)]


def place(choice: Choice, value: Any, name: str, many: bool) -> Any:
    """The place of `value` among the options; NaN for a traced value that is none of them."""
    if is_traced(value):
        value = jnp.asarray(value)
        equal = value[..., None] == jnp.broadcast_to(
            jnp.asarray(choice.options), (*value.shape, len(choice.options))
        )
        return jnp.where(equal.any(-1), equal.argmax(-1), jnp.nan)
    if isinstance(value, jax.Array):
        value = np.asarray(value)[()]
    if many:
        return [place(choice, each, name, False) for each in value]
    for same in (
        lambda option: option is value,
        lambda option: type(option) is type(value) and np.array_equal(option, value),
        lambda option: choice.numeric and np.ndim(value) == 0 and option == value,
        lambda option: _alike(option, value),
    ):
        for number, option in enumerate(choice.options):
            if same(option):
                return number
    raise NoSuchOption(f"{name} must be one of {choice.options!r}, got {value!r}")


def _alike(a: Any, b: Any) -> bool:
    return np.array_equal(np.asarray(a, object), np.asarray(b, object))
