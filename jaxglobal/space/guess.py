"""`x0` and `spread`, which stand in for bounds that are missing or far too wide."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import is_traced, options
from jaxglobal.space.space import Space
from jaxglobal.space.stretch import LENGTH, Stretch
from jaxglobal.space.variables import FEWEST_STEPS, NeedsMoreBits

VAST = 1e4
"""In a range of so many times the guess's size, float32 has three digits left near the guess."""
# An array whose entries are all below _TINY is in small units. Its spread is so many times them.
_TINY, _TINY_SPREAD = 1e-4, 100


@options
class Guessed:
    """Bounds with a guess. `parse_bounds` takes this as it takes bounds."""

    bounds: Any
    x0: Any
    spread: Any = None


def refuse_infinite(space: Space, reason: str, columns: Any = True) -> None:
    if is_traced((space.lower, space.upper)):
        return
    if (infinite := (np.isinf(space.lower) | np.isinf(space.upper)) & columns).any():
        name = space.names[np.argmax(infinite)]
        raise ValueError(f"bounds of {name}: {reason}, or else each bound must be a finite number")


def around(space: Space, x0: Any, spread: Any) -> Space:
    """`space`, with its infinite and vast ranges stretched around the guess."""
    inner = np.isin(np.arange(space.width), [column for column, *_ in space.conditions])
    refuse_infinite(space, "a variable without bounds must stand outside any Choice", inner)
    centre = space.from_x(x0, "x0")
    given = None if spread is None else _read_spread(space, spread)
    xp = jnp if is_traced((space, centre, given)) else np
    if not is_traced(centre) and not np.isfinite(centre).all():
        raise _refusal(space, f"x0 must be finite and lie within bounds, got {x0!r}")
    real = (space.columns("levels") == 0) & ~space.columns("log") & ~inner
    half = space.upper / 2 - space.lower / 2
    if given is None and not is_traced(half) and not (half >= VAST / 2).any():
        return space  # Whatever the guess is.
    size = xp.maximum(abs(centre), 1)
    used = real & (half / (VAST / 2) >= size if given is None else half / (LENGTH / 2) > given)
    stretch = Stretch(centre, _default(space, centre, size, xp) if given is None else given, used)
    if xp is jnp:
        return replace(space, stretch=jax.lax.stop_gradient(stretch))
    if np.any(used & (stretch.spread < FEWEST_STEPS * np.spacing(abs(centre)))):
        raise _refusal(space, f"{space.dtype} cannot resolve so small a spread around x0")
    return replace(space, stretch=stretch) if used.any() or np.isinf(half).any() else space


def _refusal(space: Space, message: str) -> ValueError:
    """In float32 the fault may be one of rounding, so 64 bits are tried next."""
    return (NeedsMoreBits if space.dtype == np.float32 else ValueError)(message)


def _default(space: Space, centre: Any, size: Any, xp: Any) -> Any:
    cuts = np.cumsum([leaf.size for leaf in space.leaves])[:-1]
    parts = xp.split(abs(centre), cuts)
    largest = xp.concatenate([xp.full_like(part, part.max(initial=0)) for part in parts])
    return xp.where((largest > 0) & (largest < _TINY), _TINY_SPREAD * largest, size)


def _read_spread(space: Space, spread: Any) -> Any:
    """A number for each column. One number may stand for a leaf, or for all of them."""
    xp = jnp if is_traced(spread) else np
    try:
        one = jax.tree_util.all_leaves([spread]) and not np.ndim(spread)
        parts = [spread] * space.structure.num_leaves if one else None
        parts = parts or space.structure.flatten_up_to(spread)
        parts += [1] * (len(space.leaves) - len(parts))  # The variables inside options.
        pairs = zip(parts, space.leaves, strict=True)
        row = xp.concatenate(
            [xp.broadcast_to(xp.asarray(a, space.dtype), leaf.shape).ravel() for a, leaf in pairs]
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"spread must be a number, or numbers shaped like x0: {error}") from None
    if xp is np and not (np.isfinite(row) & (row > 0)).all():
        raise _refusal(space, f"spread must be positive and finite, got {spread!r}")
    return row
