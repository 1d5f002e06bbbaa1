"""A function that is translated for the interpreter once for a machine, and afterwards loaded."""

import contextlib
import dataclasses
import functools
import importlib
import logging
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import llvmlite

from jaxglobal.backend import host, settings, store
from jaxglobal.backend.fingerprint import Fingerprint
from jaxglobal.backend.interpreter import bytecode, library
from jaxglobal.backend.interpreter.bytecode import Block, Bytecode, Linked
from jaxglobal.backend.interpreter.views import Unsupported
from jaxglobal.backend.target import Target, tracing_for
from jaxglobal.backend.threads import on_a_thread

logger = logging.getLogger("jaxglobal")


class Trace:
    """Of `function(fixed, state, *operands)`, which returns an output, and a new state or None.

    Attributes:
        output: its shapes.
    """

    def __init__(
        self, function: Callable[..., Any], fixed: Any, state: Any, *operands: Any
    ) -> None:
        def anew(*arguments: Any) -> Any:  # Or JAX might reuse a trace that was made for XLA.
            return function(*arguments)

        with _tracing():
            traced = jax.make_jaxpr(anew, return_shape=True)(fixed, state, *operands)
        self._jaxpr, (self.output, new) = traced
        self._roles = len(jax.tree.leaves(fixed)), len(jax.tree.leaves(state)), new is not None

    def translated(self) -> "Translation | Unsupported":
        if self._jaxpr.effects:
            return Unsupported("a callback")
        try:
            with _tracing():
                code = bytecode.translate(self._jaxpr, *self._roles)
        except Unsupported as obstacle:
            return obstacle
        return Translation(code, jax.tree.structure(self.output))


@dataclasses.dataclass(frozen=True, eq=False)
class Translation:
    code: Bytecode
    output: Any  # Its structure.

    def linked(self, fixed: Block, state: Block) -> Linked:
        if (kernels := _kernels().result()) is None:
            raise Unsupported("on this machine")
        return Linked(self.code, kernels, fixed, state)


def begin() -> None:
    """Have the kernels loaded or compiled on a thread."""
    if os.environ.get("JAXGLOBAL_INTERPRETER") == "0":
        raise Unsupported("with JAXGLOBAL_INTERPRETER=0")
    if os.name != "posix":  # LLVM aborts if it finds no C library with all that the kernels call.
        raise Unsupported("on this system")
    _kernels()


def stored(key: Fingerprint, trace: Callable[[], Trace]) -> Translation:
    """The `key` must determine the `trace`. That it cannot be translated is stored too."""
    path = store.path_of(f"{key.digest} bytecode") if key.portable else None
    found = _loaded(store.read(path)) if path else None
    if found is None:
        found = trace().translated()
        if path:
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                store.write(path, pickle.dumps(found))
    if isinstance(found, Unsupported):
        raise found
    return found


@contextlib.contextmanager
def _tracing() -> Iterator[None]:
    device = host.host_device()
    with settings.only_on(device), settings.collector_paused(), tracing_for(Target.INTERPRETER):
        yield


def _loaded(data: bytes | None) -> Translation | Unsupported | None:
    try:
        found = data and pickle.loads(data)
    except Exception:
        logger.debug("stored bytecode cannot be loaded, and is made anew", exc_info=True)
        return None
    return found if isinstance(found, Translation | Unsupported) else None


@functools.cache
def _kernels() -> Future:
    # On the thread, each file that these two read would cost a wait for the GIL.
    path = store.path_of(f"kernels of llvmlite {llvmlite.__version__}")
    with contextlib.suppress(ImportError, OSError):
        importlib.import_module("llvmlite.binding")
    return on_a_thread(_load_kernels, path)


def _load_kernels(path: Path | None) -> library.Library | None:
    try:
        if (code := store.read(path) if path else None) is None:
            code = library.build()
            if path:
                store.write(path, code)
        return library.Library(code)
    except (ImportError, OSError, RuntimeError) as fault:
        logger.warning("the interpreter cannot start, so XLA compiles the search: %s", fault)
        return None
