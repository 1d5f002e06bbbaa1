"""Small dense linear algebra in plain loops, which unlike LAPACK calls fit into one CPU kernel."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglobal.backend import fold, gram, library_or_loop, materialised, staging
from jaxglobal.base.trees import indices, take

_SWEEPS = 7  # Of Jacobi's method, which converges quadratically.


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """The sum of products along the last axis."""
    return fold(jnp.add, a * b)


def largest(vectors: jax.Array) -> jax.Array:
    """The largest size of an entry along the last axis."""
    return fold(jnp.maximum, abs(vectors)) if vectors.shape[-1] else vectors.sum(-1)


def norm(vectors: jax.Array) -> jax.Array:
    """The length of the last axis, without overflow."""
    scale = jnp.maximum(largest(vectors), jnp.finfo(vectors.dtype).tiny)
    scaled = vectors / scale[..., None]
    return scale * jnp.sqrt(dot(scaled, scaled))


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor; it holds NaN if `matrix` is not positive definite."""

    def eliminate(matrix: jax.Array) -> jax.Array:
        rows = _eliminate(matrix, len(matrix))
        lower = rows.T * lax.rsqrt(diagonal(rows))[None]
        return jnp.where(np.tri(len(matrix), dtype=bool), lower, 0)

    return library_or_loop(jnp.linalg.cholesky, eliminate, matrix)


def whitener(matrix: jax.Array, used: jax.Array | int) -> jax.Array:
    """L⁻¹, where L Lᵀ = `matrix`, which is the identity after its first `used` rows.

    A row whose pivot is lost to rounding becomes zeros. The diagonal should be near 1.
    """
    size, least = len(matrix), 10 * float(jnp.finfo(matrix.dtype).eps)
    rows = _eliminate(matrix, used, least, inverts=True)
    pivots = diagonal(rows)
    below = np.tri(size, k=-1, dtype=bool) & (pivots > least)[None]
    scales = jnp.where(pivots > least, lax.rsqrt(pivots), 0)
    return jnp.where(below, rows, np.eye(size, dtype=matrix.dtype)) * scales[:, None]


def gram_root(vectors: jax.Array) -> jax.Array:
    """`orthogonalise`'s R in one pass over long `vectors`, with half the digits."""
    products = gram(vectors)
    lengths = materialised(jnp.sqrt(diagonal(products)))
    units = materialised(jnp.where(lengths > 0, 1 / lengths, 0))
    least = 10 * float(jnp.finfo(vectors.dtype).eps)
    rows = _eliminate(products * units[:, None] * units[None], len(vectors), least)
    pivots = diagonal(rows)[:, None]
    return rows * materialised(jnp.where(pivots > least, lax.rsqrt(pivots), 0)) * lengths[None]


def solve_positive(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """x with matrix @ x = vector, by Gauss–Jordan elimination: `matrix` is positive definite."""

    def clear_column(j: jax.Array, rows: jax.Array) -> jax.Array:
        row, column = (lax.dynamic_index_in_dim(rows, j, axis) for axis in (0, 1))
        row /= lax.dynamic_index_in_dim(row, j, 1)
        return jnp.where(indices(len(rows))[:, None] == j, row, rows - column * row)

    both = jnp.column_stack([matrix, vector])
    return staging.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), clear_column, both)[:, -1]


def eigen(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues of a small symmetric matrix, in any order, and its eigenvectors as columns.

    These are Jacobi's rotations. Round r turns all the planes (i, r - i) at once.
    """
    size, places = len(matrix), indices(len(matrix))

    def rotate(number: jax.Array, carry: tuple) -> tuple:
        matrix, vectors = carry
        partners, own = (number - places) % size, jnp.diagonal(matrix)
        coupling = matrix[jnp.minimum(places, partners), jnp.maximum(places, partners)]
        gap, side = take(own, partners) - own, jnp.sign(partners - places)
        side = jnp.where(gap == 0, side.astype(gap.dtype), jnp.sign(gap))
        angles = side * jnp.arctan2(2 * coupling, abs(gap)) / 2

        def turn(rows: jax.Array) -> jax.Array:
            return jnp.cos(angles)[:, None] * rows - jnp.sin(angles)[:, None] * take(rows, partners)

        return turn(turn(matrix).T), turn(vectors)

    start = matrix, jnp.eye(size, dtype=matrix.dtype)
    matrix, vectors = staging.fori_loop(jnp.int32(0), jnp.int32(_SWEEPS * size), rotate, start)
    return jnp.diagonal(matrix), vectors.T


def _eliminate(
    rows: jax.Array, used: jax.Array | int, least: float | None = None, inverts: bool = False
) -> jax.Array:
    """Gauss's elimination, which turns U D Uᵀ into D Uᵀ, for a lower triangular U of unit diagonal.

    With `least`, a row whose pivot is no larger is skipped. If it `inverts`, the entries below the
    diagonal become those of U⁻¹ instead of zeros.
    """
    places = indices(len(rows))

    def clear_column(j: jax.Array, rows: jax.Array) -> jax.Array:
        row = take(rows, j)
        pivot = take(row, j)
        below = places > j if least is None else (places > j) & (pivot > least)
        factors = jnp.where(below, row / pivot, 0)
        if inverts:
            row += (places == j).astype(row.dtype)
        return rows - factors[:, None] * row[None]

    return staging.fori_loop(jnp.int32(0), jnp.int32(used), clear_column, rows)


def diagonal(matrix: jax.Array) -> jax.Array:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def orthogonalise(vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Qᵀ and R for the matrix whose columns are `vectors`, by modified Gram–Schmidt.

    A vector that depends on those before it exactly becomes zeros.
    """
    places = indices(len(vectors))

    def project_out(vectors: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        vector = take(vectors, j)
        length = norm(vector)
        unit = vector / jnp.where(length > 0, length, 1)
        parts = jnp.where(places > j, (vectors * unit[None]).sum(1), 0)
        here = places == j
        rest = vectors - parts[:, None] * unit[None]
        return jnp.where(here[:, None], unit[None], rest), jnp.where(here, length, parts)

    return staging.scan(project_out, vectors, places)
