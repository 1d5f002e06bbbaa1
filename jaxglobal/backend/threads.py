"""Compiling on a thread, so that the caller can trace the next function meanwhile."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax

from jaxglobal.backend.settings import Neutral


def on_a_thread(function: Callable[..., Any], *arguments: Any) -> Future:
    """Start `function` under neutral settings, in the caller's precision."""
    future: Future = Future()
    x64 = jax.enable_x64.value

    def run() -> None:
        try:
            with Neutral(x64):
                future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="jaxglobal").start()
    return future
