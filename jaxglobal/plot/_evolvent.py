"""The space-filling curve itself."""

from typing import Any

import jax
import numpy as np
from matplotlib.collections import LineCollection

from jaxglobal.base import checks
from jaxglobal.curves import evolvent as curve
from jaxglobal.curves import positions
from jaxglobal.plot._common import axes

_MAX_BITS = 16


def evolvent(density: int = 4, dimension: int = 2, *, ax: Any = None) -> Any:
    """The curve through 2^density cells along each axis, from dark to light.

    With `dimension=3`, `ax` must have the "3d" projection.
    """
    checks.one_of("dimension", dimension, 2, 3)
    bits = dimension * checks.whole("density", density)
    if bits > _MAX_BITS:
        raise ValueError(
            f"density must be at most {_MAX_BITS // dimension} in {dimension} dimensions, since "
            f"a finer curve only fills the picture, got {density}"
        )
    cells = np.stack([positions.from_int(2 * cell + 1, bits) for cell in range(2**bits)])
    centres = jax.jit(jax.vmap(lambda at: curve.evolvent(at, dimension, int(density), "float32")))
    points = np.asarray(centres(cells))
    segments = np.stack([points[:-1], points[1:]], axis=1)
    style: dict[str, Any] = {
        "array": np.arange(len(segments)),
        "linewidths": min(2, 40 / 2 ** (bits / 2)),
        "capstyle": "round",
    }
    if dimension == 2:
        ax = axes(ax, (4.8, 4.8))
        ax.add_collection(LineCollection(list(segments), **style))
    else:
        from mpl_toolkits.mplot3d.art3d import Line3DCollection

        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure(layout="constrained").add_subplot(projection="3d")
        if axes(ax).name != "3d":
            raise ValueError('dimension=3 needs axes made with projection="3d"')
        ax.add_collection3d(Line3DCollection(segments, **style))
        ax.set(zlim=(0, 1), zlabel="x[2]")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="x[0]", ylabel="x[1]", aspect="equal")
    return ax
