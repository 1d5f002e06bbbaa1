"""What the code that is being traced will become, for the few helpers that suit their form to it.

One CPU kernel (`programs/kernel.py`) has no scatter, sort or library. The interpreter has no
library either, but needs none of the detours that keep XLA from copying tables.
"""

import contextlib
import contextvars
import enum
from collections.abc import Iterator

import jax

LIBRARY_SIZE = 4096  # XLA hands a float reduction of this size to a library.


class Target(enum.Enum):
    XLA = enum.auto()
    ONE_KERNEL = enum.auto()
    INTERPRETER = enum.auto()


_target = contextvars.ContextVar("target", default=Target.XLA)


def in_one_kernel() -> bool:
    return _target.get() is Target.ONE_KERNEL


def interpreted() -> bool:
    return _target.get() is Target.INTERPRETER


def computed_once(mask: jax.Array) -> jax.Array:
    """`mask`, for many readers. XLA would copy its whole derivation into each, and compile that."""
    drops_barriers = jax.__version_info__ < (0, 11)  # Before it fuses, so they would only cost.
    return mask if drops_barriers else jax.lax.optimization_barrier(mask)


@contextlib.contextmanager
def tracing_for(target: Target) -> Iterator[None]:
    token = _target.set(target)
    try:
        yield
    finally:
        _target.reset(token)
