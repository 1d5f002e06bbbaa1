"""Random moves of whole variables, and a linear model that tells which keep the constraints.

A move acts on a row. It changes two variables at once, or reorders a stretch of them, so that an
ordering stays one and a sum stays the same.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import staging
from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, arrays, indices, take
from jaxglobal.space.space import Space

KINDS = STEP, TRANSFER, SWAP, REVERSAL, INSERTION = range(5)
_EXACT = 1e-3  # A linear constraint is predicted to within this share of its change.


def whole_columns(space: Space) -> np.ndarray:
    """Which columns of a row are whole, and searched."""
    return np.isin(np.arange(space.width), np.array(space.free)[space.levels > 0])


def priors(space: Space) -> jax.Array:
    """How often each kind is worth a try. With few values, the variables are no ordering."""
    whole = whole_columns(space)
    ordering = jnp.where(whole, space.counts(), 0).max() >= whole.sum() / 2
    return jnp.where((np.array(KINDS) < REVERSAL) | ordering, 1, 0).astype(space.dtype)


def move(space: Space, row: jax.Array, kind: jax.Array, key: jax.Array) -> jax.Array:
    """`row` after a random move of this `kind`, or as it is if that would leave the bounds."""
    whole, place = whole_columns(space), indices(space.width)
    (first, second), (side, size) = (
        hashing.uniform(key, (2, space.width), space.dtype),
        hashing.uniform(key + 1, (2,), space.dtype),
    )
    i = argmax(first * whole)
    here, low, high = take((row, space.lower, space.upper), i)
    sign = jnp.where((here == low) | ((here < high) & (side < 0.5)), 1, -1).astype(space.dtype)
    room = jnp.where(sign > 0, high - here, here - low)
    others_room = jnp.where(sign > 0, row - space.lower, space.upper - row)
    partners = whole & (place != i) & jnp.where(kind == TRANSFER, others_room > 0, row != here)
    j = argmax(second * partners)
    room = jnp.where(kind == TRANSFER, jnp.minimum(room, take(others_room, j)), room)
    step = sign * jnp.floor((room + 1) ** (size * size))  # Short ones most often.
    stepped = row + step * (place == i) - step * ((place == j) & (kind == TRANSFER))

    inside = (jnp.minimum(i, j) <= place) & (place <= jnp.maximum(i, j))
    source = jnp.where(place == i, j, jnp.where(place == j, i, place))
    source = jnp.where(inside & (kind == REVERSAL), i + j - place, source)
    source = jnp.where(inside & (kind == INSERTION) & (place != j), place + jnp.sign(j - i), source)
    new = jnp.where(kind <= TRANSFER, stepped, take(row, source))
    fits = (space.lower <= new) & (new <= space.upper) & (new == jnp.round(new))
    return jnp.where(
        (jnp.where(whole, fits, new == row)).all() & ((kind == STEP) | partners.any()), new, row
    )


@arrays
class LinearModel:
    """The constraints as linear functions of a row."""

    slopes: jax.Array  # [m, width] NaN where they are not known.
    linear: jax.Array  # [m] No trial has shown otherwise.

    def levels(self, start: jax.Array, change: jax.Array) -> jax.Array:
        """After a `change` of the row, given those at the `start`; NaN where they are not known."""
        return jnp.where(self.linear, start + self._terms(change).sum(1), jnp.nan)

    def violation(self, levels: jax.Array) -> jax.Array:
        """Of `levels`, [m, ...], as a number of unit steps."""
        shares = levels / self._steepest.reshape(-1, *[1] * (levels.ndim - 1))
        return jnp.where((shares > _EXACT) & (shares < jnp.inf), shares, 0).sum(0)

    def checked(self, start: jax.Array, change: jax.Array, found: jax.Array) -> "LinearModel":
        """Without the constraints whose levels were `found` to be other than predicted."""
        slack = _EXACT * abs(self._terms(change)).sum(1) + 8 * jnp.finfo(start.dtype).eps * abs(
            start
        )
        return replace(
            self, linear=self.linear & ~(abs(self.levels(start, change) - found) > slack)
        )

    def repair(
        self,
        space: Space,
        origin: jax.Array,
        start: jax.Array,
        row: jax.Array,
        most: jax.Array,
        key: jax.Array,
    ) -> jax.Array:
        """Change at `most` so many more variables, each the one that leaves the least violation.

        None changes twice, so the move from `origin` is not undone. In an assignment this is the
        ejection chain of Glover, "Ejection chains, reference structures and alternating path
        methods for traveling salesman problems".
        """
        slopes = jnp.where(self.linear[:, None], self.slopes, 0)
        scaled, whole = slopes / self._steepest[:, None], whole_columns(space)

        def mend(carry: tuple) -> tuple:
            row, levels, count = carry
            excess = (levels / self._steepest)[:, None]
            pulls = jnp.where(excess > _EXACT, scaled, 0)
            exact = -jnp.where(excess > _EXACT, pulls * excess, 0).sum(0) / (pulls * pulls).sum(0)
            steps = jnp.sign(exact) * jnp.ceil(abs(exact) - _EXACT)
            steps = jnp.clip(steps, space.lower - row, space.upper - row)
            able = whole & (row == origin) & (abs(steps) > 0)
            left = self.violation(levels[:, None] + slopes * steps[None])
            chance = hashing.uniform(hashing.mix(key, count), row.shape, row.dtype)
            chosen = argmax(jnp.where(able, -left - 0.5 * chance, -jnp.inf))
            row += jnp.where(able & (indices(len(row)) == chosen), steps, 0)
            return row, self.levels(start, row - origin), jnp.where(able.any(), count + 1, most)

        return staging.while_loop(
            lambda carry: (self.violation(carry[1]) > 0) & (carry[2] < most),
            mend,
            (row, self.levels(start, row - origin), jnp.int32(0)),
        )[0]

    @property
    def _steepest(self) -> jax.Array:
        steepest = jnp.where(jnp.isnan(self.slopes), 0, abs(self.slopes)).max(1)
        return jnp.where(steepest > 0, steepest, 1)

    def _terms(self, change: jax.Array) -> jax.Array:
        return jnp.where(change[None] != 0, self.slopes * change[None], 0)
