"""Stopping after so many trials without a real improvement."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxglobal.base.trees import arrays, select
from jaxglobal.store.log import Log
from jaxglobal.store.outcome import Grade, worst

_REAL = 1e-6  # Smaller relative gains are a descent's last digits, and no reason to go on.
_ROUNDING = 4  # In units of the last place.


@arrays
class Improvement:
    record: Grade  # At the last real improvement.
    count: jax.Array  # [] The trials up to then.
    first: jax.Array  # [] The first value at the record's index.


def init(dtype: DTypeLike) -> Improvement:
    return Improvement(record=worst(dtype), count=jnp.int32(0), first=jnp.zeros((), dtype))


def update(improvement: Improvement, log: Log) -> Improvement:
    old, new = improvement.record, log.record
    # A value's size says nothing if the function has a large offset; the descent so far does.
    scale = jnp.minimum(jnp.abs(old.value), improvement.first - old.value)
    noise = _ROUNDING * jnp.finfo(old.value.dtype).eps * jnp.abs(old.value)
    risen = new.index > old.index
    real = risen | (new.value < old.value - jnp.maximum(_REAL * scale, noise))
    first = jnp.where(risen, new.value, improvement.first)
    return select(real, Improvement(record=new, count=log.count, first=first), improvement)
