"""A compiled step that stays in its loop, on a thread, while Python passes it input after input.

Starting a program allocates each of its several hundred buffers, which costs more than a step of
the search and a hand-over between threads together. The user's code stays on its own thread and
outside XLA, which flushes subnormal numbers to zero and would swallow a Ctrl-C.
"""

import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.programs import ffi, kernel, settings

T = TypeVar("T")
Run = Callable[[np.ndarray, bool], np.ndarray]
"""`run(given, stay)` calls a `repeated` program, keeps its state, and returns its output."""

_TARGET = "jaxglobal_hand_over"
MOST = 8  # At once. A device runs 32 programs at a time, and a search must never wait for one.

_places = threading.BoundedSemaphore(MOST)
_serving = threading.local()


def repeated(
    step: Callable[[jax.Array, T], tuple[jax.Array, T]], given: jax.Array, state: T, stay: jax.Array
) -> tuple[jax.Array, T]:
    """`step(given, state)`, and if it is to `stay`, the same on each further input of its `Relay`.

    Input and output are arrays of one dtype.
    """
    if not kernel.wanted():
        return step(given, state)
    step = jax.jit(step, inline=True)  # One trace serves both the shapes and the loop.
    hand_over = jax.ffi.ffi_call(_TARGET, (stay, given))

    def turn(carry: tuple) -> tuple:
        _, given, _, state = carry
        output, state = step(given, state)
        again, given = lax.cond(stay, lambda: tuple(hand_over(output)), lambda: (stay, given))
        return again, given, output, state

    blank = jnp.zeros_like(jax.eval_shape(step, given, state)[0])
    return lax.while_loop(lambda carry: carry[0], turn, (True, given, blank, state))[2:]


class Relay:
    """Keeps a program running from one `send` to the next. Its state is back after `close`."""

    def __init__(self) -> None:
        self._running: Future | None = None
        self._returned = False  # By itself: it has failed, or cannot stay.

    def send(self, run: Run, given: np.ndarray, stay: bool) -> np.ndarray:
        """The step's output. The program is started with `run` unless it has stayed."""
        if self._running is not None:
            self._inputs.put(given)
        elif stay and not self._returned and _places.acquire(blocking=False):
            self._start(run, given)
        else:
            return run(given, False)
        if (output := self._outputs.get()) is None:
            self._returned = True
            return self.close()
        return output

    def close(self) -> Any:
        running, self._running = self._running, None
        if running is None:
            return None
        self._inputs.put(None)
        return running.result()

    def _start(self, run: Run, given: np.ndarray) -> None:
        self._inputs: SimpleQueue[np.ndarray | None] = SimpleQueue()
        self._outputs: SimpleQueue[np.ndarray | None] = SimpleQueue()
        inputs, outputs, dtype = self._inputs, self._outputs, given.dtype

        def swap(output: ffi.Buffer, room: ffi.Buffer) -> bool:
            """Pass on the `output`, and put the next input in the `room` if there is one."""
            shape = output.dims[: output.rank]
            content = output.memory(math.prod(shape) * dtype.itemsize).raw
            outputs.put(np.ndarray(shape, dtype, content))
            if (new := inputs.get()) is not None:
                room.memory(new.nbytes).raw = new.tobytes()
            return new is not None

        def serve() -> np.ndarray:
            try:
                _serving.swap = swap
                return run(given, True)
            finally:
                _places.release()
                outputs.put(None)

        self._running = settings.on_a_thread(serve, daemon=True)


def _hand_over(arguments: Any, results: Any) -> None:
    again = results[0][0].memory(1)
    again.raw = b"\0"
    # XLA may have moved on to a thread of its pool. That must not wait, so the program returns.
    if (swap := getattr(_serving, "swap", None)) and swap(arguments[0][0], results[1][0]):
        again.raw = b"\1"


@functools.cache
def possible() -> bool:
    """Whether a program can stay. Ask before one is loaded, since that registers its target."""
    # On a shared device, the user's own programs would wait behind it.
    return settings.private_device() is not None and ffi.register(_TARGET, _hand_over)
