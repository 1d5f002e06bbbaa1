"""The CPU device on which XLA runs the host loop's programs."""

import functools
from typing import Any

import jax

from jaxglobal.backend import private


def backends_have_started() -> bool:
    """Whether JAX has started its own clients. No public function tells without starting them."""
    return bool(getattr(private.xla_bridge, "_backends", None))


def host_device() -> Any:
    """The host loop's CPU device."""
    return private_device() or jax.local_devices(backend="cpu")[0]


@functools.cache
def private_device() -> Any:
    """A CPU device on a client of its own, or None if JAX allows none.

    It runs a program on the calling thread, so none waits in a queue behind another. And no
    accelerator is started for it, or loses memory to it.
    """
    try:
        return private.make_cpu_client(asynchronous=False, num_devices=1).devices()[0]
    except (AttributeError, TypeError):
        return None
