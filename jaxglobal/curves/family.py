"""Families of rotated or shifted evolvents over one grid of cells."""

import functools
import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import arrays
from jaxglobal.curves import evolvent


@arrays
class Frame:
    """How one curve lies in the cube: a signed permutation of the axes, then a shift."""

    axes: jax.Array  # [N] The curve's axis that each axis of the cube follows.
    inverse: jax.Array  # [N]
    mirrored: jax.Array  # [N]
    shift: jax.Array | None  # [] If set, the curve covers [-shift, 2 - shift]^N.


def from_curve(frame: Frame | None, point: jax.Array) -> jax.Array:
    """A point of the standard curve's cube, as the curve in `frame` places it."""
    if frame is None:
        return point
    point = jnp.where(frame.mirrored, 1 - point[frame.axes], point[frame.axes])
    return point if frame.shift is None else 2 * point - frame.shift


def to_curve(frame: Frame | None, point: jax.Array, density: int) -> jax.Array:
    """The inverse of `from_curve`. It starts from a cell's centre, so all curves agree on it."""
    if frame is None:
        return point
    point = evolvent.cell_centre(point, density)
    if frame.shift is not None:
        point = (point + frame.shift) / 2
    return jnp.where(frame.mirrored, 1 - point, point)[frame.inverse]


def distinct_curves(dimension: int, density: int, shifted: bool) -> int:
    """How many different curves there are. Up to N = 2, a mirror image is a curve reversed."""
    turns = {1: 1, 2: 4}.get(dimension) or 2**dimension * math.factorial(min(dimension, 20))
    return turns * density if shifted else turns


@functools.cache
def frames(count: int, dimension: int, density: int, shifted: bool, dtype: np.dtype) -> Frame:
    """The first `count` curves, stacked. The first one passes through the cube in one piece."""
    shifts = [0.0, 0.5, *(0.5 - 0.5**level for level in range(2, density))][:density]
    pairs = ((turn, s) for turn in _turns(dimension) for s in (shifts if shifted else [0.0]))
    turns, offsets = zip(*itertools.islice(pairs, count), strict=True)
    signed = np.array(turns, np.int32)
    axes = np.abs(signed) - 1
    return Frame(
        axes=axes,
        inverse=np.argsort(axes).astype(np.int32),  # type: ignore[arg-type]
        mirrored=signed < 0,  # type: ignore[arg-type]
        shift=np.array(offsets, dtype) if shifted else None,  # type: ignore[arg-type]
    )


def _turns(dimension: int) -> Iterator[tuple[int, ...]]:
    """Signed permutations: none, the quarter turns in each plane, then the others."""
    identity = tuple(range(1, dimension + 1))
    seen = {identity}
    yield identity
    for i, j in itertools.combinations(range(dimension), 2):
        for sign in (1, -1):
            turn = list(identity)
            turn[i], turn[j] = -sign * identity[j], sign * identity[i]
            seen.add(tuple(turn))
            yield tuple(turn)
    if dimension == 2:
        yield -1, -2
    # The legacy generator's stream is frozen, so the family is the same with every NumPy.
    random = np.random.RandomState(0)
    while dimension > 2:
        other = tuple(random.permutation(identity) * random.choice((-1, 1), dimension))
        if other not in seen:
            seen.add(other)
            yield other
