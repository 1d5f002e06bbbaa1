"""The programs in flight. None outlives its time limit or the search."""

import math
import os
import subprocess
import sys
import threading
import time
from typing import IO

from jaxglobal.cli import _signals, _warden
from jaxglobal.cli._function import TrialFailed
from jaxglobal.run.monitor import OutOfTime

_POSIX = sys.platform != "win32"


class Processes:
    def __init__(self, timeout: float | None, max_time: float | None = None) -> None:
        self._max_time, self._deadline = max_time or math.inf, math.inf
        self._timeout, self._lock, self._stopped = timeout, threading.Lock(), False
        self._running: set[subprocess.Popen] = set()
        self._warden: _warden.Warden | None = None

    def run(self, words: list[str], folder: str | None, output: IO, errors: IO) -> int:
        """The program's exit code. Raises KeyboardInterrupt if the search ended it."""
        with self._lock, _signals.deferred():  # Or a program might start, and be known to no one.
            self.heed()
            # From the first program's start, so that the search's start-up leaves it time to run.
            self._deadline = min(self._deadline, time.monotonic() + self._max_time)
            limit = min(self._deadline - time.monotonic(), self._timeout or math.inf)
            if _POSIX and self._warden is None:
                self._warden = _warden.Warden()
            process = subprocess.Popen(
                words,
                cwd=folder,
                env=os.environ | {"PWD": folder} if folder else None,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                start_new_session=True,  # So that its children can be ended with it.
            )
            self._running.add(process)
            if self._warden:
                self._warden.watch(process.pid)
        try:
            self.heed()
            code = process.wait(limit if limit < math.inf else None)
        except subprocess.TimeoutExpired:
            if limit != self._timeout:
                raise OutOfTime("no run of the program finished within --max-time") from None
            raise TrialFailed(f"the program timed out after {self._timeout:g} s") from None
        finally:
            # A shell that is killed leaves its children behind.
            if process.returncode is None or process.returncode < 0:
                _end([process])
            process.wait()
            with self._lock:
                self._running.remove(process)
                if self._warden:
                    self._warden.forget(process.pid)
        # It may have answered our SIGTERM with what it had so far.
        self.heed(_signals.SCHEDULER_SECONDS if _was_signalled(code) else 0)
        return code

    def heed(self, seconds: float = 0) -> None:
        """Raise KeyboardInterrupt if the search is ending, or is told to within `seconds`."""
        if self._stopped or _signals.stopping(seconds):
            raise KeyboardInterrupt

    def stop(self) -> None:
        """End the programs in flight, and start no more."""
        with self._lock:
            self._stopped, running = True, list(self._running)
        if running:
            _end(running)

    def close(self) -> None:
        self.stop()
        with self._lock:
            warden, self._warden = self._warden, None
        if warden:
            warden.close()


def _was_signalled(code: int) -> bool:
    """A shell reports a signal as 128 and its number."""
    return any(code in (-number, 128 + number) for number in _signals.ENDINGS)


def _end(processes: list[subprocess.Popen]) -> None:
    if _POSIX:
        _warden.end(process.pid for process in processes)
    for process in processes:
        process.kill()
