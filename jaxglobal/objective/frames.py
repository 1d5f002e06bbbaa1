"""Series and data frames, as of pandas, in forms that JAX can trace."""

from typing import Any

import jax


def is_frame(leaf: Any) -> bool:
    return hasattr(leaf, "to_numpy") and not isinstance(leaf, type)


def as_array(leaf: Any) -> Any:
    return leaf.to_numpy() if is_frame(leaf) else leaf


def as_columns(leaf: Any) -> Any:
    if is_frame(leaf) and hasattr(leaf, "columns"):
        return _Columns((name, leaf[name].to_numpy()) for name in leaf.columns)
    return as_array(leaf)


class _Columns(dict[Any, Any]):
    """A data frame's columns, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


jax.tree_util.register_pytree_node(
    _Columns,
    lambda table: (tuple(table.values()), tuple(table)),
    lambda names, columns: _Columns(zip(names, columns, strict=True)),
)
