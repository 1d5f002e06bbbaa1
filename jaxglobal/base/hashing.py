"""One integer hash, for hash tables and for counter-based random numbers.

`jax.random` would do for the latter, but on CPU each call site adds a loop to compile and run.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxglobal.backend import staging

_CONSTANT = 256  # XLA folds work on so small a constant, but compiles a kernel for an `iota`.


@staging.traced_once
def mix(seed: ArrayLike, counter: ArrayLike) -> jax.Array:
    """Hash two integers, elementwise, to uint32 (MurmurHash3's finaliser)."""
    h = jnp.asarray(seed).astype(jnp.uint32)
    h += (jnp.asarray(counter).astype(jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    h = (h ^ (h >> 16)) * np.uint32(0x85EBCA6B)
    h = (h ^ (h >> 13)) * np.uint32(0xC2B2AE35)
    return h ^ (h >> 16)


def digest(words: jax.Array) -> jax.Array:
    """Hash the last axis of an integer array to uint32."""
    places = jnp.broadcast_to(np.arange(words.shape[-1], dtype=np.uint32), words.shape)
    return mix(words, places).sum(-1, dtype=jnp.uint32)


def uniform(key: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Numbers in (0, 1) that depend on `key` alone."""
    xp = np if (size := math.prod(shape)) <= _CONSTANT else jnp
    bits = mix(key, xp.arange(size, dtype=np.uint32).reshape(shape))
    return ((bits >> 9).astype(dtype) + 0.5) * 2.0**-23


def normal(key: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Standard normal numbers that depend on `key` alone."""
    return (math.sqrt(2) * jax.lax.erf_inv(2 * uniform(key, shape, jnp.float32) - 1)).astype(dtype)


def fingerprint(rows: jax.Array) -> jax.Array:
    """Hash the last axis of a float array to uint32."""
    words = jax.lax.bitcast_convert_type(jnp.where(rows == 0, 0, rows), jnp.uint32)
    return digest(words.reshape(*rows.shape[:-1], -1))
