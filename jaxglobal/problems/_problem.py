"""What every test problem has in common."""

import abc
import dataclasses
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

# A NumPy float64 array, which works with x64 on or off, or a tracer under a JAX transformation.
Data = Any

T = TypeVar("T")


@dataclass_transform(frozen_default=True, eq_default=False)
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass a pytree. It hashes by identity, so `jax.jit(problem)` works."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(abc.ABC):
    """A function to minimise over a box, with its answer.

    Attributes:
        bounds: The lower and upper limit of each variable.
        minimizer: A global minimiser among the feasible points, or NaN where none is known.
        minimum: The value there, or NaN where it is not known.
    """

    bounds: Data  # (N, 2)
    minimizer: Data  # (N,)
    minimum: Data  # ()

    @property
    def dimension(self) -> int:
        """The number of variables, N."""
        return self.bounds.shape[-2]

    @property
    def constraints(self) -> tuple[Callable[[ArrayLike], jax.Array], ...]:
        """Pytree callables g, with g(x) <= 0 where x is feasible."""
        return ()

    def __call__(self, x: ArrayLike) -> jax.Array:
        """The value at one point, computed in the point's dtype."""
        if self.bounds.ndim != 2:
            raise ValueError("a stack of problems must be evaluated under jax.vmap")
        x = as_point(x, self.dimension)
        return cast(self, x.dtype)._evaluate(x)

    @abc.abstractmethod
    def _evaluate(self, x: jax.Array) -> jax.Array:
        """The formula. The problem's leaves already have the dtype of x."""


P = TypeVar("P", bound=Problem)


def stack(problems: Iterable[P]) -> P:
    """Stack problems of one family and size along a new leading axis, for `jax.vmap`."""
    problems = list(problems)
    if not problems:
        raise ValueError("stack needs at least one problem")
    layouts = {(jax.tree.structure(p), *map(np.shape, jax.tree.leaves(p))) for p in problems}
    if len(layouts) > 1:
        raise ValueError("stacked problems must share their family, kind and sizes")
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def sample(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Values in float64, so that an instance does not depend on the caller's x64 setting."""
    with jax.enable_x64(True):
        return np.asarray(_values(problem, points))


@jax.jit
def _values(problem: Problem, points: jax.Array) -> jax.Array:
    return jax.vmap(problem)(points)


def as_point(x: ArrayLike, dimension: int) -> jax.Array:
    x = jnp.asarray(x)
    if x.shape != (dimension,):
        raise ValueError(f"expected a point of shape ({dimension},), got {x.shape}")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def cast(tree: T, dtype: Any) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def cube(lower: float, upper: float, dimension: int) -> np.ndarray:
    return np.tile(np.array([lower, upper], np.float64), (dimension, 1))


def safe_sqrt(x: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero rather than infinite."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def check_integer(name: str, value: Any, least: int, most: int | None = None) -> None:
    integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not integer or value < least or (most is not None and value > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {allowed}, got {value!r}")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
