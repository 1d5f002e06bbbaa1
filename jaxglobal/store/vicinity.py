"""Whether a trial is the best in its neighbourhood, in constant time.

Shifted grids at many scales remember the best value seen in each of their cells, in one hashed
cache. A cell that is evicted only lets one more trial look like a local best.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxglobal.base import hashing
from jaxglobal.base.trees import arrays, indices, put, take
from jaxglobal.store.outcome import Grade, beats

_GRIDS = 4  # At each scale.
_RATIO = 4  # Each scale has this many times the cells of the one before.


@arrays
class Vicinity:
    cell: jax.Array  # [slots] The hash of the cell that each slot holds.
    best: Grade  # [slots]


def empty(capacity: int, dtype: DTypeLike) -> Vicinity:
    slots = min(1 << (2 * capacity).bit_length(), 2**17)
    best = Grade(index=jnp.full(slots, -1, jnp.int32), value=jnp.zeros(slots, dtype))
    return Vicinity(cell=jnp.zeros(slots, jnp.uint32), best=best)


def grow(old: Vicinity, fresh: Vicinity) -> Vicinity:
    """Sizes are powers of two, so tiling keeps every cell where its hash points."""
    return jax.tree.map(lambda a, b: jnp.tile(a, len(b) // len(a)), old, fresh)


def visit(
    vicinity: Vicinity,
    points: jax.Array,
    grades: Grade,
    spacing: jax.Array,
    crowd: float,
    valid: jax.Array,
) -> tuple[Vicinity, jax.Array]:
    """Note trials, whose neighbours are about `spacing` apart, and say which have no better one.

    A neighbourhood holds about `crowd` trials.
    """
    dimension, layers = points.shape[1], 2 * _GRIDS
    crowded = -dimension * jnp.log(spacing).astype(jnp.float32) - math.log(crowd)
    scale = jnp.maximum(jnp.round(crowded / math.log(_RATIO)), 0).astype(jnp.int32)
    # A trial is also noted at the next finer scale, which will judge its successors.
    scale = scale[:, None] + (indices(layers) // _GRIDS)[None]
    layer = scale * _GRIDS + (indices(layers) % _GRIDS)[None]
    # A shifted grid of k cells per unit cuts an axis into k + 1 pieces, on average.
    per_unit = jnp.expm1(scale.astype(jnp.float32) * (math.log(_RATIO) / dimension))
    lattice = (np.arange(layers)[:, None] * (2 * np.arange(dimension)[None] + 1) / _GRIDS) % 1
    shifts = hashing.uniform(0, (dimension,), jnp.float32)[None] + lattice.astype(np.float32)
    cells = points.astype(jnp.float32)[:, None] * per_unit[..., None] + shifts[None]
    names = hashing.mix(hashing.digest(cells.astype(jnp.int32)), layer)
    slots = (names & (len(vicinity.cell) - 1)).astype(jnp.int32)
    held = take(vicinity, slots)
    mine = Grade(
        index=jnp.broadcast_to(grades.index[:, None], slots.shape),
        value=jnp.broadcast_to(grades.value[:, None], slots.shape),
    )
    leads = (held.cell != names) | beats(mine, held.best)
    vicinity = put(vicinity, slots, Vicinity(cell=names, best=mine), leads & valid[:, None])
    return vicinity, valid & leads[:, :_GRIDS].all(1)
