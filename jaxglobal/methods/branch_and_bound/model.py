"""The user's problem as P independent parts of at most L variables, to be bounded over boxes."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import jaxprs
from jaxglobal.engine.method import Setup
from jaxglobal.intervals import arithmetic, arrays, dependence
from jaxglobal.intervals.arithmetic import Interval
from jaxglobal.intervals.enclosure import Enclosure, constant
from jaxglobal.intervals.evaluation import enclose, variables
from jaxglobal.intervals.separation import separate

_CACHED = 64  # Programs whose analysis is kept.


@functools.lru_cache(_CACHED)
def check(program: Any) -> None:
    """Refuse a program with an operation that cannot be bounded."""
    *inputs, _ = jaxprs.arguments(program.jaxpr)
    try:
        dependence.varying(program.jaxpr, [False] * len(inputs) + [True])
    except dependence.NoRule as error:
        raise ValueError(
            f"BranchAndBound cannot bound {error}. Write that step with other operations, or use "
            "jg.Covering with a Lipschitz constant, or the default method, which proves nothing"
        ) from None


@dataclasses.dataclass(frozen=True)
class Partition:
    """Which columns of a row each part has. A problem that does not split is one part."""

    jaxpr: Any  # With several parts, it takes the number of one after the row.
    columns: np.ndarray  # [P, L] Padded with -1.
    largest: int  # The most entries that one operation has to bound.

    def places(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """For each column of a row, its part and its place in that; -1 and 0 if it is fixed."""
        part, place = np.full(width, -1), np.zeros(width, int)
        used = np.nonzero(self.columns >= 0)
        part[self.columns[used]], place[self.columns[used]] = used
        return part, place


@functools.lru_cache(_CACHED)
def _lay_out(program: Any, free: tuple[int, ...]) -> Partition:
    jaxpr = program.jaxpr
    parts = None if program.widths else separate(jaxpr, free)
    if parts is None:
        return Partition(jaxpr, np.array([free]), dependence.largest(jaxpr))
    counts = np.bincount(parts.labels[list(free)])
    columns = np.full((len(counts), counts.max()), -1)
    for part, count in enumerate(counts):
        columns[part, :count] = np.flatnonzero(parts.labels == part)
    return Partition(parts.jaxpr, columns, dependence.largest(jaxpr))


@dataclasses.dataclass(frozen=True)
class Axes:
    """The variables of some parts, [L, K]. One that pads a small part is fixed at 0."""

    domain: Interval
    integer: Any
    log: Any

    def middle(self, box: Interval) -> jax.Array:
        """Where to halve boxes; rounded down for an integer."""
        middle = box.lo / 2 + box.hi / 2
        if self.log is not False:
            middle = jnp.where(
                self.log, jnp.sqrt(jnp.abs(box.lo)) * jnp.sqrt(jnp.abs(box.hi)), middle
            )
        return self.inward(Interval(box.lo, jnp.clip(middle, box.lo, box.hi))).hi

    def inward(self, box: Interval) -> Interval:
        """With whole ends for integers."""
        if self.integer is False:
            return box
        return arithmetic.choose(self.integer, Interval(jnp.ceil(box.lo), jnp.floor(box.hi)), box)

    def extent(self, box: Interval) -> jax.Array:
        """Each side's length as a fraction of the domain's; 0 if it is too short to be halved."""
        info = jnp.finfo(box.lo.dtype)

        def length(x: Interval) -> jax.Array:
            if self.log is False:
                return x.hi - x.lo
            return jnp.where(self.log, (x.hi - x.lo) / jnp.maximum(x.hi, info.tiny), x.hi - x.lo)

        extent = length(box) / jnp.maximum(length(self.domain), info.tiny)
        # Near zero the numbers never run out, so there the halvings are counted.
        divisible = (box.hi - box.lo > 2 * info.eps * box.magnitude + 4 * info.tiny) & (
            extent > info.eps**2
        )
        return jnp.where(divisible | (self.integer & (box.lo < box.hi)), extent, 0)


@dataclasses.dataclass(frozen=True)
class IntervalModel:
    setup: Setup
    objective: Any  # The traced functions.

    @functools.cached_property
    def layout(self) -> Partition:
        return _lay_out(self.objective.program, self.setup.space.free)

    @property
    def parts(self) -> int:
        return self.layout.columns.shape[0]

    @property
    def dimension(self) -> int:
        return self.layout.columns.shape[1]

    @property
    def limits(self) -> int:
        """The number of inequalities, with two for an equality."""
        return self.setup.outputs - 1 - (self.setup.violation is not None)

    def of(self, table: Any, part: jax.Array) -> jax.Array:
        """The rows of a table, [P, ...], for each box, [..., K]; or [..., 1] if all are alike."""
        table = jnp.moveaxis(jnp.asarray(table), 0, -1)
        return table if self.parts == 1 else jnp.take(table, part, -1, mode="clip")

    def axes(self, part: jax.Array) -> Axes:
        space, columns = self.setup.space, self.layout.columns

        def marked(flags: np.ndarray) -> Any:
            return bool(flags[list(space.free)].any()) and self.of(
                flags[columns] & (columns >= 0), part
            )

        domain = self._bounds.map(
            lambda end: self.of(jnp.where(columns >= 0, end[columns], 0), part)
        )
        return Axes(domain, marked(space.columns("levels") > 0), marked(space.columns("log")))

    def to_row(self, x: jax.Array) -> jax.Array:
        """The row with these values, [P, L], of the parts' variables."""
        space = self.setup.space
        part, place = self.layout.places(space.width)
        return jnp.clip(x[part, place], space.lower, space.upper)

    def bound(self, boxes: Interval, part: jax.Array, slopes: bool) -> Enclosure:
        """Over boxes [L, K]: the inequalities, and last the function to minimise, [m + 1, ...]."""
        space = self.setup.space
        owner, place = self.layout.places(space.width)
        # The variables of other parts take this one's values, and their terms are dropped.
        x = boxes if np.array_equal(place, range(len(boxes.lo))) else boxes[place]
        if space.dimension < space.width:
            x = arithmetic.choose((owner < 0)[:, None], self._bounds[:, None], x)
        seeds = (place[:, None] == np.arange(self.dimension)) & (owner >= 0)[:, None]
        given = [variables(x, seeds if slopes else None, space.columns("levels") > 0)]
        if self.parts > 1:
            given.append(variables(arithmetic.point(part[None].astype(space.dtype)))[0])
        *limits, objective = enclose(self.layout.jaxpr, *self.objective.inputs, *given)
        if count := self.setup.feasibility.equalities:
            band = constant(self.setup.feasibility.half_widths, space.dtype)
            levels = arrays.join(0, *limits[-count:])
            limits[-count:] = levels - band, -levels - band
        return arrays.join(0, *limits, objective if self.setup.sign > 0 else -objective)

    @property
    def most_halvings(self) -> int:
        """On the way from the whole domain to a box that cannot be halved."""
        return self.dimension * math.ceil(-2 * math.log2(jnp.finfo(self.setup.dtype).eps) + 1)

    @property
    def _bounds(self) -> Interval:
        space = self.setup.space
        return arithmetic.between(jnp.asarray(space.lower), jnp.asarray(space.upper))
