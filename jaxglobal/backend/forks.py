"""XLA's threads do not survive a fork, so a child that used them would wait for ever."""

import os

from jaxglobal.backend import host

_compiled = _would_hang = False
_inherited: list[object] = []  # A client's destructor would wait for its threads.


def refuse_xla() -> None:
    """Call before work that needs XLA."""
    if _would_hang:
        raise RuntimeError(
            "this process is a fork of one that has used JAX, and JAX would hang here. Start it "
            'with multiprocessing.get_context("spawn"), or solve with jit=False'
        )


def before_compiling() -> None:
    """All of XLA's clients share the threads that compile, our private one included."""
    global _compiled
    refuse_xla()
    _compiled = True


def _in_the_child() -> None:
    global _would_hang
    _would_hang = _compiled or host.backends_have_started()
    if host.private_device.cache_info().currsize:
        _inherited.append(host.private_device())
        host.private_device.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_the_child)
