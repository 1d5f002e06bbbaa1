"""The order in which the user wrote the variables. JAX sorts a dict's keys, and so does a row."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax

from jaxglobal.space.guess import Guessed
from jaxglobal.space.space import Space


def written_order(bounds: Any, space: Space) -> list[int]:
    """The columns of a row, in the order of `bounds`, which `space` was read from."""
    bounds = bounds.bounds if isinstance(bounds, Guessed) else bounds
    bounds = bounds if isinstance(bounds, Mapping) else getattr(bounds, "lower", bounds)
    ranks = {path: rank for rank, path in enumerate(_paths(bounds, ()))}
    leaves = jax.tree.leaves_with_path(space.structure.unflatten(range(space.structure.num_leaves)))
    columns = [
        ranks.get(tuple(map(_key, path)), len(ranks))
        for (path, _), leaf in zip(leaves, space.leaves, strict=False)
        for _ in range(leaf.size)
    ]
    columns += [len(ranks)] * (space.width - len(columns))  # The variables inside options.
    return sorted(range(len(columns)), key=columns.__getitem__)


def _paths(tree: Any, path: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
    yield path
    if isinstance(tree, Mapping | list | tuple):
        for key, branch in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from _paths(branch, (*path, key))


def _key(entry: Any) -> Any:
    return getattr(entry, "key", getattr(entry, "idx", entry))
