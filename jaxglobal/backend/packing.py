"""A pytree as a few arrays, since a call from Python costs microseconds for each of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SMALL = 256  # Up to this size, copying an array costs less than passing it by itself.


class Packing:
    """One vector for the small arrays of each type, and the other arrays as they are."""

    def __init__(self, shapes: Any) -> None:
        self._structure: Any
        self._shapes, self._structure = jax.tree.flatten(shapes)
        groups: dict[Any, list[int]] = {}
        for place, each in enumerate(self._shapes):
            small = each.size <= _SMALL and isinstance(each.dtype, np.dtype)
            groups.setdefault(each.dtype if small else place, []).append(place)
        self._groups = list(groups.values())

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Those of the packed arrays."""
        return [
            jax.ShapeDtypeStruct((sum(self._shapes[at].size for at in group),), self._dtype(group))
            if group[1:]
            else jax.ShapeDtypeStruct(self._shapes[group[0]].shape, self._dtype(group))
            for group in self._groups
        ]

    def pack(self, tree: Any) -> list[Any]:
        """Traced arrays, packed."""
        leaves = jax.tree.leaves(tree)
        return [
            jax.lax.concatenate([jnp.ravel(leaves[at]) for at in group], 0)
            if group[1:]
            else leaves[group[0]]
            for group in self._groups
        ]

    def pack_on_host(self, leaves: list[Any]) -> list[Any]:
        """Concrete leaves, packed without a program."""
        return [
            np.concatenate([np.ravel(leaves[at]) for at in group], dtype=self._dtype(group))
            if group[1:]
            else leaves[group[0]]
            for group in self._groups
        ]

    def unpack(self, packed: list[jax.Array]) -> Any:
        leaves = {}
        for group, array in zip(self._groups, packed, strict=True):
            shapes = [self._shapes[at] for at in group]
            parts = jax.lax.split(array, [a.size for a in shapes]) if group[1:] else [array]
            for at, part, each in zip(group, parts, shapes, strict=True):
                leaves[at] = part.reshape(each.shape)
        return self._structure.unflatten([leaves[at] for at in range(len(leaves))])

    def _dtype(self, group: list[int]) -> np.dtype:
        return self._shapes[group[0]].dtype
