"""Getting the interpreter's kernels for this machine: from the cache, or by compiling them.

LLVM ends the process if it cannot compile or link them. So on a platform that our tests do not
run on, a child process compiles them and checks them against XLA, once for each machine.
"""

import functools
import logging
import os
import platform
import subprocess
import sys
import tempfile
from concurrent.futures import Future
from pathlib import Path

from jaxglobal.backend import cache
from jaxglobal.backend.interpreter import library
from jaxglobal.backend.threads import on_a_thread

logger = logging.getLogger("jaxglobal")

_TESTED = {("linux", "x86_64")}
_CHECK = "import sys; from jaxglobal.backend import self_check; self_check.main(sys.argv[1])"
_CHECK_SECONDS = 120


@functools.cache
def kernels() -> "Future[library.Library | None]":
    """The kernels, which load on a thread. The result is None if the interpreter cannot run."""
    # This reads many files. On the thread, each would wait for the GIL.
    version = library.llvmlite_version() if os.name == "posix" else None
    if version is None:
        nothing: Future = Future()
        nothing.set_result(None)
        return nothing
    return on_a_thread(_load, cache.path_of(f"kernels of llvmlite {version}"))


def _load(path: Path | None) -> library.Library | None:
    try:
        if (code := cache.read(path) if path else None) is None:
            tested = (sys.platform, platform.machine()) in _TESTED
            code = library.build() if tested else _built_and_checked()
            if path:
                cache.write(path, code)
        return library.Library(code)
    except Exception as fault:  # A new llvmlite may fail in any way.
        logger.warning("the interpreter cannot start, so XLA compiles the search: %s", fault)
        return None


def _built_and_checked() -> bytes:
    if getattr(sys, "frozen", False):  # `sys.executable` is then the user's own program.
        raise RuntimeError("a frozen program cannot run its self-check")
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    with tempfile.NamedTemporaryFile() as file:
        command = [sys.executable, "-P", "-c", _CHECK, file.name]
        child = subprocess.run(
            command, input=b"", capture_output=True, env=environment, timeout=_CHECK_SECONDS
        )
        if child.returncode:
            said = child.stderr.decode(errors="replace")[-300:]
            raise RuntimeError(f"its self-check ended with code {child.returncode}: {said}")
        return file.read()
