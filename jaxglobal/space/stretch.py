"""The scale on which a variable is searched if its range is infinite, or vast beside the guess.

With z the distance from the guess in spreads, the scale is asinh z up to about two spreads, and
beyond that the asinh of that again. So a few spreads take half of an axis, the other half reaches
to the end of the floating-point numbers, and a far value loses only two of its digits.
"""

from typing import Any

import numpy as np

from jaxglobal.base.trees import options

_CORE, _BEND = 1.5, 2.0  # Where the second asinh begins, and how sharply.
_REACH = 0.45  # An infinite end is this power of the largest number away, so its square is finite.
LENGTH = 8.0
"""About the length of a whole axis on this scale."""


@options
class Stretch:
    """Its methods take arrays of `xp`, NumPy or JAX, with the columns of a row last."""

    centre: Any  # [width] The guess.
    spread: Any  # [width]
    used: Any  # [width] The other columns keep their own scale.

    def scaled(self, row: Any, xp: Any) -> Any:
        used, centre, spread = _like(row, xp, self.used, self.centre, self.spread)
        once = xp.arcsinh(xp.where(used, row - centre, 0) / spread)
        core = xp.clip(once, -_CORE, _CORE)
        return xp.where(used, core + xp.arcsinh(_BEND * (once - core)) / _BEND, row)

    def unscaled(self, scaled: Any, xp: Any) -> Any:
        own = xp.where(self.used, scaled, 0)
        core = xp.clip(own, -_CORE, _CORE)
        once = core + xp.sinh(_BEND * (own - core)) / _BEND
        return xp.where(self.used, self.centre + self.spread * xp.sinh(once), scaled)

    def slope(self, row: Any, xp: Any) -> Any:
        """The derivative of a row by its scaled form."""
        used, centre, spread = _like(row, xp, self.used, self.centre, self.spread)
        z = xp.where(used, row - centre, 0) / spread
        beyond = _BEND * xp.maximum(xp.arcsinh(abs(z)) - _CORE, 0)
        one = xp.ones_like(z)
        return xp.where(used, spread * xp.hypot(one, z) * xp.hypot(one, beyond), 1)

    def ends(self, lower: Any, upper: Any, xp: Any) -> tuple[Any, Any]:
        """The bounds, with the farthest value that is tried in place of an infinite one."""
        largest = float(np.finfo(lower.dtype).max)
        reach = xp.minimum(self.spread, largest ** (1 - _REACH) / 4) * largest**_REACH
        return (
            xp.where(lower == -np.inf, self.centre - reach, lower),
            xp.where(upper == np.inf, self.centre + reach, upper),
        )


def _like(row: Any, xp: Any, *columns: Any) -> list[Any]:
    return [xp.broadcast_to(each, row.shape) for each in columns]
