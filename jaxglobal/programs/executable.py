"""A function that is compiled once for a machine, and afterwards loaded without being traced."""

import contextlib
import logging
import pickle
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.mlir import passmanager

from jaxglobal.programs import kernel, settings, store
from jaxglobal.programs.fingerprint import Fingerprint

logger = logging.getLogger("jaxglobal")

Options = dict[str, Any]
"""XLA's options."""


class Executable:
    """`function`, for one `device` and one set of argument shapes, which `key` must determine.

    It is compiled or loaded on a thread, so that the caller can trace the next one meanwhile.
    With no device it is an ordinary jitted function, which runs where its arguments lie.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        key: Fingerprint,
        device: Any,
        *,
        donate: tuple[int, ...] = (),
        options: Options | None = None,
    ) -> None:
        self._function, self._key, self._device = function, key, device
        self._donate, self._options = donate, options or {}
        self._variant = repr(self._options)
        self._coming: Future | None = None
        self._compiled: Any = None if device else self._jitted()

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            self.wait(lambda: arguments)
        return self._compiled(*arguments)

    def start(self, arguments: Callable[[], tuple[Any, ...]]) -> None:
        """Begin to load or compile. The `arguments`, or their shapes, are needed only to trace."""
        if self._compiled is not None or self._coming is not None:
            return
        if (path := self._path()) and (data := store.read(path)):
            self._coming = settings.on_a_thread(_load, data, self._device)
        elif (lowered := self._lower(arguments)) is not None:
            self._coming = settings.on_a_thread(self._compile, lowered)

    def wait(self, arguments: Callable[[], tuple[Any, ...]]) -> None:
        self.start(arguments)
        if (coming := self._coming) is None:
            return
        try:
            compiled = coming.result() or self._compile(self._lower(arguments))
        except jax.errors.JaxRuntimeError as refusal:
            self._coming, self._options = None, {}
            with kernel.only_if(False):
                compiled = self._compile(self._lower(arguments))
            logger.warning("XLA refused the one kernel or an option, so we do without: %s", refusal)
        self._compiled, self._coming = compiled, None

    def _lower(self, arguments: Callable[[], tuple[Any, ...]]) -> Any:
        """None for a function with effects: only `jit` passes the tokens that order them."""
        with settings.only_on(self._device), settings.collector_paused():
            here, jitted = jax.device_put(np.int32(0), self._device).sharding, self._jitted()
            traced = jitted.trace(*jax.tree.map(lambda a: _shape(a, here), arguments()))
            if traced.jaxpr.effects:
                self._compiled = jitted
                return None
            lowered = traced.lower()
            return _without_source_lines(lowered) if self._path() else lowered

    def _jitted(self) -> Any:
        def function(*arguments: Any) -> Any:  # A new one, or JAX would reuse a refused trace.
            return self._function(*arguments)

        function.__name__ = getattr(self._function, "__name__", "search")
        return jax.jit(function, donate_argnums=self._donate)

    def _compile(self, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        compiled = lowered.compile(self._options)
        if path := self._path():
            # Some backends cannot serialise a program, and none can one with a callback.
            with contextlib.suppress(Exception):
                store.write(path, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled

    def _path(self) -> Path | None:
        if not self._key.portable:
            return None
        return store.path_of(f"{self._key.digest} {self._variant}", self._device)


def quick_build(light: bool = True) -> Options:
    """Options that halve the time to compile. A `light` program's calls cost more than its work."""
    options: Options = {"xla_backend_optimization_level": 0 if light else 1}
    if jax.__version_info__ < (0, 11):  # Later versions have only the slower emitters.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _load(data: bytes, device: Any) -> jax.stages.Compiled | None:
    try:
        if b"lapack_" in data:  # JAX links LAPACK only when it first lowers a call to it.
            with settings.only_on(device):
                jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
        code, inputs, outputs = pickle.loads(data)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:
        logger.debug("a stored program cannot be loaded, and is compiled anew", exc_info=True)
        return None


def _without_source_lines(lowered: jax.stages.Lowered) -> jax.stages.Lowered:
    """They are an eighth of the time that a stored program takes to load."""
    module: Any = lowered.compiler_ir()
    with module.context:
        passmanager.PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)
    return lowered


def _shape(array: Any, sharding: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(array)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=sharding)
