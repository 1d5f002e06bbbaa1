"""The JAX settings that the search is traced and run under, whatever the caller's are.

Its tables hold NaN and infinities on purpose, and its arguments come from NumPy. The user's own
functions are always traced outside these contexts, under the user's settings.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AbstractMesh

P = ParamSpec("P")
T = TypeVar("T")

_NEUTRAL: dict[Any, Any] = {
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.check_tracer_leaks: False,
    jax.numpy_dtype_promotion: "standard",
    jax.default_matmul_precision: "highest",
}
_GUARDS: tuple[Any, ...] = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_host,
    jax.transfer_guard_device_to_device,
)


class Neutral:
    """A context that undoes the settings in force when it was made. It is quick to re-enter."""

    def __init__(self, x64: bool | None = None) -> None:
        self._changes = [(flag, value) for flag, value in _NEUTRAL.items() if flag.value != value]
        self._changes += [] if x64 is None else [(jax.enable_x64, x64)]
        self._changes += [(guard, "allow") for guard in _GUARDS if guard.value is not None]
        self._changes += [(jax.disable_jit, False)] * jax.config.jax_disable_jit  # type: ignore
        self._entered: list[Any] = []

    def __enter__(self) -> None:
        for flag, value in self._changes:
            self._entered.append(flag(value))
            self._entered[-1].__enter__()

    def __exit__(self, *error: object) -> None:
        for _ in self._changes:
            self._entered.pop().__exit__(None, None, None)


def neutrally(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def neutral(*args: P.args, **keywords: P.kwargs) -> T:
        with Neutral():
            return function(*args, **keywords)

    return neutral


def full_products() -> contextlib.AbstractContextManager[Any]:
    """A context for tracing the user's functions, which keeps a precision that they have set.

    An accelerator multiplies float32 matrices to about three digits by default, and our `vmap`
    makes a matrix of every vector.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def debugging_nans() -> bool:
    """Whether the user has asked JAX to raise at a NaN or an infinity."""
    return jax.debug_nans.value or jax.debug_infs.value


def no_mesh() -> contextlib.AbstractContextManager[Any]:
    """A context for traces that are later used on one device at a time."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


@contextlib.contextmanager
def only_on(device: Any) -> Iterator[None]:
    """A context in which to trace and compile for one device."""
    with jax.default_device(device), contextlib.ExitStack() as stack:
        if device is not None and not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield
