"""The journal on disk: read by anyone at any time, appended to by one run."""

import collections
import contextlib
import errno
import io
import logging
import os
import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Iterable
from typing import Any, Self

from jaxglobal.journal import carry, format
from jaxglobal.journal.origin import Origin
from jaxglobal.journal.parse import Contents, parse
from jaxglobal.objective.trial import Record

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_SYNC_SECONDS = 1.0  # A write survives the process at once, and the machine after a sync.

logger = logging.getLogger("jaxglobal")
_locked: weakref.WeakSet[io.FileIO] = weakref.WeakSet()


def read(path: str) -> Contents:
    """What a journal holds now, even if a run is writing it."""
    with open(path, "rb") as file:
        return parse(file.read(), path)


class Journal:
    """A locked journal of the problem in `header`. A refusal leaves the file as it was.

    New lines have the encoding and the line ends of the old ones, and new trials have this
    `origin`. With `widen`, a file of the same problem in narrower bounds is carried over to those
    of `header`.
    """

    def __init__(
        self, path: str, header: dict[str, Any], widen: bool = False, origin: Origin | None = None
    ) -> None:
        self.path, self._synced = path, -_SYNC_SECONDS
        self._place = os.path.join(os.getcwd(), path)  # The objective may change the folder.
        self._origin, self._untried = origin.fields if origin else {}, origin
        self._header = header | ({"origin": origin.fields} if origin else {})
        self._file = self._open()
        try:
            self._load()
            stored = self._contents.header
            if stored is None:
                self._write(format.seal(self._header))
                _sync_folder(path)
                return
            self._header = stored
            last = self.records[-1].origin if self.records else stored.get("origin")
            if origin and last and origin.matches(last):
                self._origin, self._untried = last, None
            if self._must_widen(stored, header, widen):
                self.rewrite(header, carry.carried(self.records, stored, header))
        except BaseException:
            self._file.close()
            raise

    def append(self, records: Iterable[Record]) -> None:
        records = list(records)
        if self._untried and not all(record.given for record in records):
            self._origin, self._untried = self._untried.without_outputs(), None
        if lines := self._lines(records):
            self._appended += lines
            if self._is_in_place():
                self._write("".join(lines))
            else:
                self._restore()

    def rewrite(self, header: dict[str, Any], records: list[Record]) -> None:
        """Replace the whole file. After a crash it is either the old one or the new."""
        target, origin = os.path.realpath(self._place), self._header.get("origin")
        self._header = header | ({"origin": origin} if origin else {})
        lines = format.seal(self._header) + "".join(self._lines(records))
        try:
            with tempfile.TemporaryDirectory(dir=os.path.dirname(target)) as folder:
                with open(draft := os.path.join(folder, "journal"), "wb", buffering=0) as file:
                    _write_all(file, self._contents.encoding.mark + self._encoded(lines))
                    _sync(file.fileno())
                shutil.copymode(target, draft)
                if sys.platform == "win32":  # It replaces no open file.
                    self._file.close()
                os.replace(draft, target)
        except OSError as error:
            raise self._failure("written", error, "it is as it was") from None
        _sync_folder(target)
        self._file.close()
        self._file = self._open()
        self._load()

    def close(self) -> None:
        if not self._file.closed and not self._is_in_place():
            self._restore()
        if not self._file.closed:
            with self._file, contextlib.suppress(OSError):
                _sync(self._file.fileno())
                if sys.platform != "win32":  # A fork made outside Python may share the lock.
                    fcntl.flock(self._file, fcntl.LOCK_UN)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _open(self) -> io.FileIO:
        while True:
            try:
                file = io.FileIO(self._place, "a+")
            except OSError as error:
                remedy = "give a file that you may write, in a folder that exists"
                raise self._failure("opened", error, remedy) from None
            with contextlib.ExitStack() as stack:
                stack.enter_context(file)
                self._lock(file)
                # The run that held the lock may have put another file in this one's place.
                self._opened = os.fstat(file.fileno())
                if os.path.samestat(self._opened, os.stat(self._place)):
                    stack.pop_all()
                    return file

    def _load(self) -> None:
        self._file.seek(0)
        data = self._file.readall()
        self._contents = contents = parse(data, self.path)
        self.records, self._size = contents.records, contents.size
        self._torn, self._lead = len(data) - contents.size, "" if contents.ended else "\n"
        self._appended: list[str] = []

    def _lines(self, records: Iterable[Record]) -> list[str]:
        own = (a._replace(origin=self._origin) if a.origin is None else a for a in records)
        return [format.encode(record, self._header) for record in own]

    def _is_in_place(self) -> bool:
        """Whether the path still leads to our file, and that is as long as we left it."""
        try:
            facts = os.stat(self._place)
        except OSError:
            return False
        return os.path.samestat(facts, self._opened) and facts.st_size == self._size + self._torn

    def _restore(self) -> None:
        """The file was deleted, replaced or overwritten: add the trials that the new one lacks."""
        lines = self._lines(self.records) + self._appended
        self._file.close()
        try:
            self._file = self._open()
            self._load()
            if (stored := self._contents.header) is None:
                self._write(format.seal(self._header))
            elif format.difference(stored, self._header) or (
                stored.get("origin") != self._header.get("origin")
            ):
                raise ValueError("the new file belongs to another problem")
            missing = collections.Counter(lines) - collections.Counter(self._lines(self.records))
            self._appended = list(missing.elements())
            self._write("".join(self._appended))
        except (OSError, ValueError) as error:
            self._file.close()
            raise OSError(
                f"checkpoint {self.path!r} was replaced or deleted during the run, and cannot be "
                f"continued ({error}). All trials are in {self._saved_aside(lines)!r}"
            ) from None
        logger.warning("checkpoint %r was changed during the run; it has all trials", self.path)

    def _saved_aside(self, lines: list[str]) -> str:
        folder, name = os.path.split(self._place)
        handle, path = tempfile.mkstemp(
            ".jsonl", f"{name}.", folder if os.access(folder, os.W_OK) else None
        )
        with os.fdopen(handle, "wb") as file:
            file.write((format.seal(self._header) + "".join(lines)).encode())
        return path

    def _must_widen(self, stored: dict[str, Any], header: dict[str, Any], widen: bool) -> bool:
        """Raises a ValueError if the file belongs to another problem."""
        difference, remedy = format.difference(stored, header), "or the same problem"
        if difference and not format.difference(stored, header, wider=True):
            remedy = (
                "or keep its trials in these wider bounds: add --widen on the command line, or in "
                "Python pass the old path as warm_start"
            )
        elif difference and not format.difference_beyond_bounds(stored, header):
            remedy = (
                "and to keep the trials that lie within the new bounds, pass the old path as "
                "warm_start, or on the command line as --warm-start"
            )
        if refusal := format.difference(stored, header, wider=widen):
            raise ValueError(
                f"checkpoint {self.path!r} belongs to another problem: {refusal}. "
                f"Give another path, {remedy}"
            )
        if stored["objective"] != header["objective"]:
            logger.warning(
                "checkpoint %r was made with the objective %r, and goes on with %r",
                *(self.path, stored["objective"], header["objective"]),
            )
        return difference is not None

    def _encoded(self, lines: str) -> bytes:
        return self._contents.encoding.encode(lines.replace("\n", self._contents.newline))

    def _write(self, lines: str) -> None:
        data = self._encoded(self._lead + lines)
        try:
            if self._torn:
                self._file.truncate(self._size)
            self._torn = 0
            _write_all(self._file, data)
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                _sync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self._size)
            remedy = "its earlier trials are safe, so make room on the disk and run again"
            raise self._failure("written", error, remedy) from None
        self._size, self._lead = self._size + len(data), ""

    def _lock(self, file: io.FileIO) -> None:
        """The system drops the lock with the process, so a killed run leaves none behind."""
        _locked.add(file)
        try:
            if sys.platform == "win32":
                file.seek(2**31 - 2)  # A locked byte cannot be read, so take a far one.
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise BlockingIOError(
                    error.errno,
                    f"checkpoint {self.path!r} is in use: another run is writing it and holds "
                    "its lock. Wait for that run, or give another path",
                ) from None
            # Some cluster file systems have no locks.
            logger.warning("checkpoint %r cannot be locked: let only one run write it", self.path)

    def _failure(self, verb: str, error: OSError, remedy: str) -> OSError:
        text = f"checkpoint {self.path!r} cannot be {verb}: {error.strerror}; {remedy}"
        return OSError(error.errno, text)


def _write_all(file: io.FileIO, data: bytes) -> None:
    left = memoryview(data)
    while left:
        left = left[file.write(left) :]


def _sync(descriptor: int) -> None:
    # On macOS, fsync leaves the data in the drive's cache. Not every file system there can do more.
    if sys.platform != "win32" and (full := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, full)
            return
    os.fsync(descriptor)


def _sync_folder(path: str) -> None:
    """A new file survives a power cut only once its name does. Windows opens no folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def _leave_locks() -> None:
    """A forked child shares its parent's locks, and would hold them for as long as it lives."""
    for file in _locked:
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_locks)
