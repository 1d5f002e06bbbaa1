"""A trial's origin: digests of the code and the data that computed its values."""

import contextlib
import hashlib
import os
from typing import Any

from jaxglobal.journal.digest import Digest
from jaxglobal.objective.traced import Objective

_LARGE_FILE = 2**28  # Bytes. A larger file is known by its size and time.

# A function that counts its calls, fills a cache or draws random numbers has another digest after
# a run. This maps that digest to the one before the run.
_before: dict[tuple[str, str], tuple[str, str]] = {}


class Origin:
    """Of the trials that `functions` make now. `ours` are the files that the search itself uses."""

    def __init__(self, functions: Any, objective: Objective | None, ours: list[str]) -> None:
        digest = Digest(functions)
        self._functions, key = functions, (digest.code, digest.numbers)
        self._key = code, numbers = _before.get(key, key)
        self.fields: dict[str, Any] = {"code": code, "numbers": numbers}
        if objective is not None and objective.program.fingerprint.portable:
            trace = Digest((objective.program.fingerprint.digest, tuple(objective.inputs)))
            self.fields["trace"] = trace.code[:8] + trace.numbers[:8]
        skipped = set(map(os.path.realpath, ours))
        paths = sorted(filter(os.path.isfile, digest.strings))
        paths = [path for path in paths if os.path.realpath(path) not in skipped]
        if paths:
            self.fields["files"] = {path: _of_file(path) for path in paths}

    def matches(self, stored: dict[str, Any]) -> bool:
        """Whether a trial of the `stored` origin would have the same values now."""
        if "trace" in stored and "trace" in self.fields:  # It is all that XLA computes from.
            return stored["trace"] == self.fields["trace"]
        # A file that did not exist then is one that the function writes.
        return self._key == (stored.get("code"), stored.get("numbers")) and not self.edited(stored)

    def edited(self, stored: dict[str, Any]) -> list[str]:
        """The files that have changed since."""
        now = self.fields.get("files", {})
        return [path for path, then in stored.get("files", {}).items() if now.get(path) != then]

    def computes_otherwise(self, stored: dict[str, Any]) -> bool:
        """Whether the arithmetic has changed, and not just the code around it."""
        if "trace" in stored and "trace" in self.fields:
            return stored["trace"] != self.fields["trace"]
        return stored.get("code") == self._key[0] and stored.get("numbers") != self._key[1]

    def without_outputs(self) -> dict[str, Any]:
        """The fields after a first trial. A file that it changed, such as a log, is no input."""
        files = self.fields.get("files", {})
        inputs = {path: then for path, then in files.items() if _of_file(path) == then}
        return self.fields | {"files": inputs} if files else self.fields

    def note_the_end_of_the_run(self) -> None:
        digest = Digest(self._functions)
        if (key := (digest.code, digest.numbers)) != self._key:
            _before[key] = self._key


def _of_file(path: str) -> str | None:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        if (facts := os.fstat(file.fileno())).st_size > _LARGE_FILE:
            return f"{facts.st_size} {facts.st_mtime_ns}"
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return None
