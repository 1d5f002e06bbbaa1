"""A search space, and the three forms of a point in it.

A *point* lies in the unit cube of the free variables: methods see nothing else. A *row* lists all
variables in the user's units, a choice as its place among the options: logs keep rows. *x* is a
row in the user's own structure.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import is_traced, options, static
from jaxglobal.space.variables import Choice

_SOME_CHOICE = Choice([0])


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One leaf of `x`."""

    name: str
    shape: tuple[int, ...] = ()
    log: bool = False
    levels: int = 0  # The number of values of a discrete variable; 0 for a real one.
    choice: Choice | None = None

    @functools.cached_property
    def size(self) -> int:
        return math.prod(self.shape)


@options
class Space:
    """Bounds on every variable, with the structure that the user gave them."""

    lower: Any  # [width]
    upper: Any  # [width]
    leaves: tuple[Leaf, ...] = static()
    structure: Any = static()
    free: tuple[int, ...] = static()  # The columns of a row that are searched.

    @property
    def width(self) -> int:
        """The length of a row."""
        return sum(leaf.size for leaf in self.leaves)

    @property
    def dimension(self) -> int:
        """The length of a point."""
        return len(self.free)

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def names(self) -> list[str]:
        """A name for each column of a row."""
        return [
            leaf.name + "".join(f"[{i}]" for i in place)
            for leaf in self.leaves
            for place in np.ndindex(leaf.shape)
        ]

    @property
    def levels(self) -> np.ndarray:
        """For each coordinate of a point, its number of values, or 0 if it is real."""
        return self.columns("levels")[list(self.free)]

    @property
    def unordered(self) -> np.ndarray:
        """Which coordinates of a point are choices."""
        return np.not_equal(self.columns("choice"), None)[list(self.free)]  # type: ignore[call-overload]

    @property
    def size(self) -> float:
        """The number of points: infinite if any free variable is real."""
        return math.prod(int(levels) or math.inf for levels in self.levels)

    @property
    def numeric(self) -> bool:
        """Whether `x` consists of arrays alone."""
        return all(leaf.choice is None or leaf.choice.numeric for leaf in self.leaves)

    def anonymous(self) -> "Space":
        """Only what a search needs: no names, structure or options, so that programs are shared."""
        kinds = itertools.groupby(self.leaves, lambda a: (a.log, a.levels, bool(a.choice)))
        leaves = tuple(
            Leaf("", (sum(a.size for a in run),), log, levels, _SOME_CHOICE if choice else None)
            for (log, levels, choice), run in kinds
        )
        return dataclasses.replace(self, leaves=leaves, structure=None)

    def uncounted(self) -> "Space":
        """With `levels` a mere mask, for compiled code, which reads `counts` instead."""
        leaves = (dataclasses.replace(leaf, levels=min(leaf.levels, 1)) for leaf in self.leaves)
        return dataclasses.replace(self, leaves=tuple(leaves)).anonymous()

    def columns(self, attribute: str) -> np.ndarray:
        """An attribute of `Leaf` for each column of a row."""
        values = np.array([getattr(leaf, attribute) for leaf in self.leaves])
        return np.repeat(values, [leaf.size for leaf in self.leaves])

    def find(self, variable: Any, argument: str) -> list[int]:
        """The columns of a variable given by number or name, or of all under a key."""
        names = self.names
        if isinstance(variable, str):
            under = f"{variable}[", f"{variable}."
            found = [i for i, name in enumerate(names) if name == variable]
            found = found or [i for i, name in enumerate(names) if name.startswith(under)]
        else:
            whole = isinstance(variable, int | np.integer) and not isinstance(variable, bool)
            found = [int(variable)] if whole and 0 <= variable < len(names) else []
        if not found:
            raise ValueError(
                f"{argument}: there is no variable {variable!r}; give a number from 0 to "
                f"{len(names) - 1}, or a name such as {', '.join(map(repr, names[:8]))}"
            )
        return found

    def counts(self) -> jax.Array:
        """For each column of a row that is discrete or fixed, its number of values."""
        return jnp.asarray(self.upper - self.lower + 1)

    def grain(self) -> jax.Array:
        """For each coordinate of a point, the mean width of one value, or 0 if it is real."""
        return jnp.where(self.levels > 0, 1 / self._free(self.counts()), 0)

    def is_valid(self) -> jax.Array:
        """What is checked at the door for concrete bounds, for traced ones."""
        low, high = self._edges()
        return jnp.all(jnp.isfinite(high - low) & (low <= high))

    def contains(self, row: Any) -> Any:
        """Whether a row, of NumPy or of JAX, lies in the space."""
        whole = (self.columns("levels") == 0) | (row == row.round())
        return ((self.lower <= row) & (row <= self.upper) & whole).all()

    def to_row(self, point: Any, xp: Any = jnp) -> Any:
        """The row at a point. The cube's faces map exactly to the bounds."""
        if self.dimension < self.width:
            # A fixed variable reads any coordinate, since its bounds are equal.
            sources = np.searchsorted(self.free, np.arange(self.width)).astype(np.int32)
            point = xp.append(point, xp.zeros(1, self.dtype))[sources]
        low, high = self._edges(xp)
        row = low + point * (high - low)
        if (log := self.columns("log")).any():
            row = xp.where(log, xp.exp(xp.where(log, row, 0)), row)
        if (discrete := self.columns("levels") > 0).any():
            row = xp.where(discrete, xp.floor(row + 0.5), row)
        row = xp.clip(row, self.lower, self.upper)
        return xp.where(point <= 0, self.lower, xp.where(point >= 1, self.upper, row))

    def to_point(self, row: jax.Array) -> jax.Array:
        """The point at a row."""
        low, high = self._edges()
        point = jnp.clip((self._scaled(row) - low) / jnp.where(high > low, high - low, 1), 0, 1)
        return self._free(point)

    def pull_back(self, row: jax.Array, jacobian: jax.Array) -> jax.Array:
        """Turn derivatives by the row, [outputs, width], into derivatives by the point."""
        low, high = self._edges()
        stretch = (high - low) * jnp.where(self.columns("log"), row, 1)
        real = self.columns("levels") == 0
        return self._free(jnp.where(real[None], jacobian * stretch[None], 0))

    def free_edges(self) -> tuple[jax.Array, jax.Array]:
        """The cube's two corners on the scale of the search: logarithms where `log` is set."""
        low, high = self._edges()
        return self._free(low), self._free(high)

    def to_x(self, rows: Any) -> Any:
        """Rows, [..., width], in the user's structure. NumPy rows give NumPy values."""
        first = self.leaves[0]
        if rows.ndim == len(first.shape) == 1 and not first.levels and not self.leaves[1:]:
            return self.structure.unflatten([rows])  # The usual case, in every trial.
        values, start = [], 0
        for leaf in self.leaves:
            value = rows[..., start : start + leaf.size].reshape(rows.shape[:-1] + leaf.shape)
            values.append(_decoded(leaf, value))
            start += leaf.size
        return self.structure.unflatten(values)

    def from_x(self, x: Any, name: str, batch: tuple[int, ...] = ()) -> Any:
        """The rows, [*batch, width], of an `x` that the user passed as the argument `name`."""
        try:
            values = self.structure.flatten_up_to(x)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must have the structure of bounds: {error}") from None
        xp = jnp if is_traced(values) else np
        parts = []
        for leaf, value in zip(self.leaves, values, strict=True):
            if leaf.choice:
                value = _place(leaf.choice, value, f"{name}: {leaf.name}", bool(batch))
            value = xp.asarray(value, self.dtype)
            if value.shape != batch + leaf.shape:
                raise ValueError(
                    f"{name}: {leaf.name} must have shape {batch + leaf.shape}, got {value.shape}"
                )
            parts.append(value.reshape(*batch, leaf.size))
        return xp.concatenate(parts, -1)

    def _free(self, columns: jax.Array) -> jax.Array:
        if self.dimension == self.width:
            return columns
        return columns[..., np.array(self.free, np.int32)]

    def _scaled(self, row: Any, xp: Any = jnp) -> Any:
        log = self.columns("log")
        return xp.where(log, xp.log(xp.where(log, row, 1)), row) if log.any() else row

    def _edges(self, xp: Any = jnp) -> tuple[Any, Any]:
        """The bounds on the scale of the search. Each integer owns half a unit on either side."""
        margin = xp.asarray(0.5 * (self.columns("levels") > 0), self.dtype)
        return self._scaled(self.lower - margin, xp), self._scaled(self.upper + margin, xp)


def reflect(point: jax.Array) -> jax.Array:
    """Fold a point into the unit cube, as if its faces were mirrors."""
    return jnp.abs(point - 2 * jnp.round(point / 2))


def _decoded(leaf: Leaf, value: Any) -> Any:
    on_host = isinstance(value, np.ndarray | np.generic)
    if not leaf.levels:
        return value[()] if on_host else value
    number = np.nan_to_num(value).astype(int) if on_host else value.astype(int)
    if leaf.choice is None:
        return int(number) if on_host and not number.ndim else number
    if not on_host:
        return _as_array(leaf)[number]
    if not number.ndim:
        return leaf.choice.options[number]
    kind = np.asarray(leaf.choice.options).dtype if leaf.choice.numeric else object
    return np.fromiter(leaf.choice.options, kind)[number]


def _as_array(leaf: Leaf) -> jax.Array:
    assert leaf.choice is not None
    try:
        return jnp.asarray(leaf.choice.options)
    except OverflowError:
        raise ValueError(
            f"bounds of {leaf.name}: an option is too large for JAX's integers; write it as a "
            "float, or use jit=False or JAX's x64 flag"
        ) from None


def _place(choice: Choice, value: Any, name: str, many: bool) -> Any:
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
        return [_place(choice, each, name, False) for each in value]
    for same in (
        lambda option: option is value,
        lambda option: type(option) is type(value) and np.array_equal(option, value),
        lambda option: choice.numeric and np.ndim(value) == 0 and option == value,
        lambda option: np.array_equal(np.asarray(option, object), np.asarray(value, object)),
    ):
        for place, option in enumerate(choice.options):
            if same(option):
                return place
    raise ValueError(f"{name} must be one of {choice.options!r}, got {value!r}")
