"""How the budget is shared among the stages.

Each stage earns an allowance with every trial, at its rate, and may ask for points while it lasts.
What no stage takes goes to the global search, which therefore never stops.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import arrays
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import policy

ACCOUNTS = DESCENT, SEPARABLE, EVOLUTION, HOPPING, POLISHING, RECOMBINATION = range(6)


@arrays
class Allocation:
    allowance: jax.Array  # [accounts] In trials.
    # The recent share of descents that found a new minimum. While it is low, most are known.
    discovery_rate: jax.Array  # []
    hop_success_rate: jax.Array  # [] The same for the descents from hops alone.
    # The values at which the best descent from an arbitrary point began and ended. They are kept
    # only with many variables and no gradients, where descents and evolution cost about the same.
    deepest: jax.Array | None  # [2]


class Signs(NamedTuple):
    """What the runs show of each stage's use."""

    used: np.ndarray  # [accounts]
    leading: jax.Array  # [accounts] A run is improving the record.
    separability: Any  # [] Below 1 after passes that set no record.
    favoured: Any  # [accounts] At most one, which takes most trials for now. Or None.
    record: jax.Array  # [] Its value.


def init(setup: Setup) -> Allocation:
    allowance = np.full(len(ACCOUNTS), -policy.DELAY * setup.dimension, np.float32)
    allowance[DESCENT] = _ceiling(setup)
    allowance[POLISHING] = -policy.POLISHING_DELAY
    # With gradients, the trials that a descent takes soon stop growing with the dimension.
    counted = min(setup.dimension, policy.HIGH_DIMENSION) if setup.gradients else setup.dimension
    allowance[HOPPING] = -policy.HOPPING_DELAY * counted
    compared = policy.sparseness(setup.dimension) > 0 and not setup.gradients
    return Allocation(
        allowance=jnp.asarray(allowance),
        deepest=jnp.full(2, jnp.inf, setup.dtype) if compared else None,
        discovery_rate=jnp.float32(0),
        hop_success_rate=jnp.float32(policy.FIRST_HOP_SUCCESS_RATE),
    )


def settle(
    setup: Setup, allocation: Allocation, signs: Signs, spent: jax.Array, total: jax.Array
) -> Allocation:
    """Charge the accounts for the points `spent`, and share out the `total`."""
    n, place = setup.dimension, np.arange(len(ACCOUNTS))
    sparse = policy.sparseness(n)
    learnable = 1 / max(n / policy.LEARNABLE, 1) ** 2
    scale = signs.used * np.where((place == SEPARABLE) | (place == EVOLUTION), learnable, 1)

    def weight(parts: tuple[float, ...]) -> np.ndarray:
        return (scale * np.append(parts, (0, 0))).astype(np.float32)

    if_sparse = (
        policy.IF_HIGH_DIMENSION if setup.gradients else policy.IF_HIGH_DIMENSION_WITHOUT_GRADIENTS
    )
    weights = weight(policy.FLOOR) + weight(if_sparse) * (
        sparse * max(n / policy.HIGH_DIMENSION, 1) ** 0.5
    )
    rugged = allocation.discovery_rate**policy.RUGGEDNESS
    if allocation.deepest is not None:
        first, last = allocation.deepest - signs.record
        shortfall = jnp.where(last < first, last / first, jnp.isfinite(first)).astype(jnp.float32)
        smooth = sparse * jnp.clip(2 - shortfall / policy.SHORTFALL, 0, 1)
        weights += smooth * weight(policy.IF_SMOOTH) + (sparse - smooth) * weight(policy.IF_ROUGH)
        rugged *= 1 - smooth
    weights += rugged * weight(policy.IF_RUGGED)
    success = jnp.minimum(allocation.hop_success_rate / policy.HOP_SUCCESS_RATE, 1) ** 2
    weights += success * (weight(policy.IF_HOPS_SUCCEED) * (1 - sparse))
    weights *= jnp.where(place == SEPARABLE, signs.separability, 1).astype(jnp.float32) ** 2
    weights = jnp.maximum(weights, signs.leading * weight((policy.LEADING,) * POLISHING))
    share = policy.LOCAL_SHARE
    if not setup.gradients:
        share += sparse * (policy.LOCAL_SHARE_IN_HIGH_DIMENSION - share)
    rates = share * weights / jnp.maximum(weights.sum(), 1)
    # The descent from a hop draws on both accounts.
    rates += jnp.where(place == DESCENT, rates[HOPPING], 0)
    # Where there are many minima, the best few keep changing.
    polishing = policy.POLISHING * (1 - allocation.discovery_rate) ** 2
    rates += jnp.where(place == POLISHING, polishing / max(n, 2), 0)
    if signs.favoured is not None:
        taken = signs.favoured * np.float32(policy.FAVOURED_SHARE)
        rates = taken + rates * (1 - taken.sum())
    allowance = allocation.allowance + rates * total.astype(jnp.float32) - spent.astype(jnp.float32)
    return replace(allocation, allowance=jnp.minimum(allowance, _ceiling(setup)))


def observe(allocation: Allocation, hopped: jax.Array, new: jax.Array) -> Allocation:
    """Learn whether a descent found a `new` minimum."""
    discovery_rate, hop_success_rate = allocation.discovery_rate, allocation.hop_success_rate
    change = (new.astype(jnp.float32) - hop_success_rate) / policy.MEMORY
    return replace(
        allocation,
        discovery_rate=discovery_rate + (new.astype(jnp.float32) - discovery_rate) / policy.MEMORY,
        hop_success_rate=jnp.where(hopped, hop_success_rate + change, hop_success_rate),
    )


def measure(allocation: Allocation, first: jax.Array, last: jax.Array, do: jax.Array) -> Allocation:
    """Learn that a descent from an arbitrary point went from the `first` value to the `last`."""
    if (old := allocation.deepest) is None:
        return allocation
    deepest = jnp.where(do & (last < old[1]), jnp.stack([first, last]), old)
    return replace(allocation, deepest=deepest)


def _ceiling(setup: Setup) -> float:
    return float(policy.MOST_ALLOWANCE * (setup.dimension + 1) + setup.batch_size)
