"""A user's method, stage or characteristic, as jaxprs.

The code is traced anew for every search. The arrays that it reads become leaves of the engine, and
its jaxpr becomes part of the engine's structure, compared by content. So the user's object need
not be a pytree, and a compiled program is reused only for code that computes the same.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import Fingerprint, conversions, jaxprs, settings, staging
from jaxglobal.base.trees import options, static

_trace_numbers = itertools.count()


class ContractError(ValueError, AssertionError):
    """A user's code breaks its protocol. To a solve that is bad input, and to a test a failure."""


@options
class UserCode:
    """A user's object that has yet to be traced."""

    source: Any = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.source(*arguments)


@dataclasses.dataclass(frozen=True)
class _Jaxpr:
    fingerprint: Fingerprint
    jaxpr: Any = dataclasses.field(compare=False)
    output: Any = dataclasses.field(compare=False)  # Its structure.
    constants: "Layout" = dataclasses.field(compare=False)
    source: Any = dataclasses.field(compare=False)


@options
class TracedCode:
    """A function of a user's object, for arguments of the shapes that it was traced with."""

    constants: list[Any]
    code: _Jaxpr = static()

    @property
    def source(self) -> Any:
        return self.code.source

    @staging.with_jit
    def __call__(self, *arguments: Any) -> Any:
        constants = self.code.constants.restore(self.constants)
        leaves = jaxprs.evaluate(self.code.jaxpr, constants, *jax.tree.leaves(arguments))
        return self.code.output.unflatten(map(jnp.asarray, leaves))


def trace(source: Any, function: Callable[..., Any], *shapes: Any) -> tuple[TracedCode, Any]:
    """`function`, which calls `source`, and the shapes of its output."""
    with settings.no_mesh(), conversions.afresh(), _cache_context()(next(_trace_numbers)):
        closed, output = jax.make_jaxpr(function, return_shape=True)(*shapes)
    layout, structure = Layout(closed.consts), jax.tree.structure(output)
    constants = [
        _key_data(each) if isinstance(each, jax.Array) else np.array(each) for each in closed.consts
    ]
    key = Fingerprint(jax.threefry_partitionable.value, structure, code=closed.jaxpr)
    return TracedCode(constants, _Jaxpr(key, closed.jaxpr, structure, layout, source)), output


@functools.cache
def _cache_context() -> Any:
    """A value in the key of JAX's caches.

    JAX knows a function under `jit`, `cond` or `scan` by its identity, and would reuse its trace
    after a global or an attribute has changed.
    """
    return jax.make_user_context()


def user_code_in(tree: Any) -> list[Any]:
    def is_code(node: Any) -> bool:
        return isinstance(node, UserCode | TracedCode)

    return list(filter(is_code, jax.tree.leaves(tree, is_leaf=is_code)))


class Layout:
    """The structure and types of a user's pytree. The loops keep it as a list of plain arrays."""

    def __init__(self, tree: Any) -> None:
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(tree)
        self._types = [jax.ShapeDtypeStruct(jnp.shape(a), jax.typeof(a).dtype) for a in leaves]
        self._generators = [jax.random.key_impl(a) if _is_key(a) else None for a in leaves]

    def restore(self, leaves: list[Any]) -> Any:
        return self._structure.unflatten(
            a if generator is None else jax.random.wrap_key_data(a, impl=generator)
            for a, generator in zip(leaves, self._generators, strict=True)
        )

    def flatten(self, tree: Any, name: str) -> list[jax.Array]:
        """The arrays of `tree`, which the user knows as `name`, if it still has this layout."""
        pairs, structure = jax.tree.flatten_with_path(as_arrays(tree, name))
        if structure != self._structure:
            raise ContractError(
                f"{name} must keep the structure that init gave it, {self._structure}, "
                f"but it is {structure}"
            )
        leaves = []
        for (path, leaf), first in zip(pairs, self._types, strict=True):
            where = f"{name}, at {jax.tree_util.keystr(path)}," if path else name
            leaves.append(_key_data(checked(leaf, where, first.shape, first.dtype)))
        return leaves


def as_arrays(tree: Any, name: str) -> Any:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise ContractError(
                f"{name} must be a pytree of arrays, but holds a {type(leaf).__name__} at "
                f"{jax.tree_util.keystr(path) or 'its root'}. Use a dict, a tuple, a NamedTuple "
                "or a dataclass that is registered with JAX"
            )
    return jax.tree.map(jnp.asarray, tree)


def checked(value: Any, name: str, shape: tuple, dtype: Any) -> jax.Array:
    """`value` as an array of this `shape` and `dtype`. Only its precision may differ."""
    import chex  # Too slow to import for a search with no code of the user's.

    if value is None:
        raise ContractError(f"{name} must be an array of shape {shape}, not None")
    array = jnp.asarray(value)
    message = f"{name} has the wrong shape"
    chex.assert_shape(array, shape, custom_message=message, exception_type=ContractError)
    if array.dtype == dtype and _is_key(array):
        return array
    kinds = jnp.floating, jnp.integer, jnp.complexfloating, jnp.bool_
    if not any(jnp.issubdtype(array.dtype, k) and jnp.issubdtype(dtype, k) for k in kinds):
        raise ContractError(f"{name} must have the type {dtype}, but has {array.dtype}")
    return jax.lax.convert_element_type(array, dtype)


def name_of(source: Any) -> str:
    return getattr(source, "__name__", type(source).__name__)


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)


def _key_data(array: jax.Array) -> jax.Array:
    return jax.random.key_data(array) if _is_key(array) else array
