"""An external program as the objective."""

import json
import shlex
import shutil
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxglobal.cli import _executable
from jaxglobal.cli._bounds import Variables
from jaxglobal.cli._folders import ERRORS, OUTPUT, POINT, Folders
from jaxglobal.cli._function import TrialFailed
from jaxglobal.cli._paths import Paths, stamp
from jaxglobal.cli._placeholders import Placeholders
from jaxglobal.cli._processes import Processes
from jaxglobal.cli._templates import Template
from jaxglobal.cli._value import Misread, Reader, last_line, quoted
from jaxglobal.journal.digest import Indirect

# A program that catches a scheduler's signal fails in its own way, just before we get ours.
_FAILURE_SECONDS = 0.1
_NOT_STARTED = 126, 127  # A shell's exit codes for a command that it cannot run or find.


class ExternalProgram(Indirect):
    """A list of arguments, filled in for each trial and never seen by a shell.

    With templates, a file to read or folders to keep, it runs in the trial's folder. `ours` are the
    files that the search writes, which no argument is taken to mean.
    """

    def __init__(
        self,
        words: list[str],
        variables: Variables,
        timeout: float | None,
        *,
        max_time: float | None = None,
        templates: Sequence[str] = (),
        reader: Reader | None = None,
        folders: Folders | None = None,
        ours: Sequence[str] = (),
    ) -> None:
        self.__name__, self._words = shlex.join(words), words
        self._placeholders, self._processes = Placeholders(variables), Processes(timeout, max_time)
        self._templates = [Template(path, self._placeholders) for path in templates]
        self._reader, self._folders = reader or Reader(), folders or Folders()
        self._paths = None
        if templates or self._reader.file or self._folders.keep:
            sources = [template.source for template in self._templates]
            self._paths = Paths(sources, self._reader.file, ours)
        self._waiting = threading.local()  # The value that came with a trial's constraints.
        self._misreadings: list[str] | None = []  # Until an output has been read.
        self._check()

    def __call__(self, x: Any) -> float:
        return self._waiting.value if self._reader.constraints else self._trial(x)[1]

    def constraints(self, x: Any) -> np.ndarray:
        """The run that also gives the value. A trial calls both on one thread, and this first."""
        limits, self._waiting.value = self._trial(x)
        return np.array(limits)

    def depends_on(self) -> Any:
        """The digest reads every file that a string here names."""
        files = shutil.which(self._words[0]), [word.partition("=")[2] for word in self._words]
        patterns = [
            each and each.pattern for each in (self._reader.value, *self._reader.constraints)
        ]
        output = self._reader.file and self._reader.file.encode()  # It is no input.
        return self._words, files, patterns, output, [each.digest() for each in self._templates]

    @property
    def misreadings(self) -> list[str]:
        """What was wrong with each output, as long as none could be read."""
        return self._misreadings or []

    def stop(self) -> None:
        """End the trials in flight."""
        self._processes.stop()

    def close(self) -> None:
        self._processes.close()
        self._folders.close()

    def _trial(self, x: Any) -> tuple[list[float], float]:
        folder, failed = self._folders.new(), False
        words = [self._placeholders.fill_word(word, x) for word in self._words]
        try:
            numbers = self._run(words, x, folder)
        except TrialFailed as error:
            self._processes.heed(_FAILURE_SECONDS)
            failed, reason = True, f"{error}{_executable.hint(words)}"
            if isinstance(error, Misread) and (misreadings := self._misreadings) is not None:
                misreadings.append(reason)
            raise TrialFailed(f"{reason} (see {self._folders.preserve(folder)})") from None
        finally:
            if not failed:
                self._folders.release(folder)
        self._misreadings = None
        return numbers

    def _run(self, words: list[str], x: Any, folder: Path) -> tuple[list[float], float]:
        command = self._paths.from_within(words, self._words) if self._paths else words
        for template in self._templates:
            template.write(folder, x)
        point = x.tolist() if isinstance(x, np.ndarray) else x
        (folder / POINT).write_text(json.dumps({"x": point, "command": command}) + "\n")
        written = folder / (self._reader.file or OUTPUT)
        if self._reader.is_private:
            written.parent.mkdir(parents=True, exist_ok=True)
        before = stamp(written)
        # Files, since a pipe stays open while any child of the program holds it.
        with open(folder / OUTPUT, "w+b") as output, open(folder / ERRORS, "w+b") as errors:
            try:
                where = str(folder) if self._paths else None
                code = self._processes.run(command, where, output, errors)
            except OSError as error:
                raise _executable.not_started(words[0], error) from error
            if self._paths:
                self._paths.warn_of_writes()
            if code:
                how = f"exited with code {code}" if code > 0 else f"was killed by signal {-code}"
                kind = Misread if code in _NOT_STARTED else TrialFailed
                raise kind(f"the program {how}{_last_words(output, errors)}")
            if self._reader.file is None:
                return self._reader.read(output)
            if stamp(written) in (None, before) or not written.is_file():
                said = _last_words(output, errors)
                raise Misread(f"the program did not write {self._reader.file}{said}")
        with open(written, "rb") as file:
            return self._reader.read(file)

    def _check(self) -> None:
        program, varies = self._words[0], list(map(self._placeholders.note_word, self._words))
        self._placeholders.check_all_used()
        if not varies[0] or (len(self._words) == 1 and " " in program):
            copied = [each.source for each in self._templates if f"./{each.source.name}" == program]
            _executable.check(str(copied[0]) if copied else program)
        names = [OUTPUT, ERRORS, POINT, *(template.source.name for template in self._templates)]
        for name in {name for name in names if names.count(name) > 1}:
            raise ValueError(f"--template: a trial's folder has a {name!r} already; rename it")
        for template in self._templates:
            if self._folders.keep and self._folders.keep.is_relative_to(template.source):
                raise ValueError(f"--keep lies within the template {template.source.name!r}")


def _last_words(output: IO[bytes], errors: IO[bytes]) -> str:
    said = last_line(errors) or last_line(output)
    return f": {quoted(said)}" if said else ""
