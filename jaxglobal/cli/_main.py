"""Run a command, and turn what goes wrong into one line and an exit code."""

import contextlib
import logging
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor

from tqdm import tqdm

from jaxglobal.cli import _arguments, _report, _solve
from jaxglobal.cli._function import FunctionError

BAD_INPUT, FUNCTION_FAILED, INTERRUPTED = 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return its exit code."""
    options = None
    try:
        options = _arguments.parse(sys.argv[1:] if argv is None else list(argv))
        with _console():
            return (_report if options.command == "report" else _solve).run(options)
    except KeyboardInterrupt:
        kept = options and options.command != "report" and options.checkpoint
        _say("interrupted" + ("; the same command continues from the checkpoint" if kept else ""))
        return INTERRUPTED
    except (FunctionError, BrokenExecutor, ValueError, TypeError, OSError, ImportError) as error:
        if options and options.traceback:
            traceback.print_exc()
        _say(f"error: {_in_words(error)}")
        return FUNCTION_FAILED if isinstance(error, FunctionError | BrokenExecutor) else BAD_INPUT


def _in_words(error: Exception) -> str:
    if isinstance(error, BrokenExecutor):
        return "a worker died; to count that as a failed trial, add --catch BrokenExecutor"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def _say(text: str) -> None:
    """One line, above the progress bar, with nothing in it that a terminal would obey."""
    shown = (c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.splitlines()))
    tqdm.write("jaxglobal: " + "".join(shown), file=sys.stderr)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


@contextlib.contextmanager
def _console() -> Iterator[None]:
    """Show the log, and take a scheduler's SIGTERM for Ctrl-C, so that no program outlives us."""
    with contextlib.ExitStack() as stack:
        logger, handler = logging.getLogger("jaxglobal"), _Lines()
        logger.addHandler(handler)
        stack.callback(logger.removeHandler, handler)
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield
