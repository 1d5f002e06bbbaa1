"""Strongin's search for the starts of descents, with a table of intervals for each lane.

A lane splits the best interval of its own table, so no sort is needed. It keeps one half and
passes the other on, so that a promising stretch of the curve spreads over many lanes. The tables
start over when they are full.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, arrays, indices, options, static, take
from jaxglobal.curves import family
from jaxglobal.curves.evolvent import evolvent
from jaxglobal.engine.method import Setup
from jaxglobal.methods.global_search.characteristic import (
    Subinterval,
    characteristic,
    split_fraction,
)
from jaxglobal.methods.hybrid import warping
from jaxglobal.methods.hybrid.policy import RELIABILITY, RELIABILITY_GROWTH
from jaxglobal.store.outcome import Trial

_BITS = 30  # Of a position, which then fits one word.
_LONGEST = 64  # Intervals in a lane's table.


@arrays
class Intervals:
    first: jax.Array  # Its first cell.
    cells: jax.Array  # 0 in an empty row.
    length: jax.Array  # Δ
    left: jax.Array  # The values at its ends; NaN where there is none.
    right: jax.Array


@arrays
class CurvesState:
    table: Intervals  # [lanes, rows]
    row: jax.Array  # [lanes] The interval that each lane's next start would split,
    chosen: Intervals  # [lanes] a copy of it, so that XLA can update the table in place,
    offset: jax.Array  # [lanes] and how many cells from its beginning that start lies.
    asked: jax.Array  # [lanes] The lane's trial in this round is that start.
    slope: jax.Array  # [] μ
    lowest: jax.Array  # []
    warp: warping.Warp


@options
class Curves:
    lanes: int = static()
    count: int = static()  # They lie end to end.

    def init(self, setup: Setup) -> CurvesState:
        shape = self.lanes, min(max(setup.capacity // setup.batch_size, 2), _LONGEST)
        zero, first = jnp.zeros((), setup.dtype), jnp.zeros(self.lanes, jnp.int32)
        table = jax.tree.map(lambda a: jnp.zeros(shape, a.dtype), self._segments(setup))
        warp = warping.init(setup)
        return CurvesState(
            table=table,
            chosen=self._segments(setup),
            row=first,
            asked=first > 0,
            offset=first,
            slope=zero,
            lowest=zero + jnp.inf,
            warp=warp,
        )

    def advance(
        self,
        setup: Setup,
        state: CurvesState,
        tried: Trial,
        asking: jax.Array,
        rounds: jax.Array,
        key: jax.Array,
    ) -> tuple[CurvesState, jax.Array]:
        """Learn from the starts that were `tried`, and give new ones to the lanes `asking`."""
        started = state.asked
        feasible = started & (tried.grade.index == setup.outputs)
        seen, warp = warping.apply(state.warp, tried, feasible)
        values = jnp.where(feasible, seen.values[:, -1], jnp.nan)
        old = state.chosen
        cells = jnp.stack([state.offset, started * (old.cells - state.offset)])
        halves = Intervals(
            first=jnp.stack([old.first, old.first + state.offset]),
            cells=cells,
            length=self._length(setup, cells),
            left=jnp.stack([old.left, values]),
            right=jnp.stack([values, old.right]),
        )
        slopes = abs(halves.right - halves.left) / halves.length
        slope = jnp.maximum(state.slope, jnp.where(jnp.isfinite(slopes), slopes, 0).max())
        lowest = jnp.minimum(state.lowest, jnp.where(feasible, values, jnp.inf).min())

        rows = indices(state.table.cells.shape[1])[None]
        end = rounds % rows.size
        givers = (indices(self.lanes) + (key >> 8).astype(jnp.int32)) % self.lanes

        def renewed(table: jax.Array, halves: jax.Array, whole: jax.Array) -> jax.Array:
            split = started[:, None] & (rows == state.row[:, None])
            new = jnp.where(end == 0, whole, take(halves[1], givers))
            return jnp.where(rows == end, new[:, None], jnp.where(split, halves[0][:, None], table))

        table = jax.tree.map(renewed, state.table, halves, self._segments(setup))
        reliability = 1 + (RELIABILITY - 1) * (1 + warp.count) ** (
            RELIABILITY_GROWTH / setup.dimension
        )
        scores = characteristic(_seen(table, slope, lowest), reliability)
        row = argmax(jnp.where((rows <= end) & (table.cells > 1), scores, -jnp.inf), 1)
        chosen = jax.vmap(take)(table, row)
        share = split_fraction(_seen(chosen, slope, lowest), reliability, setup.dimension)
        offset = (share * chosen.cells.astype(setup.dtype)).astype(jnp.int32)
        state = CurvesState(
            table=table,
            chosen=chosen,
            row=row,
            asked=asking,
            offset=offset,
            slope=slope,
            lowest=lowest,
            warp=warp,
        )
        return state, self._points(setup, (chosen.first + offset).astype(jnp.uint32), key)

    def _points(self, setup: Setup, cells: jax.Array, key: jax.Array) -> jax.Array:
        """Anywhere in these cells."""
        n, density = setup.dimension, self._density(setup)
        centres = jax.vmap(lambda position: evolvent(position, n, density, setup.dtype))
        points = centres(2 * cells[:, None] + 1)
        points += (hashing.uniform(key, points.shape, setup.dtype) - 0.5) * 0.5**density
        if self.count == 1:
            return points
        frames = family.frames(self.count, n, density, False, setup.dtype)
        return jax.vmap(family.from_curve)(take(frames, cells >> (n * density)), points)

    def _density(self, setup: Setup) -> int:
        return min((_BITS - (self.count - 1).bit_length()) // setup.dimension, 20)

    def _length(self, setup: Setup, cells: jax.Array) -> jax.Array:
        root = jnp.exp(jnp.log(cells.astype(setup.dtype)) / setup.dimension)
        return root * 0.5 ** self._density(setup)

    def _segments(self, setup: Setup) -> Intervals:
        total = self.count << (setup.dimension * self._density(setup))
        edges = (np.arange(self.lanes + 1) * total // self.lanes).astype(np.int32)
        unknown = jnp.full(self.lanes, jnp.nan, setup.dtype)
        cells = jnp.asarray(np.diff(edges))
        return Intervals(
            first=jnp.asarray(edges[:-1]),
            cells=cells,
            length=self._length(setup, cells),
            left=unknown,
            right=unknown,
        )


def _seen(intervals: Intervals, slope: jax.Array, lowest: jax.Array) -> Subinterval:
    left, right = intervals.left, intervals.right
    slope = jnp.where(slope > 0, slope, 1)
    rise, height = (
        (right - left) / (slope * intervals.length),
        (jnp.fmin(left, right) - lowest) / slope,
    )
    valued, level = ~jnp.isnan(height), ~jnp.isnan(rise)
    height = jnp.where(valued, height, 0)
    return Subinterval(
        index=valued.astype(jnp.int32),
        same_index=level,
        length=intervals.length,
        slope=jnp.where(level, jnp.clip(rise, -1, 1), 0),
        low=height,
        high=height,
    )
