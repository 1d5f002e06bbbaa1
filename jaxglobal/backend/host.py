"""The CPU device on which XLA runs the host loop's programs."""

import functools
import sys
from typing import Any

import jax


def backends_have_started() -> bool:
    """Whether JAX has started its own clients. No public function tells without starting them."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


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
        from jax._src.lib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    except (ImportError, AttributeError, TypeError):
        return None
