"""Pausing Python's garbage collector, which would otherwise slow tracing and importing."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing and importing make many lasting objects, which the collector would keep walking."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
