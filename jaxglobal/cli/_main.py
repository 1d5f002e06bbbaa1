"""Run a command, and turn what goes wrong into one line and an exit code."""

import contextlib
import logging
import sys
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor

from tqdm import tqdm

from jaxglobal.cli import _arguments, _report, _signals, _solve
from jaxglobal.cli._function import FunctionError
from jaxglobal.run.monitor import OutOfTime

BAD_INPUT, FUNCTION_FAILED, INTERRUPTED = 2, 3, 130
_EXPECTED = OutOfTime, FunctionError, BrokenExecutor, ValueError, TypeError, OSError, ImportError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return its exit code."""
    options = None
    with _signals.heeded():
        try:
            options = _arguments.parse(sys.argv[1:] if argv is None else list(argv))
            with _log_shown():
                return (_report if options.command == "report" else _solve).run(options)
        except (KeyboardInterrupt, Exception) as error:
            # A signal can surface as any error: within a library, or as a worker that it ended.
            patience = _signals.SCHEDULER_SECONDS if isinstance(error, BrokenExecutor) else 0
            if isinstance(error, KeyboardInterrupt) or _signals.stopping(patience):
                kept = options and options.command != "report" and options.checkpoint
                _say(
                    "interrupted" + "; the same command continues from the checkpoint" * bool(kept)
                )
                return INTERRUPTED
            if not isinstance(error, _EXPECTED):
                raise
            if options and options.traceback:
                traceback.print_exc()
            _say(f"error: {_in_words(error)}")
            raised = isinstance(error, FunctionError | BrokenExecutor)
            return FUNCTION_FAILED if raised else BAD_INPUT


def _in_words(error: Exception) -> str:
    if isinstance(error, BrokenExecutor):
        return "a worker died; to count that as a failed trial, add --catch BrokenExecutor"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def _say(text: str) -> None:
    """One line, above the progress bar, with nothing in it that a terminal would obey."""
    shown = (c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.splitlines()))
    with contextlib.suppress(OSError):  # The terminal has hung up.
        tqdm.write("jaxglobal: " + "".join(shown), file=sys.stderr)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


@contextlib.contextmanager
def _log_shown() -> Iterator[None]:
    logger, handler = logging.getLogger("jaxglobal"), _Lines()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
