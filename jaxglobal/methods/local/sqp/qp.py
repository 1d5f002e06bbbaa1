"""The step's subproblem: min |z|²/2 + gradient·z with rows @ z <= limits.

It is solved as in Goldfarb and Idnani, "A numerically stable dual method for solving strictly
convex quadratic programs": from the unconstrained minimum, take in the most violated row, until
none is left. At most N rows are active, so the cost is linear in the number of rows.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.backend import staging
from jaxglobal.base.linalg import norm
from jaxglobal.base.trees import argmax, arrays, indices, select, take

# Rows that z = 0 violates may all fall short by one share of their violation, as in Kraft's
# SLSQP, so there is always a solution. Falling short entirely costs as a step this much longer.
_ELASTIC = 100.0
_DEPENDENT = 200  # Rounding errors by which a row must stand out of the span of the active ones.
_NONE = -1


@arrays
class Solution:
    step: jax.Array  # [N]
    multipliers: jax.Array  # [rows]
    shortfall: jax.Array  # [] The share of each violation that the step leaves.


@arrays
class _ActiveSet:
    """There are n = N + 1 variables, the shortfall last, and as many slots for active rows."""

    z: jax.Array  # [n]
    # [n, n] For the active slots, the dual basis of their rows; for the others, an orthonormal
    # basis of the directions that those leave free.
    basis: jax.Array
    held: jax.Array  # [n] The row in each slot.
    multipliers: jax.Array  # [n]
    settled: jax.Array  # [rows] Active, or implied by the active ones but for rounding.
    entering: jax.Array  # [] The row being taken in,
    pressure: jax.Array  # [] and its multiplier so far.
    turns: jax.Array  # []


def solve(gradient: jax.Array, rows: jax.Array, limits: jax.Array) -> Solution:
    """Rows of zeros are ignored."""
    precision, n = jnp.finfo(rows.dtype), len(gradient) + 1
    sizes = norm(rows)
    used = sizes > 0
    sizes = jnp.where(used, sizes, 1)
    limits = jnp.where(used, limits / sizes, 0)
    scale = jnp.maximum(jnp.maximum(norm(gradient), -limits.min()), precision.tiny)
    limits /= scale
    rows = jnp.column_stack([rows / sizes[:, None], jnp.minimum(limits, 0) / _ELASTIC])

    def choose(state: _ActiveSet) -> _ActiveSet:
        """Put right the rounding of z on the active rows, and find the next row to take in."""
        normals, levels = take((rows, limits), state.held)
        errors = jnp.where(state.held >= 0, (normals * state.z[None]).sum(1) - levels, 0)
        z = state.z - (errors[:, None] * state.basis).sum(0)
        terms = rows * z[None]
        excess = (terms - 8 * precision.eps * abs(terms)).sum(1) - limits
        excess = jnp.where(state.settled, 0, excess)
        worst = jnp.where(excess.max() > 0, argmax(excess), _NONE)
        return replace(state, z=z, entering=jnp.where(state.entering < 0, worst, state.entering))

    start = _ActiveSet(
        z=jnp.append(-gradient / scale, 0),
        basis=jnp.eye(n, dtype=rows.dtype),
        held=jnp.full(n, _NONE, jnp.int32),
        multipliers=jnp.zeros(n, rows.dtype),
        settled=jnp.zeros_like(used),
        entering=jnp.int32(_NONE),
        pressure=jnp.zeros((), rows.dtype),
        turns=jnp.int32(0),
    )
    end = staging.while_loop(
        # Rows seldom leave again; the limit only ends a cycle that rounding has caused.
        lambda state: (state.turns == 0) | ((state.entering >= 0) & (state.turns < 5 * n + 20)),
        lambda state: choose(_pivot(state, *take((rows, limits), state.entering))),
        start,
    )
    slots = indices(len(rows))[:, None] == end.held[None]
    multipliers = jnp.where(slots, end.multipliers[None], 0).sum(1) * (scale / sizes)
    return Solution(
        step=end.z[:-1] * scale, multipliers=multipliers, shortfall=end.z[-1] / _ELASTIC
    )


def _pivot(state: _ActiveSet, normal: jax.Array, limit: jax.Array) -> _ActiveSet:
    """Move towards the entering row, until it holds or an active row's multiplier reaches zero."""
    basis, active = state.basis, state.held >= 0
    parts = (basis * normal[None]).sum(1)
    free, bound = jnp.where(active, 0, parts), jnp.where(active, parts, 0)
    direction, square = (free[:, None] * basis).sum(0), (free * free).sum()
    noise = _DEPENDENT * jnp.finfo(basis.dtype).eps
    independent = square > noise**2
    full = jnp.where(independent, ((normal * state.z).sum() - limit) / square, jnp.inf)
    ratios = jnp.where(bound > noise * abs(bound).max(), state.multipliers / bound, jnp.inf)
    length = jnp.minimum(full, ratios.min())
    moves = jnp.isfinite(length) & (state.entering >= 0)
    length = jnp.where(moves, length, 0)
    joins = moves & (full <= length)
    leaves = moves & ~joins
    slot = argmax(jnp.where(joins, abs(free), -ratios))
    here, (old, part) = indices(len(basis)) == slot, take((basis, free), slot)

    # A Householder reflection gathers the free part of the normal in one slot.
    pivot = jnp.copysign(jnp.sqrt(square), part)
    mirror = (free + here * pivot) / (square + pivot * part)
    joined = basis - mirror[:, None] * (direction + pivot * old)[None]
    new = jnp.where(joins, direction / square, old * lax.rsqrt((old * old).sum()))
    overlap = jnp.where(joins, bound, active * (basis * new[None]).sum(1))
    changed = jnp.where(joins, joined, basis) - overlap[:, None] * new[None]
    here &= moves
    numbers, pressure = indices(len(state.settled)), state.pressure + length
    held = jnp.where(here, jnp.where(joins, state.entering, _NONE), state.held)
    remaining = (numbers[:, None] == held[None]).any(1)
    return _ActiveSet(
        z=state.z - length * direction,
        basis=select(moves, select(here, new[None], changed), basis),
        held=held,
        multipliers=jnp.where(
            here, joins * pressure, jnp.maximum(state.multipliers - length * bound, 0)
        ),
        settled=jnp.where(leaves, remaining, state.settled | (numbers == state.entering)),
        entering=jnp.where(leaves, state.entering, _NONE),
        pressure=leaves * pressure,
        turns=state.turns + 1,
    )
