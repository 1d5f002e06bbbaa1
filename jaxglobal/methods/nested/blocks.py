"""Which variables each level searches, and how the budget and the batch are divided."""

import collections
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import checks
from jaxglobal.base.trees import is_traced
from jaxglobal.space.space import Space

Blocks = tuple[int, ...] | tuple[tuple[int | str, ...], ...]

_FORMS = "sizes such as [2, 3], or lists of variables such as [[0, 4], [1, 2, 3]] or [['a'], ['b']]"


def parse(blocks: Any) -> Blocks:
    """`blocks` as a tuple of sizes, or of tuples of variables."""
    blocks = blocks.tolist() if isinstance(blocks, np.ndarray) else blocks
    if isinstance(blocks, str) or not isinstance(blocks, Sequence):
        raise TypeError(f"blocks must be {_FORMS}, got {blocks!r}")
    if len(blocks) < 2:
        raise ValueError(f"blocks must hold two or more, the outermost first, got {blocks!r}")
    listed = [isinstance(block, Sequence) or np.ndim(block) > 0 for block in blocks]
    if not any(listed):
        return tuple(checks.whole("each size in blocks", size) for size in blocks)
    if not all(listed) or not all(map(len, blocks)):
        raise ValueError(f"blocks must be {_FORMS}, not both and none empty, got {blocks!r}")
    return tuple(
        tuple(
            name if isinstance(name, str) else checks.whole("each number in blocks", name, 0)
            for name in ([block] if isinstance(block, str) else block)
        )
        for block in blocks
    )


def columns(blocks: Any, space: Space) -> list[list[int]]:
    """The columns of a row that each block holds."""
    if isinstance(blocks[0], int):
        if sum(blocks) != space.width:
            raise ValueError(
                f"blocks {list(blocks)} add up to {sum(blocks)} variables, "
                f"but bounds has {space.width}"
            )
        ends = itertools.accumulate(blocks)
        return [list(range(end - size, end)) for size, end in zip(blocks, ends, strict=True)]
    found = [[at for name in block for at in space.find(name, "blocks")] for block in blocks]
    counts = collections.Counter(itertools.chain(*found))
    for column, name in enumerate(space.names):
        if counts[column] != 1:
            raise ValueError(
                f"blocks must hold each variable once, but hold {name!r} {counts[column]} times"
            )
    return found


def coordinates(space: Space, block: Sequence[int]) -> tuple[int, ...]:
    """Where the free variables of a block are in a point."""
    return tuple(space.free.index(column) for column in block if column in space.free)


def subspace(space: Space, block: Sequence[int]) -> Space:
    """The space of a block. Real variables span [0, 1], so derivatives need no conversion."""
    owners = [leaf for leaf in space.leaves for _ in range(leaf.size)]
    leaves = tuple(
        replace(owners[c], shape=(), log=owners[c].log and owners[c].levels > 0) for c in block
    )
    discrete = np.array([leaf.levels > 0 for leaf in leaves])
    free = np.isin(block, space.free)
    xp, at = jnp if is_traced(space) else np, np.array(block, np.int32)
    return Space(
        lower=xp.where(discrete, space.lower[at], np.zeros((), space.dtype)),
        upper=xp.where(discrete, space.upper[at], free.astype(space.dtype)),
        leaves=leaves,
        structure=jax.tree.structure([0] * len(block)),
        free=tuple(np.flatnonzero(free).tolist()),
    )


def divide_budget(given: Sequence[int | None], spaces: list[Space], total: int) -> list[int]:
    """A budget for each level. Open ones get the same number of trials along every axis."""
    budgets = {
        level: int(min(budget, spaces[level].size, total))
        for level, budget in enumerate(given)
        if budget is not None
    }
    # A level with few points cannot use its part, so it goes first and leaves the rest.
    waiting = sorted(
        (level for level, budget in enumerate(given) if budget is None),
        key=lambda level: math.log(spaces[level].size) / max(spaces[level].dimension, 1),
    )
    for turn, level in enumerate(waiting):
        axes = sum(spaces[later].dimension for later in waiting[turn:])
        part = (total / math.prod(budgets.values())) ** (spaces[level].dimension / max(axes, 1))
        budgets[level] = int(max(min(part + 1e-6, spaces[level].size), 1))
    return [budgets[level] for level in range(len(given))]


def divide_batch(
    given: Sequence[int | None], natural: list[int], budgets: list[int], total: int, copies: int
) -> list[int]:
    """A batch size for each level, with a product of at least `total` if any is left open."""
    sizes = list(natural)
    waiting = [level for level, size in enumerate(given) if size is None]
    if given[0] is None:
        sizes[0] = max(sizes[0], copies)
    for level in waiting:
        spare = -(-total // math.prod(sizes))
        if level != waiting[-1]:
            # Whole inner searches side by side waste the least, while eight rounds are left.
            most = max(budgets[level] // 8 // sizes[level], 1)
            spare = max(n for n in range(1, min(spare, most) + 1) if spare % n == 0)
        sizes[level] *= spare
    return sizes
