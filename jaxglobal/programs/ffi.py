"""A Python function as a custom call, through XLA's foreign function interface.

A program with one of JAX's own callbacks cannot be stored, but one that only names its target can.
The structures are the leading fields of those in `xla/ffi/api/c_api.h`.
"""

import ctypes
from collections.abc import Callable
from ctypes import POINTER, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax

_VERSION = 0, 3  # Of that header. An XLA that has changed the layout refuses it.
_METADATA = 1  # The extension by which XLA asks for the version instead of making a call.
_HEAD: list[tuple[str, Any]] = [("struct_size", c_size_t), ("extension", c_void_p)]


class Buffer(ctypes.Structure):
    _fields_ = (
        *_HEAD,
        ("dtype", c_int),
        ("data", c_void_p),
        ("rank", c_int64),
        ("dims", POINTER(c_int64)),
    )

    def memory(self, size: int) -> Any:
        """Its first `size` bytes, to read or write as `.raw` until the call returns."""
        return (ctypes.c_char * size).from_address(self.data)


class _Buffers(ctypes.Structure):
    _fields_ = (*_HEAD, ("size", c_int64), ("types", c_void_p), ("each", POINTER(POINTER(Buffer))))


class _Metadata(ctypes.Structure):
    _fields_ = (("size", c_size_t), *_HEAD, ("major", c_int), ("minor", c_int))


class _Extension(ctypes.Structure):
    _fields_ = (
        ("struct_size", c_size_t),
        ("type", c_int),
        ("next", c_void_p),
        ("metadata", POINTER(_Metadata)),
    )


class _Frame(ctypes.Structure):
    _fields_ = (
        *_HEAD,
        ("api", c_void_p),
        ("context", c_void_p),
        ("stage", c_int),
        ("arguments", _Buffers),
        ("results", _Buffers),
    )


_handlers: list[Any] = []  # XLA keeps only their addresses.


def register(name: str, function: Callable[[Any, Any], None]) -> bool:
    """Have the CPU call `function(arguments, results)`, each an array of pointers to `Buffer`.

    It says whether XLA agrees, which is known only if a CPU client exists.
    """

    @ctypes.CFUNCTYPE(c_void_p, c_void_p)
    def handler(address: int) -> None:
        frame = _Frame.from_address(address)
        if (
            frame.extension
            and (asked := _Extension.from_address(frame.extension)).type == _METADATA
        ):
            asked.metadata[0].major, asked.metadata[0].minor = _VERSION
        else:
            function(frame.arguments.each, frame.results.each)

    _handlers.append(handler)
    try:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler))
    except jax.errors.JaxRuntimeError:
        return False
    return True
