"""What watches a run from Python: the callback, the clock and the progress bar."""

import contextlib
import inspect
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from jaxglobal.base import checks
from jaxglobal.engine.method import Status
from jaxglobal.engine.result import Result

CHUNK_SECONDS = 0.1
"""How long a compiled loop runs before Python, and so Ctrl-C, gets a turn."""
_REDRAW_SECONDS = 0.1
_WORTH_TELLING = 0.25  # The share of `max_time` from which the message names the compilation.


class OutOfTime(Exception):
    """A trial was ended at `max_time`. It has not failed, and is neither counted nor stored."""


class Monitor:
    def __init__(self, callback: Any, max_time: Any, progress: Any, max_trials: int) -> None:
        check_callback(callback)
        checks.one_of("progress", progress, False, True)
        self.callback, self.progress, self.max_trials = callback, progress, max_trials
        self.max_time = math.inf
        if max_time is not None and max_time != math.inf:
            self.max_time = checks.real("max_time", max_time, above=0)
        self.calls_back, self.compile_seconds = callback is not None, 0.0
        self.left_out = 0  # Trials of the warm start that lie outside the bounds.
        self._bar: Any = None
        self._shown = self._deadline = -math.inf

    @property
    def in_use(self) -> list[str]:
        """The names of the options that were given."""
        given = self.callback is not None, self.max_time < math.inf, self.progress
        names = "callback", "max_time", "progress"
        return [name for name, used in zip(names, given, strict=True) if used]

    def __enter__(self) -> Self:
        self._deadline = time.monotonic() + self.max_time
        if self.progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self.max_trials, unit="trial")
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @contextlib.contextmanager
    def compiling(self, what: str = "the search") -> Iterator[None]:
        began = time.monotonic()
        if self._bar is not None:
            self._bar.set_description_str(f"compiling {what}")
        try:
            yield
        finally:
            self.compile_seconds += time.monotonic() - began
            if self._bar is not None:
                self._bar.set_description_str("")

    def explained(self, result: Result) -> Result:
        """`result`, with what was left out, and any compilation that used up the time."""
        if self.left_out:
            result = replace(result, details=result.details | {"left_out": np.int32(self.left_out)})
        if (
            result.status != Status.MAX_TIME
            or self.compile_seconds < _WORTH_TELLING * self.max_time
        ):
            return result
        seconds = np.float32(self.compile_seconds)
        return replace(result, details={**result.details, "compile_seconds": seconds})

    def time_left(self) -> float:
        return self._deadline - time.monotonic()

    def next_chunk(self, iterations: int, spent: float) -> int:
        """How many compiled iterations to run next, after so many took `spent` seconds."""
        if self.calls_back:
            return 1
        allowed = min(CHUNK_SECONDS, self.time_left())
        return int(min(max(iterations * allowed / spent, 1), 64 * iterations, 2**20))

    def show(self, result: Callable[[], Result], last: bool = False) -> None:
        if self._bar is not None and (last or time.monotonic() > self._shown + _REDRAW_SECONDS):
            self._shown, now = time.monotonic(), result()
            if now.success:
                self._bar.set_postfix_str(f"best {float(now.fun):.8g}", refresh=False)
            self._bar.update(int(now.nfev) - self._bar.n)

    def look(self, result: Callable[[], Result]) -> Status:
        """Call after each iteration or chunk: RUNNING, or a reason to stop."""
        self.show(result)
        if self.callback is not None:
            try:
                if self.callback(result()):
                    return Status.CALLBACK
            except StopIteration:
                return Status.CALLBACK
        return Status.MAX_TIME if self.time_left() <= 0 else Status.RUNNING


@contextlib.contextmanager
def interrupt_after() -> Iterator[None]:
    """Delay a first Ctrl-C until the compiled trials in progress are safe."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    signal.signal(
        signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.default_int_handler)
    )
    try:
        yield
    finally:
        pressed = signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed is signal.default_int_handler:
        raise KeyboardInterrupt


def check_callback(callback: Any) -> None:
    if callback is not None and not _takes_one_argument(callback):
        raise TypeError(
            f"callback must be callable as callback(result), got {callback!r}; "
            "the result so far has x, fun and nfev, and returning True stops the search"
        )


def _takes_one_argument(callback: Any) -> bool:
    try:
        inspect.signature(callback).bind(None)
    except ValueError:  # A built-in that does not say.
        return True
    except TypeError:
        return False
    return True
