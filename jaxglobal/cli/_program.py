"""An external program as the objective."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from typing import Any

from jaxglobal.cli._bounds import Variables, is_named
from jaxglobal.cli._function import TrialFailed
from jaxglobal.cli._value import last_line, parse_value, quoted

_PLACEHOLDER = re.compile(r"\{\{([^{}]*)\}\}|\{([^{}]*)\}")


class Program:
    """A list of arguments, filled in for each trial and never seen by a shell."""

    def __init__(self, words: list[str], variables: Variables, timeout: float | None) -> None:
        self.__name__ = shlex.join(words)
        self._words, self._timeout = words, timeout
        self._keys: dict[str, Any] = {name: name for name in variables}
        if not is_named(variables):
            forms = "{}", "x{}", "x[{}]"
            self._keys = {form.format(i): i for i in range(len(variables)) for form in forms}
        self._running: set[subprocess.Popen] = set()
        self._lock, self._closed = threading.Lock(), False
        self._check()

    def __call__(self, x: Any) -> float:
        def fill(match: re.Match) -> str:
            if match[1] is not None:
                return "{" + match[1] + "}"
            return str(x[self._keys[match[2]]]) if match[2] in self._keys else match[0]

        words = [_PLACEHOLDER.sub(fill, word) for word in self._words]
        # Files, since a pipe stays open while any child of the program holds it.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            if code := self._run(words, output, errors):
                how = f"exited with code {code}" if code > 0 else f"was killed by signal {-code}"
                said = last_line(errors) or last_line(output)
                raise TrialFailed(f"the program {how}" + (f": {quoted(said)}" if said else ""))
            return parse_value(last_line(output))

    def close(self) -> None:
        """End the trials in flight."""
        with self._lock:
            self._closed = True
            for process in self._running:
                _kill(process)

    def _run(self, words: list[str], output: Any, errors: Any) -> int:
        with self._lock:
            if self._closed:
                raise TrialFailed("the search has ended")
            # In a group of its own, so that its children can be ended with it.
            process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                start_new_session=True,
            )
            self._running.add(process)
        try:
            return process.wait(self._timeout)
        except subprocess.TimeoutExpired:
            raise TrialFailed(f"the program timed out after {self._timeout:g} s") from None
        finally:
            with self._lock:
                self._running.remove(process)
                _kill(process)
            process.wait()

    def _check(self) -> None:
        used = [match[2] for word in self._words for match in _PLACEHOLDER.finditer(word)]
        spelled = {key: f"{{{name}}}" for name, key in reversed(self._keys.items())}
        for name in used:
            if name and name not in self._keys and re.fullmatch(r"[\w.\[\]]+", name):
                raise ValueError(
                    f"the placeholder {{{name}}} is none of {', '.join(reversed(spelled.values()))}"
                    f"; to pass it as it is, write {{{{{name}}}}}"
                )
        for key in spelled.keys() - {self._keys.get(name) for name in used}:
            raise ValueError(f"the program never gets {spelled[key]}; add that placeholder")
        program = self._words[0]
        variable = _PLACEHOLDER.search(program) and (len(self._words) > 1 or " " not in program)
        if not variable and shutil.which(program) is None:
            raise ValueError(
                f"there is no executable program {program!r}; give each argument as a word of its "
                "own, and write ./NAME for a program in this folder"
            )


def _kill(process: subprocess.Popen) -> None:
    if process.poll() is None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if sys.platform == "win32":
                process.kill()
            else:
                os.killpg(process.pid, signal.SIGKILL)
