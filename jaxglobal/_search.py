"""`Search`: the pure ask/tell interface."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal._keywords import with_advice
from jaxglobal.base import checks
from jaxglobal.base.trees import argmax, arrays, is_traced, ordinals, select, take, tally
from jaxglobal.engine import assemble
from jaxglobal.engine.engine import Batch, Engine, State
from jaxglobal.engine.method import Method
from jaxglobal.engine.result import Result, map_x
from jaxglobal.methods import choose_method
from jaxglobal.objective.functions import parse_tolerance
from jaxglobal.programs import forks, settings
from jaxglobal.space.parse import broadcast_to_start, parse_bounds
from jaxglobal.store import repeats, tickets
from jaxglobal.store.feasibility import Feasibility


@arrays
class SearchState:
    run: State
    tickets: tickets.Tickets
    outside: jax.Array  # [] Points told that were not asked for, and that freed no pending one.
    repeats: repeats.Repeats


class Search:
    """A search that leaves evaluation to the caller.

    Every method is a pure function of the state, and works under `jit`, `vmap` and `lax.scan`.

    Args:
        bounds, method, max_trials, batch_size, target, patience, x0: as for `minimize`.
        constraints: how many constraint values `tell` receives with each point.
        equalities: how many values of equalities it receives.
        equality_tol, ordered: as for `minimize`. With `ordered=False`, every value is expected.
        jac: `tell` receives gradients too.

    >>> import jaxglobal as jg
    >>> search = jg.Search([(-5, 5)], method=jg.GlobalSearch(), max_trials=200, batch_size=4)
    >>> state = search.init()
    >>> while not search.done(state):
    ...     x, state = search.ask(state)
    ...     state = search.tell(state, x, (x[:, 0] - 1) ** 2)
    >>> round(float(search.result(state).x[0]), 1)
    1.0
    """

    @with_advice
    def __init__(
        self,
        bounds: Any,
        *,
        method: Method | None = None,
        max_trials: int | None = None,
        batch_size: int | None = None,
        target: Any = None,
        patience: int | None = None,
        x0: Any = None,
        constraints: int = 0,
        equalities: int = 0,
        equality_tol: float | None = None,
        ordered: bool = True,
        jac: bool = False,
    ) -> None:
        forks.refuse_xla()
        checks.one_of("jac", jac, False, True)
        self._space, method = parse_bounds(broadcast_to_start(bounds, x0)), choose_method(method)
        max_trials = assemble.choose_budget(self._space, max_trials)
        if batch_size is None:
            batch_size = assemble.choose_batch_size(method, max_trials, jax.default_backend())
        checks.one_of("ordered", ordered, True, False)
        below = checks.whole("constraints", constraints, least=0)
        level = checks.whole("equalities", equalities, least=0)
        self._jac, self._counts = jac, {"constraints": below, "equalities": level}
        guards = below if ordered else 0
        self._build = functools.partial(
            assemble.assemble,
            self._space,
            batch_size=batch_size,
            target=target,
            patience=patience,
            x0=x0,
            constraints=(1,) * (below + level),
            feasibility=Feasibility(guards, below - guards, level, parse_tolerance(equality_tol)),
            gradients=jac,
            external=True,
            synchronous=False,
            costly=True,
        )
        self._engine = self._build(method, max_trials=max_trials, spare=max_trials)

    @property
    def batch_size(self) -> int:
        return self._engine.setup.batch_size

    @property
    def max_trials(self) -> int:
        return self._engine.rows

    def init(self) -> SearchState:
        return _init(self._engine)

    def ask(self, state: SearchState) -> tuple[Any, SearchState]:
        """The next `batch_size` points, batch axis first. They stay pending until told.

        When fewer are left, as at the end of the budget, the batch is filled with repeats of one
        point, which `tell` ignores.
        """
        rows, state = _ask(self._engine, self._checked(state))
        return self._to_x(rows), state

    def tell(
        self,
        state: SearchState,
        x: Any,
        values: Any,
        *,
        constraints: Any = None,
        equalities: Any = None,
        gradients: Any = None,
    ) -> SearchState:
        """Learn the `values`, [k], at any k points `x`, asked for or not, in any order.

        Args:
            constraints: [k, m]. Entries after the first violated one may be NaN, as may the value.
            equalities: [k, their number], with their signs.
            gradients: with `jac=True`, the gradient of the objective, shaped like `x`; under
                constraints, a sequence: each constraint's, each equality's, and the objective's.
        """
        space, given = self._space, {"constraints": constraints, "equalities": equalities}
        values, given, gradients = checks.unmasked((values, given, gradients))
        xp = jnp if is_traced((values, given)) else np
        values = xp.asarray(values, space.dtype)
        if values.ndim not in (1, 2) or values.size != len(values):
            raise ValueError(
                f"values must hold one number for each point, got shape {values.shape}"
            )
        count = len(values)
        rows = space.from_x(x, "x", (count,))
        limits = []
        for name, number in self._counts.items():
            table = np.zeros((count, 0)) if given[name] is None else given[name]
            limits.append(xp.asarray(table, space.dtype))
            if limits[-1].shape != (count, number) and (limits[-1].shape, number) != ((count,), 1):
                raise ValueError(
                    f"{name} must have shape {(count, number)}, as set by "
                    f"Search({name}={number}), got {limits[-1].shape}"
                )
        if not is_traced((rows, space)) and not all(map(space.contains, rows)):
            raise ValueError("x must lie within bounds, with whole values for integers")
        if not count:
            return state
        values = xp.column_stack([*limits, values])
        jacobians = self._jacobians(gradients, count)
        new, lost = _tell(self._engine, self._checked(state), rows, values, jacobians)
        if not is_traced(lost) and lost:
            raise ValueError(
                f"{lost} of these points would exceed max_trials={self.max_trials}; "
                "make room with search.grow(state, max_trials) and tell them again"
            )
        return new

    def done(self, state: SearchState) -> jax.Array:
        return _done(self._engine, self._checked(state).run)

    def result(self, state: SearchState) -> Result:
        return map_x(self._to_x, _summary(self._engine, self._checked(state).run))

    def grow(self, state: SearchState, max_trials: int) -> tuple["Search", SearchState]:
        """A search with a larger budget, and `state` moved into it. Call it outside `jit`."""
        max_trials = checks.whole("max_trials", max_trials, least=self.max_trials)
        larger = copy.copy(self)
        larger._engine = self._build(self._engine.method, max_trials=max_trials, spare=max_trials)
        return larger, replace(state, run=_grow(larger._engine, self._checked(state).run))

    def _checked(self, state: Any) -> SearchState:
        shape = self.max_trials, self._space.width
        if not isinstance(state, SearchState) or state.run.log.rows.shape != shape:
            raise ValueError(
                "state must come from this search's init, ask or tell; "
                "after grow, use the search that it returned"
            )
        return state

    @settings.neutrally
    def _to_x(self, rows: jax.Array) -> Any:
        if self._space.numeric:
            return self._space.to_x(rows)
        if is_traced(rows):
            raise TypeError("bounds: under jit or vmap, a Choice must hold numbers")
        return self._space.to_x(np.asarray(rows))

    def _jacobians(self, gradients: Any, count: int) -> Any:
        if gradients is None:
            return None
        if not self._jac:
            raise ValueError("gradients were given, so create the search with jac=True")
        outputs = self._engine.outputs
        each = [gradients] if outputs == 1 else list(gradients)
        if len(each) != outputs:
            raise ValueError(f"gradients must hold {outputs}: each constraint's, then fun's")
        plain = replace(
            self._space, leaves=tuple(replace(a, choice=None) for a in self._space.leaves)
        )
        return jnp.stack([plain.from_x(one, "gradients", (count,)) for one in each], axis=1)


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return settings.neutrally(jax.jit(function))


_done, _summary, _grow = _compiled(Engine.done), _compiled(Engine.summary), _compiled(Engine.grow)


@_compiled
def _init(engine: Engine) -> SearchState:
    setup, width = engine.setup, engine.setup.space.width
    book = tickets.empty(max(4 * setup.batch_size, 128), width, setup.dimension, setup.dtype)
    copies = repeats.empty(width, setup.dtype)
    return SearchState(run=engine.init(), tickets=book, outside=jnp.int32(0), repeats=copies)


@_compiled
def _ask(engine: Engine, state: SearchState) -> tuple[jax.Array, SearchState]:
    batch, run = engine.ask(state.run)
    book = tickets.issue(state.tickets, batch.rows, batch.points, batch.tickets, batch.valid)
    # An empty batch repeats a trial, or else a pending point, so that no new value is ignored.
    earlier = jnp.where(run.log.count > 0, run.log.rows[0], take(book.rows, argmax(book.issued)))
    empty = ~batch.valid.any() & (run.log.count + run.pending > 0)
    filler = jnp.where(empty, earlier, take(batch.rows, argmax(batch.valid)))
    copies = repeats.add(state.repeats, filler, tally(~batch.valid))
    rows = select(batch.valid, batch.rows, filler[None])
    return rows, replace(state, run=run, tickets=book, repeats=copies)


@_compiled
def _tell(
    engine: Engine, state: SearchState, rows: jax.Array, values: jax.Array, jacobians: Any
) -> tuple[SearchState, jax.Array]:
    book, asked, points, numbers = tickets.redeem(state.tickets, rows)
    copies, repeated = repeats.redeem(state.repeats, rows, ~asked)
    valid = asked | (jax.vmap(engine.setup.space.contains)(rows) & ~repeated)
    own = Batch(rows=rows, points=points, tickets=numbers, valid=valid)
    # A pending point whose ticket has been overwritten comes back as if from outside.
    forgotten = state.run.pending - tally(state.tickets.issued >= 0)
    outside = valid & ~asked & (ordinals(valid & ~asked) >= forgotten)
    batch = select(asked, own, engine.external(rows, valid))
    run = engine.tell(engine.expect(state.run, outside), batch, values, jacobians)
    lost = tally(valid) - (run.log.count - state.run.log.count)
    # Once the pending points no longer fit, the outside ones must have been told in their place.
    others = state.outside + tally(outside)
    freed = jnp.where(run.log.count + run.pending > engine.limit, others, 0)
    run = replace(run, pending=jnp.maximum(run.pending - freed, 0))
    return replace(state, run=run, tickets=book, outside=others - freed, repeats=copies), lost
