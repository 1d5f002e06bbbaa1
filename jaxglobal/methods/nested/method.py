"""`Nested`: its options, and the searches that they call for."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from typing import Any

from jaxglobal.base import checks
from jaxglobal.base.trees import options, static
from jaxglobal.engine.assemble import assemble
from jaxglobal.engine.engine import Engine
from jaxglobal.engine.method import BaseMethod, Setup
from jaxglobal.engine.user_method import as_built_in
from jaxglobal.methods.hybrid import Hybrid
from jaxglobal.methods.nested import blocks
from jaxglobal.methods.nested.grid import Grid
from jaxglobal.methods.nested.rounds import TwoLevels

_DESCENTS = Hybrid(separable=False, evolution=False, hops=False)
_GRID_BATCH, _MAX_GRID_BATCH = 64, 1024
_LEAST_STEP = 1e-5  # An inner minimum has too few digits for shorter differences.


@options
class Nested(BaseMethod):
    """The block nested scheme: each trial of a level is a search over the blocks inside it.

    `methods`, `budgets` and `batch_sizes` take one entry for each level, or one for all. An entry
    of None is chosen automatically.

    Args:
        blocks: the levels, outermost first: their sizes, or their variables by number or name.
        methods: a method, or "grid" for a uniform grid. By default a `Hybrid` with descents alone.
        budgets: the trials of one search at that level. `max_trials` still caps the true ones.
        batch_sizes: the parallelisation vector. The inner searches of a batch run as one `vmap`.
        costly: `costly(u, *args)`, the part of the objective that depends on the outermost block
            alone. It is called from Python once for each outer trial, and `fun` becomes
            `fun(x, costly_value, *args)`.
    """

    blocks: Any = static()
    _: KW_ONLY
    methods: Any = None
    budgets: Any = static(default=None)
    batch_sizes: Any = static(default=None)
    costly: Callable[..., Any] | None = static(default=None)

    def __post_init__(self) -> None:
        checks.store(self, blocks=blocks.parse(self.blocks))
        outer, *inner = self._each("methods")
        if outer is None and self.costly is not None:
            # Without gradients, a descent from every promising trial doubles the costly calls.
            outer = replace(_DESCENTS, descend="records", multistart=0)
        checks.store(self, methods=tuple(map(_method, (outer, *inner))))
        for name in "budgets", "batch_sizes":
            sizes = (None if n is None else checks.whole(name, n) for n in self._each(name))
            checks.store(self, **{name: tuple(sizes)})
        if self.costly is not None and not callable(self.costly):
            raise TypeError(f"costly must be callable as costly(u, *args), got {self.costly!r}")

    def runs_user_code(self) -> bool:
        return any(method.runs_user_code() for method in self.methods)

    def uses_gradients(self) -> bool:
        return any(method.uses_gradients() for method in self.methods)

    def takes_equalities(self) -> bool:
        return any(method.takes_equalities() for method in self.methods)

    def needs_every_value(self) -> bool:
        return any(method.needs_every_value() for method in self.methods)

    def natural_batch_size(self) -> int:
        return math.prod(self._natural())

    def fixes_batch_size(self) -> bool:
        return None not in self.batch_sizes

    def specialise(self, setup: Setup, max_trials: int) -> TwoLevels:
        if setup.ranks.count > 1 and setup.ranks.gather is None:
            raise ValueError("Nested moves in step on all ranks, so it needs asynchronous=False")
        columns = blocks.columns(self.blocks, setup.space)
        spaces = [blocks.subspace(setup.space, block) for block in columns]
        budgets = blocks.divide_budget(self.budgets, spaces, max_trials)
        sizes = blocks.divide_batch(
            self.batch_sizes, self._natural(), budgets, setup.batch_size, setup.ranks.count
        )
        # No batch is larger than its search, and a grid's budget sets its spacing.
        sizes = [min(size, budget) for size, budget in zip(sizes, budgets, strict=True)]
        open_ended = self.budgets[0] is None and not isinstance(self.methods[0], Grid)

        def level(block: list[int], method: BaseMethod, hinted: bool, **more: Any) -> Engine:
            space = blocks.subspace(setup.space, block)
            hinted &= not isinstance(method, Grid | Nested)
            options = {"gradients": setup.gradients, "synchronous": setup.synchronous, **more}
            engine = assemble(
                space,
                method,
                constraints=setup.constraints,
                origin=setup.feasibility,
                external=hinted,
                **options,
            )
            return replace(engine, start=space.lower if hinted else None)

        inside = [column for block in columns[1:] for column in block]
        method, budget = self.methods[1], min(math.prod(budgets[1:]), max_trials)
        if len(columns) > 2:
            method = _Middle(
                [len(block) for block in columns[1:]],
                methods=self.methods[1:],
                budgets=budgets[1:],
                batch_sizes=sizes[1:],
            )
        outer = level(
            columns[0],
            self.methods[0],
            hinted=setup.external or isinstance(self, _Middle),
            max_trials=max_trials if open_ended else budgets[0],
            rows=setup.capacity if open_ended else None,
            batch_size=sizes[0],
            gradients=setup.gradients and self.costly is None,
            costly=True,
        )
        return TwoLevels(
            outer=replace(outer, setup=replace(outer.setup, least_step=_LEAST_STEP)),
            inner=level(inside, method, True, max_trials=budget, batch_size=math.prod(sizes[1:])),
            outer_axes=blocks.coordinates(setup.space, columns[0]),
            inner_axes=blocks.coordinates(setup.space, inside),
            open_ended=open_ended,
        )

    def _each(self, name: str) -> tuple[Any, ...]:
        value, levels = getattr(self, name), len(self.blocks)
        if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
            return (value,) * levels
        if len(value) != levels:
            raise ValueError(
                f"{name} must hold {levels} entries, one for each block, got {len(value)}"
            )
        return tuple(value)

    def _natural(self) -> list[int]:
        sizes = [method.natural_batch_size() for method in self.methods]
        if isinstance(self.methods[-1], Grid):  # Its trials do not depend on each other.
            sizes[-1] = min(self.budgets[-1] or _GRID_BATCH, _MAX_GRID_BATCH)
        return [given or size for given, size in zip(self.batch_sizes, sizes, strict=True)]


class _Middle(Nested):
    """The levels inside the outermost, whose searches start from the best point so far."""


def _method(method: Any) -> BaseMethod:
    if method is None:
        return _DESCENTS
    if isinstance(method, str) and method == "grid":
        return Grid()
    if (chosen := as_built_in(method)) is None or isinstance(method, Nested):
        raise TypeError(
            'methods must hold instances such as jg.GlobalSearch(), "grid" or None, '
            f"and for more levels give more blocks; got {method!r}"
        )
    return chosen
