"""Small dense linear algebra in plain loops, which unlike LAPACK calls fit into one CPU kernel."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.base.trees import indices, take

_SMALL = 48


def times(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b in full precision: accelerators round float32 products to fewer bits by default."""
    if b.shape[1] > _SMALL:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    zero = jnp.zeros((len(a), b.shape[1]), a.dtype)
    return lax.scan(lambda total, k: (total + k[0][:, None] * k[1][None], None), zero, (a.T, b))[0]


def norm(vectors: jax.Array) -> jax.Array:
    """The length of the last axis, without overflow."""
    scale = jnp.abs(vectors).max(-1, keepdims=True, initial=jnp.finfo(vectors.dtype).tiny)
    return scale[..., 0] * jnp.sqrt(((vectors / scale) ** 2).sum(-1))


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor; it holds NaN if `matrix` is not positive definite."""
    if len(matrix) > _SMALL:
        return jnp.linalg.cholesky(matrix)
    places = indices(len(matrix))

    def column(j: jax.Array, factor: jax.Array) -> jax.Array:
        rest = take(matrix, j) - (factor * take(factor, j)[None]).sum(1)
        new = jnp.where(places >= j, rest * lax.rsqrt(take(rest, j)), 0)
        return jnp.where(places[None] == j, new[:, None], factor)

    return lax.fori_loop(jnp.int32(0), len(matrix), column, jnp.zeros_like(matrix))


def solve_lower(factor: jax.Array, rows: jax.Array) -> jax.Array:
    """z with factor @ z = row, for each of `rows`."""
    if len(factor) > _SMALL:
        return jax.scipy.linalg.solve_triangular(factor, rows.T, lower=True).T
    places = indices(len(factor))

    def substitute(j: jax.Array, solved: jax.Array) -> jax.Array:
        line = take(factor, j)
        new = (take(rows.T, j) - (solved * line[None]).sum(1)) / take(line, j)
        return jnp.where(places[None] == j, new[:, None], solved)

    return lax.fori_loop(jnp.int32(0), len(factor), substitute, jnp.zeros_like(rows))


def solve_positive(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """x with matrix @ x = vector, for a positive definite `matrix`."""
    factor = cholesky(matrix)
    half = solve_lower(factor, vector[None])
    # Reversing both axes makes the transposed factor lower triangular again.
    return solve_lower(factor.T[::-1, ::-1], half[:, ::-1])[0, ::-1]
