"""The signals that end a run: Ctrl-C, a scheduler's SIGTERM, and a terminal that hangs up."""

import contextlib
import functools
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

ENDINGS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
SCHEDULER_SECONDS = 2.0
"""A scheduler signals a job's processes one by one, so ours can come this long after a child's."""

_arrivals: socket.socket | None = None  # It holds the number of every signal so far.


@contextlib.contextmanager
def heeded() -> Iterator[None]:
    """Each of them raises KeyboardInterrupt, unless it is ignored, as under nohup."""
    global _arrivals
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            _arrivals, writer = map(stack.enter_context, socket.socketpair())
            writer.setblocking(False)
            stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
            stack.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
            sys.unraisablehook = functools.partial(_raise_at_the_next_call, sys.unraisablehook)
            for number in ENDINGS:
                if (before := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    signal.signal(number, signal.default_int_handler)
                    stack.callback(signal.signal, number, before)
        try:
            yield
        finally:
            _arrivals = None


def _raise_at_the_next_call(otherwise: Callable[[Any], object], unraisable: Any) -> None:
    """Python drops an interrupt that comes in a finaliser, or in a callback of the collector."""

    def interrupt(frame: Any, event: str, argument: Any) -> None:
        if event in ("call", "c_call"):
            raise KeyboardInterrupt  # That also removes this profiler.

    if unraisable.exc_type is KeyboardInterrupt:
        sys.setprofile(interrupt)
    else:
        otherwise(unraisable)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """None of them raises in here. Ask `stopping` afterwards."""
    with contextlib.ExitStack() as stack:
        if _arrivals is not None and threading.current_thread() is threading.main_thread():
            for number in ENDINGS:
                if signal.getsignal(number) is signal.default_int_handler:
                    stack.callback(signal.signal, number, signal.default_int_handler)
                    signal.signal(number, lambda *_: None)
        yield


def stopping(within: float = 0) -> bool:
    """Whether one has come, or comes `within` so many seconds.

    Any thread learns it at once, also while the main one, which runs the handlers, is compiling.
    """
    deadline, arrivals = time.monotonic() + within, _arrivals
    try:
        while arrivals is not None:
            waiting = select.select([arrivals], [], [], 0)[0]
            if waiting and not set(arrivals.recv(2**16, socket.MSG_PEEK)).isdisjoint(ENDINGS):
                return True
            if time.monotonic() >= deadline:
                break
            time.sleep(0.01)
    except KeyboardInterrupt:
        return True
    return False


def _forget_in_child() -> None:
    """A fork shares the socket, and its signals, as from a pool that ends it, are not ours."""
    global _arrivals
    if _arrivals is not None:
        _arrivals = None
        signal.set_wakeup_fd(-1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
