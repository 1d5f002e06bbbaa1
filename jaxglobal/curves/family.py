"""Families of rotated or shifted evolvents over one grid of cells.

Strongin's shifted curves cover a cube of twice the side, of which only 2^-N is the box. Here the
shift is cyclic instead: what leaves through one face comes back through the opposite one. Every
cell is then in the box, at the price of a *seam*, where the curve jumps between those faces.
"""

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
    shift: jax.Array | None  # [] A whole number of cells along the diagonal, in [0, 1).


def from_curve(frame: Frame | None, point: jax.Array) -> jax.Array:
    """A point of the standard curve's cube, as the curve in `frame` places it."""
    if frame is None:
        return point
    point = jnp.where(frame.mirrored, 1 - point[frame.axes], point[frame.axes])
    return point if frame.shift is None else _slide(point, frame.shift)


def to_curve(frame: Frame | None, point: jax.Array, density: int) -> jax.Array:
    """The inverse of `from_curve`. It starts from a cell's centre, so all curves agree on it."""
    if frame is None:
        return point
    point = evolvent.cell_centre(point, density)
    if frame.shift is not None:
        point = _slide(point, 1 - frame.shift)
    return jnp.where(frame.mirrored, 1 - point, point)[frame.inverse]


def wrapped(frame: Frame, points: jax.Array) -> jax.Array:
    """Which coordinates of points in the box lie beyond the seam of a shifted curve."""
    assert frame.shift is not None
    return points < frame.shift


def distinct_curves(dimension: int, density: int, shifted: bool) -> int:
    """How many different curves there are. Up to N = 2, a mirror image is a curve reversed."""
    if shifted:
        return 2**density
    return {1: 1, 2: 4}.get(dimension) or 2**dimension * math.factorial(min(dimension, 20))


@functools.cache
def frames(count: int, dimension: int, density: int, shifted: bool, dtype: np.dtype) -> Frame:
    """The first `count` curves, stacked. The first one is the standard curve."""
    turns = itertools.repeat(next(_turns(dimension))) if shifted else _turns(dimension)
    signed = np.array(list(itertools.islice(turns, count)), np.int32)
    # Multiples of the golden ratio stay apart at every scale. An odd step never repeats a shift.
    cells = 2**density
    step = int(cells * (3 - math.sqrt(5)) / 2) | 1
    offsets = [number * step % cells / cells for number in range(count)]
    axes = np.abs(signed) - 1
    return Frame(
        axes=axes,  # type: ignore[arg-type]
        inverse=np.argsort(axes).astype(np.int32),  # type: ignore[arg-type]
        mirrored=signed < 0,  # type: ignore[arg-type]
        shift=np.array(offsets, dtype) if shifted else None,  # type: ignore[arg-type]
    )


def _slide(point: jax.Array, shift: jax.Array) -> jax.Array:
    """(point + shift) mod 1, with no intermediate above 1, so exact for the centre of a cell."""
    return jnp.where(point < 1 - shift, point + shift, point - (1 - shift))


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
