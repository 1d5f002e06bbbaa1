"""One trial placed by expected improvement, over the whole cube or near one good trial."""

import math
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.base import hashing
from jaxglobal.base.trees import argmax, indices, take
from jaxglobal.methods.base import Setup
from jaxglobal.methods.frugal import geometry, surrogate
from jaxglobal.methods.frugal.archive import Archive

_E = lambda k, d: getattr(os, "FTUNE", lambda k, d: d)(k, d)
_MODELLED = 60  # The most trials in one model.
_CANDIDATES, _ROUNDS = 64, 6


def propose(
    setup: Setup,
    archive: Archive,
    shapes: jax.Array,
    centre: jax.Array,
    local: jax.Array,
    smooth: jax.Array,
    key: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The next point, and the models' new `shapes`, [m + 1, N + 2]."""
    space = setup.space
    slots, held = _choose_trials(setup, archive, centre, local)
    points, values, pending, usable, index = take(
        (archive.points, archive.values, archive.pending, archive.usable, archive.grades.index),
        slots,
    )
    extent = _extent(setup, points, held, centre, local)
    lengths = extent * math.sqrt(setup.dimension) * jnp.where(local, _E("LL", 3.0), _E("LG", 1.0))

    def offsets(points: jax.Array) -> jax.Array:
        scale = jnp.where(space.unordered, 0, _E("QS", 0.5) / (extent * math.sqrt(setup.dimension)))
        return (points - centre[None]) * scale[None]

    def pairs_of(candidates: jax.Array) -> surrogate.Pairs:
        away = offsets(candidates)
        products = jnp.matmul(away, offsets(points).T, precision=lax.Precision.HIGHEST)
        return surrogate.Pairs(
            squares=(geometry.gaps(space, candidates, points) / lengths[:, None, None]) ** 2,
            quadratic=(1 + products) ** 2,
            own=(1 + (away**2).sum(1)) ** 2,
        )

    known = (held & usable)[None] & jnp.isfinite(values.T)
    targets, limits = _targets(
        values.T,
        known,
        jnp.where(smooth, _E("WS", 100.0), jnp.where(local, _E("WL", 3.0), _E("WG", 1.0))),
    )
    pairs = pairs_of(points)
    models = jax.vmap(surrogate.fit, (0, None, 0, 0, None))(shapes, pairs, targets, known, held)
    predict = jax.vmap(surrogate.predict, (0, None))

    # A pending point is believed to give what the models expect, so none is placed next to it.
    means = predict(models, pairs)[0]
    hopeful = pending & (means[:-1] <= limits[:, None]).all(0)
    feasible = held & (index == setup.outputs)
    record = jnp.where(feasible | (held & hopeful), means[-1], jnp.inf).min()
    doubt = jnp.where(local, _E("DL", 0.3), _E("DG", 1.0))

    def merit(candidates: jax.Array) -> jax.Array:
        pairs = pairs_of(candidates)
        mean, deviation = predict(models, pairs)
        gain = _log_improvement(record - mean[-1], doubt * deviation[-1])
        margins = (limits[:, None] - mean[:-1]) / deviation[:-1]
        apart = pairs.squares.sum(0)
        # The chance of getting a value at all is a vote among the nearest trials.
        votes = jnp.where((held & ~pending)[None], 1 / (apart + 1e-6) ** 3, 0)
        survival = (votes * usable[None]).sum(1) / votes.sum(1)
        total = jnp.where(feasible.any(), gain, 0) + jax.nn.log_sigmoid(1.7 * margins).sum(0)
        total += _E("SV", 4) * jnp.log(survival + 1e-9)
        fresh = jnp.where(held[None], apart, 1).min(1) > 1e-9
        return jnp.where(fresh & ~jnp.isnan(total), total, -jnp.inf)

    reach = jnp.where(local & ~space.unordered, _E("TR", 2.0) * extent, 1)
    box = jnp.maximum(centre - reach, 0), jnp.minimum(centre + reach, 1)
    return _maximise(setup, merit, centre, extent, box, key, points, held.sum()), models.shape


def _choose_trials(
    setup: Setup, archive: Archive, centre: jax.Array, local: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The slots to model, and which of them count.

    A local model takes enough of the nearest trials to fix a quadratic. A global one takes those
    with no better trial nearby, which thins out clusters and keeps the best of each.
    """
    apart = geometry.distances(setup.space, archive.points, centre)
    spread = jnp.where(archive.told, archive.isolation / (apart + _E("NEAR", 0.2)), 1)
    priority = jnp.where(archive.held, jnp.where(local, -apart, spread), -jnp.inf)
    priority, slots = lax.top_k(priority.astype(jnp.float32), _MODELLED)
    enough = _E("EN", 4) + 3 * (setup.dimension + 1) * (setup.dimension + 2) // 4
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
    floor = jnp.maximum(_E("FL", 0.3) * typical.mean(), 4 * jnp.finfo(setup.dtype).eps)
    extent = jnp.where(local, jnp.maximum(typical, floor), 0.3)
    return jnp.where(space.unordered, 0.3, jnp.maximum(extent, 0.5 * space.grain()))


def _targets(values: jax.Array, known: jax.Array, linear: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`values`, [m + 1, n], warped and standardised, and where each constraint's 0 went.

    The warp is linear near the best value, or near a constraint's 0, and logarithmic far from it,
    so that a few terrible trials do not flatten the differences among the good ones.
    """
    count = jnp.maximum(known.sum(1, keepdims=True, dtype=values.dtype), 1)
    lowest = jnp.where(known, values, jnp.inf).min(1, keepdims=True)
    objective = (indices(len(values)) == len(values) - 1)[:, None]
    values = jnp.where(known, values / 2 - jnp.where(objective, lowest / 2, 0), 0)
    sizes = jnp.abs(values)
    differs = sizes > 0
    below = (differs[:, None] & (sizes[:, None] <= sizes[:, :, None])).sum(2, dtype=values.dtype)
    quantile = 0.5 * below.max(1, keepdims=True)
    scale = jnp.where(differs & (below >= quantile), sizes, jnp.inf).min(1, keepdims=True)
    warped = jnp.arcsinh(jnp.clip(values / scale / linear, -1e6, 1e6))
    middle = warped.sum(1, keepdims=True) / count
    warped = jnp.where(known, warped - middle, 0)
    spread = jnp.sqrt((warped**2).sum(1, keepdims=True) / count) + 1e-6
    return warped / spread, (-middle / spread)[:-1, 0]


def _log_improvement(gain: jax.Array, deviation: jax.Array) -> jax.Array:
    """The logarithm of the expected improvement, continued as a line where that underflows."""
    score = gain / deviation
    near = jnp.maximum(score, -4)
    density = jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi)
    expected = density + near * lax.erfc(-near / math.sqrt(2)) / 2
    return jnp.log(deviation * expected) + 4 * (score - near)


def _maximise(
    setup: Setup,
    merit: Callable[[jax.Array], jax.Array],
    centre: jax.Array,
    extent: jax.Array,
    box: tuple[jax.Array, jax.Array],
    key: jax.Array,
    points,
    count,
) -> jax.Array:
    """Search the box by rounds of random candidates, at many scales around the best so far."""
    space, turn, (low, high) = setup.space, indices(_CANDIDATES), box
    ladder = jnp.linspace(0, 1, _CANDIDATES, dtype=setup.dtype)[:, None]

    def search(number: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        best, score = carry
        keys = hashing.mix(key, 2 * number + indices(2))
        origins = jnp.broadcast_to(jnp.where(number < 2, centre, best), (len(turn), len(best)))
        stride = jnp.where(number < 2, 1.5, _E("SH", 0.6) ** (number - 2).astype(setup.dtype))
        near = geometry.scatter(space, origins, extent[None] * stride * 0.03**ladder, keys[0])
        # Steps between trials follow a valley that lies across the axes.
        ends = (hashing.uniform(keys[1] + 1, (2, len(turn)), setup.dtype) * count).astype(jnp.int32)
        along = origins + (take(points, ends[0]) - take(points, ends[1])) * stride * 0.1**ladder
        near = jnp.where((turn % 2 < _E("DE", 1))[:, None] & ~space.unordered[None], along, near)
        anywhere = low[None] + (high - low)[None] * hashing.uniform(keys[1], near.shape, near.dtype)
        candidates = jnp.where(number == 0, anywhere, jnp.clip(near, low[None], high[None]))
        candidates = geometry.snap(space, candidates)
        scores = merit(candidates)
        found, top = take((candidates, scores), argmax(scores))
        better = (top > score) | (number == 0)
        return jnp.where(better, found, best), jnp.where(better, top, score)

    start = centre, jnp.asarray(-jnp.inf, setup.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(_E("RN", _ROUNDS)), search, start)[0]
