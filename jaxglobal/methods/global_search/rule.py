"""The index method's estimates on one curve, and the scores that follow from them."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxglobal.base.trees import arrays, options, static, take
from jaxglobal.curves import positions
from jaxglobal.methods.global_search import characteristic as formulas
from jaxglobal.methods.global_search.characteristic import Subinterval
from jaxglobal.store.nodes import END, PENDING, START, Nodes
from jaxglobal.store.outcome import FAILED, Grade

_LOWEST = -1e19  # Intervals next to a pending trial rank below this, the longest first.


@arrays
class Estimates:
    """All that scores depend on beside the nodes. When it changes, every score does."""

    slopes: jax.Array  # [m + 2] μ of each index; 0 until a slope is seen.
    record: Grade  # []
    longest: jax.Array  # [] The largest Δ, for local tuning.


@options
class Rule:
    """The options of a search on one curve."""

    reliability: jax.Array  # [m + 2] r of each index.
    reserves: jax.Array | None  # [m + 2] ε of each index, under constraints.
    local_reliability: jax.Array | None
    localisation: jax.Array | None
    local_tuning: bool = static()
    dimension: int = static()
    density: int = static()
    # The widest step of an integer variable: a jump across less than that is no slope.
    grain: jax.Array | None
    characteristic: Any = None  # The user's, which scores one interval.

    @property
    def bits(self) -> int:
        return self.dimension * self.density

    def slope(
        self, nodes: Nodes, left: jax.Array, right: jax.Array, length: jax.Array
    ) -> jax.Array:
        """(z_right - z_left) / Δ, or 0 between nodes that measure different things."""
        a, b = take(nodes.grade, left), take(nodes.grade, right)
        alike = (a.index == b.index) & (a.index > FAILED)
        if nodes.label is not None:
            alike &= take(nodes.label, left) == take(nodes.label, right)
        if self.grain is not None:
            length = jnp.maximum(length, self.grain)
        largest = jnp.finfo(length.dtype).max
        return jnp.where(alike, jnp.clip((b.value - a.value) / length, -largest, largest), 0)

    def slope_after(self, nodes: Nodes, left: jax.Array) -> jax.Array:
        """The slope of the intervals that start at the nodes `left`."""
        return self.slope(nodes, left, *take((nodes.after, nodes.length), left))

    def interval(self, nodes: Nodes, estimates: Estimates, left: jax.Array) -> Subinterval:
        """The intervals that start at the nodes `left`."""
        right, length, a = take((nodes.after, nodes.length, nodes.grade), left)
        b, slope = take(nodes.grade, right), self.slope(nodes, left, right, length)
        index = jnp.maximum(jnp.maximum(a.index, b.index), FAILED)
        steepest = take(estimates.slopes, index)
        if self.local_tuning:
            nearby = jnp.abs(slope)
            for end, start in (a, take(nodes.before, left)), (b, right):
                beside = jnp.where(end.index == index, jnp.abs(self.slope_after(nodes, start)), 0)
                nearby = jnp.maximum(nearby, beside)
            overall = steepest * length / estimates.longest
            steepest = jnp.maximum(jnp.abs(slope), nearby / 2 + overall / 2)
        steepest = jnp.where(steepest > 0, steepest, 1)  # A placeholder, never a floor.
        record = estimates.record
        goal = record.value
        if self.reserves is not None:
            goal = jnp.where(index < record.index, -take(self.reserves, index), goal)
        one = jnp.where(a.index == index, a.value, b.value)
        other = jnp.where(b.index == index, b.value, a.value)

        def height(value: jax.Array) -> jax.Array:
            return jnp.where(index > FAILED, (value - goal) / steepest, 0)

        return Subinterval(
            index=index,
            same_index=a.index == b.index,
            length=length,
            slope=jnp.clip(slope / steepest, -1, 1),
            low=height(jnp.minimum(one, other)),
            high=height(jnp.maximum(one, other)),
        )

    def weigh(self, interval: Subinterval) -> tuple[jax.Array, jax.Array]:
        """The characteristic of an interval, and the reliability that places its trial."""
        reliability = take(self.reliability, interval.index)
        if self.characteristic is not None:
            return jax.vmap(self.characteristic)(interval, reliability), reliability
        if self.local_reliability is None:
            return formulas.characteristic(interval, reliability), reliability
        return formulas.dual_estimate(interval, reliability, self.local_reliability)

    def scores(self, nodes: Nodes, estimates: Estimates, left: jax.Array) -> tuple[jax.Array, ...]:
        """An interval's place in the global ranking, and in the localised one if there is one."""
        interval = self.interval(nodes, estimates, left)
        scores = [self.weigh(interval)[0]]
        if self.localisation is not None:
            scores.append(formulas.localised(interval, scores[0], self.localisation))
        right = take(nodes.after, left)
        waiting = (take(nodes.grade.index, left) == PENDING) | (
            take(nodes.grade.index, right) == PENDING
        )
        room = positions.has_room(interval.length, self.bits, self.dimension)
        alive = room & (left >= START) & (left != END) & (left < nodes.count)
        return tuple(
            jnp.where(
                alive,
                jnp.where(waiting, 2 * _LOWEST / interval.length, jnp.fmax(score, _LOWEST)),
                -jnp.inf,
            )
            for score in scores
        )
