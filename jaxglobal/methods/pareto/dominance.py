"""The rows that no other dominates, in arrays of a fixed size."""

import jax
import jax.numpy as jnp

from jaxglobal.backend import staging
from jaxglobal.base.trees import argmax, indices, tally


def padded_front(values: jax.Array, valid: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The places of all rows, with the front first and sorted, and the front's length.

    Of equal rows, the first stays.
    """
    values = jnp.where(valid[:, None], values, jnp.inf)
    order = jnp.lexsort(values.T[::-1])
    values, valid = values[order], valid[order]
    if values.shape[1] == 2:
        before = jax.lax.cummin(jnp.pad(values[:-1, 1], (1, 0), constant_values=jnp.inf))
        kept = values[:, 1] < before
    else:

        def keep_the_first(both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            kept, left = both
            first = argmax(left)
            better_somewhere = (values < values[first][None]).any(1)
            return kept | (indices(len(kept)) == first), left & better_somewhere

        start = jnp.zeros_like(valid), valid
        kept, _ = staging.while_loop(lambda both: both[1].any(), keep_the_first, start)
    return order[jnp.argsort(~kept, stable=True)], tally(kept)
