"""The back end for which a function is being traced. Only this package may ask.

One CPU kernel has no scatter, sort or library call. The interpreter has no library either, but it
does not need the extra operations that keep XLA from copying tables.
"""

import contextlib
import contextvars
import enum
from collections.abc import Iterator


class Target(enum.Enum):
    XLA = enum.auto()
    ONE_KERNEL = enum.auto()
    INTERPRETER = enum.auto()


_target = contextvars.ContextVar("target", default=Target.XLA)


def in_one_kernel() -> bool:
    return _target.get() is Target.ONE_KERNEL


def interpreted() -> bool:
    return _target.get() is Target.INTERPRETER


@contextlib.contextmanager
def tracing_for(target: Target) -> Iterator[None]:
    token = _target.set(target)
    try:
        yield
    finally:
        _target.reset(token)
