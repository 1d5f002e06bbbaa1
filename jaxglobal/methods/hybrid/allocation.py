"""How the budget is shared among the stages.

Each stage earns an allowance with every trial, at its rate, and may ask for points while it lasts.
What no stage takes goes to the global search, which therefore never stops.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base.trees import arrays
from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid import policy

ACCOUNTS = DESCENT, SEPARABLE, EVOLUTION, HOPPING, POLISHING = range(5)


@arrays
class Allocation:
    allowance: jax.Array  # [accounts] In trials.
    # The recent share of descents that found a new minimum. While it is low, most are known.
    discovery_rate: jax.Array  # []
    hop_success_rate: jax.Array  # [] The same for the descents from hops alone.


def init(setup: Setup) -> Allocation:
    allowance = np.full(len(ACCOUNTS), -policy.DELAY * setup.dimension, np.float32)
    allowance[DESCENT] = _ceiling(setup)
    allowance[POLISHING] = -policy.POLISHING_DELAY
    # With gradients, the trials that a descent takes soon stop growing with the dimension.
    counted = min(setup.dimension, policy.HIGH_DIMENSION) if setup.gradients else setup.dimension
    allowance[HOPPING] = -policy.HOPPING_DELAY * counted
    return Allocation(
        allowance=jnp.asarray(allowance),
        discovery_rate=jnp.float32(0),
        hop_success_rate=jnp.float32(policy.FIRST_HOP_SUCCESS_RATE),
    )


def settle(
    setup: Setup,
    allocation: Allocation,
    used: np.ndarray,
    leading: jax.Array,
    failures: jax.Array,
    spent: jax.Array,
    total: jax.Array,
) -> Allocation:
    """Charge the accounts that are `used` for the points `spent`, and share out the `total`.

    `failures` counts the separable stage's passes through the record since it last set one.
    """
    n, place = setup.dimension, np.arange(len(ACCOUNTS))
    sparse = policy.sparseness(n)
    learnable = 1 / max(n / policy.LEARNABLE, 1) ** 2
    scale = used * np.where((place == SEPARABLE) | (place == EVOLUTION), learnable, 1)

    def weight(parts: tuple[float, ...]) -> np.ndarray:
        return (scale * np.append(parts, 0)).astype(np.float32)

    if_sparse = (
        policy.IF_HIGH_DIMENSION if setup.gradients else policy.IF_HIGH_DIMENSION_WITHOUT_GRADIENTS
    )
    weights = weight(policy.FLOOR) + weight(if_sparse) * (
        sparse * max(n / policy.HIGH_DIMENSION, 1) ** 0.5
    )
    weights += allocation.discovery_rate**policy.RUGGEDNESS * weight(policy.IF_RUGGED)
    success = jnp.minimum(allocation.hop_success_rate / policy.HOP_SUCCESS_RATE, 1) ** 2
    weights += success * (weight(policy.IF_HOPS_SUCCEED) * (1 - sparse))
    # A function that is not separable soon shows it.
    weights /= jnp.where(place == SEPARABLE, 1 + failures, 1).astype(jnp.float32) ** 2
    weights = jnp.maximum(weights, leading * weight((policy.LEADING,) * POLISHING))
    share = policy.LOCAL_SHARE
    if not setup.gradients:
        share += sparse * (policy.LOCAL_SHARE_IN_HIGH_DIMENSION - share)
    rates = share * weights / jnp.maximum(weights.sum(), 1)
    # The descent from a hop draws on both accounts.
    rates += jnp.where(place == DESCENT, rates[HOPPING], 0)
    # Where there are many minima, the best few keep changing.
    polishing = policy.POLISHING * (1 - allocation.discovery_rate) ** 2
    rates += jnp.where(place == POLISHING, polishing / max(n, 2), 0)
    allowance = allocation.allowance + rates * total.astype(jnp.float32) - spent.astype(jnp.float32)
    return replace(allocation, allowance=jnp.minimum(allowance, _ceiling(setup)))


def observe(
    allocation: Allocation, hopped: jax.Array, new: jax.Array, escaped: jax.Array
) -> Allocation:
    """Learn whether a descent found a `new` minimum, or `escaped` to a known one by a hop."""
    discovery_rate, hop_success_rate = allocation.discovery_rate, allocation.hop_success_rate
    change = ((new | escaped).astype(jnp.float32) - hop_success_rate) / policy.MEMORY
    return replace(
        allocation,
        discovery_rate=discovery_rate + (new.astype(jnp.float32) - discovery_rate) / policy.MEMORY,
        hop_success_rate=jnp.where(hopped, hop_success_rate + change, hop_success_rate),
    )


def _ceiling(setup: Setup) -> float:
    return float(policy.MOST_ALLOWANCE * (setup.dimension + 1) + setup.batch_size)
