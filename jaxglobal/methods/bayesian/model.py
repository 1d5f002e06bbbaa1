"""The models that place one trial: of each constraint and objective, local or global."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.base.trees import arrays, indices, take
from jaxglobal.engine.method import Setup
from jaxglobal.methods.bayesian import candidates, geometry, surrogate
from jaxglobal.methods.bayesian.archive import Archive
from jaxglobal.methods.bayesian.conditions import Conditions, settled

_MODELLED = 60  # The most trials in one model.

# The kinds of model. SMOOTH is LOCAL with values left almost as they are, which keeps a quadratic
# a quadratic; the others compress outliers.
GLOBAL, LOCAL, SMOOTH = range(3)
_LINEAR_RANGE = 0.5, 2.0, 100.0  # In medians of the values.

Gain = Callable[[jax.Array, jax.Array], jax.Array]
"""From the objectives' means and deviations at k points, [objectives, k], to logarithms, [k]."""


@arrays
class OutputWarp:
    """From values to the targets of a model, which have a mean of 0 and a variance of 1.

    It is linear near an objective's best value, or near a constraint's 0, and logarithmic far from
    it, so that a few terrible trials do not flatten the differences among the good ones.
    """

    origin: jax.Array  # [outputs, 1] Halved, as values are, so that no difference overflows.
    scale: jax.Array
    middle: jax.Array
    spread: jax.Array

    def __call__(self, values: jax.Array) -> jax.Array:
        """`values` is [outputs, n]."""
        warped = jnp.arcsinh(jnp.clip((values / 2 - self.origin) / self.scale, -1e6, 1e6))
        return (warped - self.middle) / self.spread

    def undo(self, targets: jax.Array) -> jax.Array:
        """The values of the last so many outputs, [count, n]."""
        last = jax.tree.map(lambda column: column[-len(targets) :], self)
        scale = jnp.where(jnp.isfinite(last.scale), last.scale, 0)  # All values were equal.
        return 2 * (last.origin + scale * jnp.sinh(targets * last.spread + last.middle))


class GaussianProcess:
    """Fitted on construction, from `hyperparameters`, [outputs, N + 2].

    The last so many outputs are `objectives`, and those before them constraints.
    """

    def __init__(
        self,
        setup: Setup,
        archive: Archive,
        hyperparameters: jax.Array,
        centre: jax.Array,
        kind: jax.Array,
        objectives: int = 1,
    ) -> None:
        self._space, self._centre, self._split = setup.space, centre, setup.outputs - objectives
        self.local = kind != GLOBAL
        self.slots, self.held = _choose_trials(setup, archive, centre, self.local)
        self._points, values, self._pending, self._usable = take(
            (archive.points, archive.values, archive.pending, archive.usable), self.slots
        )
        self._extent = _extent(setup, self._points, self.held, centre, self.local)
        known = (self.held & self._usable)[None] & jnp.isfinite(values.T)
        linear = take(jnp.array(_LINEAR_RANGE, setup.dtype), kind)
        self.warp = _warp(values.T, known, linear, self._split)
        self._limits = self.warp(jnp.zeros((setup.outputs, 1), setup.dtype))[: self._split]
        pairs, targets = self._pairs(self._points), jnp.where(known, self.warp(values.T), 0)
        self._fits = jax.vmap(surrogate.fit, (0, None, 0, 0, None))(
            hyperparameters, pairs, targets, known, self.held
        )
        means = self._predict(pairs)[0]
        self.means = means[self._split :]  # [objectives, n] At the modelled trials.
        # A pending point is believed to give what the models expect, so none is placed next to it.
        self.promising = self.held & self._pending & (means[: self._split] <= self._limits).all(0)

    @property
    def hyperparameters(self) -> jax.Array:
        return self._fits.hyperparameters

    def best(
        self,
        gain: Gain,
        conditions: Conditions | None,
        key: jax.Array,
    ) -> jax.Array:
        """The point of the greatest gain, weighed by its chance to be feasible and not to fail."""
        space, split, held = self._space, self._split, self.held

        def merit(others: jax.Array) -> jax.Array:
            pairs = self._pairs(settled(space, conditions, others))
            mean, deviation = self._predict(pairs)
            margins = (self._limits - mean[:split]) / deviation[:split]
            apart = pairs.squares.sum(0)
            # The chance of getting a value at all is a vote among the nearest trials.
            votes = jnp.where((held & ~self._pending)[None], 1 / (apart + 1e-6) ** 3, 0)
            survival = (votes * self._usable[None]).sum(1) / votes.sum(1)
            # A local step trusts its model more: exploring is the global one's job.
            total = gain(mean[split:], jnp.where(self.local, 0.3, 1.0) * deviation[split:])
            total += jax.nn.log_sigmoid(1.7 * margins).sum(0)
            total += 4 * jnp.log(survival + 1e-9)
            # The noisier the values, the less is learnt right next to a trial.
            noise = jnp.exp(self.hyperparameters[-1, -1])
            fresh = jnp.where(held[None], apart, 1).min(1) > 1e-9 + 1e-3 * noise
            return jnp.where(fresh & ~jnp.isnan(total), total, -jnp.inf)

        centre, reach = (
            self._centre,
            jnp.where(self.local & ~space.unordered, 2.5 * self._extent, 1),
        )
        box = jnp.maximum(centre - reach, 0), jnp.minimum(centre + reach, 1)
        point = candidates.best(space, merit, centre, self._extent, box, self._points, held, key)
        return settled(space, conditions, point[None])[0]

    def _predict(self, pairs: surrogate.Pairs) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(surrogate.predict, (0, None))(self._fits, pairs)

    def _pairs(self, others: jax.Array) -> surrogate.Pairs:
        space, size = self._space, self._extent * math.sqrt(self._space.dimension)
        lengths = size * jnp.where(self.local, 2.5, 1.0)
        scale = jnp.where(space.unordered, 0, 0.5 / size)
        away, own = ((each - self._centre[None]) * scale[None] for each in (others, self._points))
        return surrogate.Pairs(
            squares=(geometry.gaps(space, others, self._points) / lengths[:, None, None]) ** 2,
            quadratic=(1 + surrogate.product(away, own.T)) ** 2,
            own=(1 + (away**2).sum(1)) ** 2,
        )


def _choose_trials(
    setup: Setup, archive: Archive, centre: jax.Array, local: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The slots to model, and which of them count.

    A local model takes enough of the nearest trials to fix a quadratic. A global one takes those
    with no better trial nearby, which thins out clusters and keeps the best of each.
    """
    apart = geometry.distances(setup.space, archive.points, centre)
    spread = jnp.where(archive.told, archive.isolation / (apart + 0.2), 1)
    priority = jnp.where(archive.held, jnp.where(local, -apart, spread), -jnp.inf)
    priority, slots = lax.top_k(priority.astype(jnp.float32), _MODELLED)
    enough = 4 + 3 * (setup.dimension + 1) * (setup.dimension + 2) // 4
    # Pending points come on top of that number.
    told = jnp.cumsum(take(archive.told, slots), dtype=jnp.int32)
    return slots, (priority > -jnp.inf) & (~local | (told <= enough))


def _extent(
    setup: Setup, points: jax.Array, held: jax.Array, centre: jax.Array, local: jax.Array
) -> jax.Array:
    """For each axis, the scale of the region that is modelled."""
    space = setup.space
    apart = geometry.gaps(space, centre[None], points)[:, 0]
    typical = (apart * held[None]).sum(1) / held.sum(dtype=setup.dtype)
    # No axis may collapse, or the search could never move along it again.
    floor = jnp.maximum(0.3 * typical.mean(), 4 * jnp.finfo(setup.dtype).eps)
    extent = jnp.where(local, jnp.maximum(typical, floor), 0.3)
    return jnp.where(space.unordered, 0.3, jnp.maximum(extent, 0.5 * space.grain()))


def _warp(values: jax.Array, known: jax.Array, linear: jax.Array, constraints: int) -> OutputWarp:
    """The warp for `values`, [outputs, n], that is linear up to so many medians."""
    count = jnp.maximum(known.sum(1, keepdims=True, dtype=values.dtype), 1)
    lowest = jnp.where(known, values, jnp.inf).min(1, keepdims=True)
    origin = jnp.where(
        (indices(len(values)) >= constraints)[:, None] & (lowest < jnp.inf), lowest / 2, 0
    )
    sizes = jnp.where(known, jnp.abs(values / 2 - origin), 0)
    differs = sizes > 0
    below = (differs[:, None] & (sizes[:, None] <= sizes[:, :, None])).sum(2, dtype=values.dtype)
    quantile = 0.5 * below.max(1, keepdims=True)
    median = jnp.where(differs & (below >= quantile), sizes, jnp.inf).min(1, keepdims=True)
    raw = OutputWarp(origin=origin, scale=median * linear, middle=0 * count, spread=0 * count + 1)
    warped = jnp.where(known, raw(values), 0)
    middle = warped.sum(1, keepdims=True) / count
    variance = (jnp.where(known, warped - middle, 0) ** 2).sum(1, keepdims=True) / count
    return replace(raw, middle=middle, spread=jnp.sqrt(variance) + 1e-6)
