"""`Search`: the pure ask/tell interface."""

import copy
import functools
import operator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal._keywords import with_advice
from jaxglobal.backend import forks, settings
from jaxglobal.base import checks
from jaxglobal.base.control import batched_like
from jaxglobal.base.trees import (
    argmax,
    arrays,
    inside_a_trace,
    is_traced,
    ordinals,
    select,
    static,
    take,
    tally,
)
from jaxglobal.engine import assemble
from jaxglobal.engine.engine import Batch, Engine, State
from jaxglobal.engine.method import Method
from jaxglobal.engine.result import Result, map_x
from jaxglobal.methods import choose_method
from jaxglobal.objective import faults
from jaxglobal.objective.functions import parse_tolerance
from jaxglobal.space.parse import NeedsMoreBits, broadcast_to_start, parse_bounds
from jaxglobal.space.space import Space
from jaxglobal.store import repeats, rounding, tickets
from jaxglobal.store.feasibility import Feasibility

_NOT_TRACEABLE = (
    "32 bits are too few for this search's bounds or values, so it cannot be under jit, vmap or "
    "scan: subtract an offset or rescale, call it from plain Python, or enable JAX's x64 flag"
)


@arrays
class SearchState:
    run: State
    tickets: tickets.Tickets
    outside: jax.Array  # [] Points told that were not asked for, and that freed no pending one.
    repeats: repeats.Repeats
    latest: jax.Array  # [p, width] The last batch that was handed out.
    dropped: jax.Array  # [] Points told outside the bounds or past the budget.
    widened: bool = static(default=False)  # Its first values needed 64 bits.


class _Receipt(NamedTuple):
    """The latest batch. If it is told back at once and unchanged, no point has to be looked up."""

    leaves: list[Any]  # Of its `x`.
    batch: Batch
    before: SearchState  # Without its `run`.

    def covers(self, x: Any, rows: Any) -> bool:
        if is_traced((rows, self.batch)):
            leaves = jax.tree.leaves(x)
            return len(leaves) == len(self.leaves) and all(map(operator.is_, leaves, self.leaves))
        return bool(np.all(self.batch.valid)) and np.array_equal(rows, self.batch.rows)


class Search:
    """A search that leaves evaluation to the caller.

    Every method is a pure function of the state, and works under `jit`, `vmap` and `lax.scan`.
    Where float32 cannot hold the bounds or the first values, the search takes 64 bits. It then
    gives NumPy arrays, and must be called from plain Python.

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
        self._bounds, self._method = broadcast_to_start(bounds, x0), choose_method(method)
        self._x64, method = jax.enable_x64.value, self._method
        try:
            space = parse_bounds(self._bounds)
        except NeedsMoreBits:
            space = self._wide_space()
        self._max_trials = max_trials = assemble.choose_budget(space, max_trials)
        if jac and space.conditions:
            raise ValueError("jac=True cannot be combined with variables inside a Choice's options")
        if batch_size is None:
            batch_size = assemble.choose_batch_size(method, max_trials, jax.default_backend())
        checks.one_of("ordered", ordered, True, False)
        below = checks.whole("constraints", constraints, least=0)
        level = checks.whole("equalities", equalities, least=0)
        self._jac, self._counts = jac, {"constraints": below, "equalities": level}
        guards = below if ordered else 0
        self._build = functools.partial(
            assemble.assemble,
            method=method,
            batch_size=batch_size,
            target=target,
            patience=patience,
            x0=x0,
            constraints=(1,) * (below + level),
            feasibility=Feasibility(guards, below - guards, level, parse_tolerance(equality_tol)),
            gradients=jac,
            external=True,
            synchronous=False,
            in_rounds=True,
            costly=True,
        )
        self._engine = self._built(space)

    @property
    def batch_size(self) -> int:
        return self._engine.setup.batch_size

    @property
    def max_trials(self) -> int:
        return self._engine.rows

    def init(self) -> SearchState:
        with self._scope(self._engine):
            return _init(self._engine)

    def ask(self, state: SearchState) -> tuple[Any, SearchState]:
        """The next `batch_size` points, batch axis first. They stay pending until told.

        When fewer are left, as at the end of the budget, the batch is filled with repeats of one
        point, which `tell` ignores.
        """
        with self._scope(engine := self._engine_of(state)):
            batch, new = _ask(engine, state)
            x = self._to_x(engine, new.latest)
        # No field, since it holds for this very object only, and not for one that JAX has rebuilt.
        new.__dict__["receipt"] = _Receipt(jax.tree.leaves(x), batch, replace(state, run=None))  # type: ignore[arg-type]
        return x, new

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
        given = {"constraints": constraints, "equalities": equalities}
        values, given, gradients = checks.unmasked((values, given, gradients))
        narrow, state = state, self._wide_enough(state, x, values)
        space = (engine := self._engine_of(state)).setup.space
        xp = jnp if is_traced((values, given)) else np
        with np.errstate(over="ignore"):  # A marker of failure may be too large.
            values = xp.asarray(values, space.dtype)
        if values.ndim not in (1, 2) or values.size != len(values):
            raise ValueError(
                f"values must hold one number for each point, got shape {values.shape}"
            )
        count = len(values)
        rows = space.from_x(x, "x", (count,))
        for end in (space.lower, space.upper) if state is not narrow else ():
            rows = np.where(rows == end.astype(np.float32), end, rows)  # It was asked in 32 bits.
        limits = []
        for name, number in self._counts.items():
            table = np.zeros((count, 0)) if given[name] is None else given[name]
            limits.append(xp.asarray(table, space.dtype))
            if limits[-1].shape != (count, number) and (limits[-1].shape, number) != ((count,), 1):
                raise ValueError(
                    f"{name} must have shape {(count, number)}, as set by "
                    f"Search({name}={number}), got {limits[-1].shape}"
                )
        if not count:
            return state
        values = xp.column_stack([*limits, values])
        with self._scope(engine, (rows, values)):
            jacobians = self._jacobians(engine, gradients, count)
            if (receipt := state.__dict__.get("receipt")) and receipt.covers(x, rows):
                run = _tell_batch(engine, state.run, receipt.batch, values, jacobians)
                return replace(receipt.before, run=run, latest=state.latest)
            new, stray, lost = _tell(engine, state, rows, values, jacobians)
        if not is_traced(stray) and stray:
            raise ValueError("x must lie within bounds, with whole values for integers")
        if not is_traced(lost) and lost:
            raise ValueError(
                f"{lost} of these points would exceed max_trials={self.max_trials}; "
                "make room with search.grow(state, max_trials) and tell them again"
            )
        return new

    def done(self, state: SearchState) -> jax.Array:
        with self._scope(engine := self._engine_of(state)):
            return _done(engine, state.run)

    def result(self, state: SearchState) -> Result:
        with self._scope(engine := self._engine_of(state)):
            result = _summary(engine, state.run)
            result = jax.device_get(result) if self._is_widened(engine) else result
            result = map_x(functools.partial(self._to_x, engine), result)
        return replace(result, details=result.details | {"dropped": state.dropped})

    def grow(self, state: SearchState, max_trials: int) -> tuple["Search", SearchState]:
        """A search with a larger budget, and `state` moved into it. Call it outside `jit`."""
        larger, engine = copy.copy(self), self._engine_of(state)
        larger._max_trials = checks.whole("max_trials", max_trials, least=self.max_trials)
        larger.__dict__.pop("_wide_engine", None)
        larger._engine = engine = larger._built(engine.setup.space, method=engine.method)
        with self._scope(engine):
            return larger, replace(state, run=_grow(engine, state.run))

    def _built(self, space: Space, **changes: Any) -> Engine:
        budget = self._max_trials
        with jax.enable_x64(space.dtype == np.float64):
            return self._build(space, max_trials=budget, spare=budget, **changes)

    def _wide_space(self) -> Space:
        if inside_a_trace() or is_traced(self._bounds):
            raise ValueError(_NOT_TRACEABLE)
        with jax.enable_x64():
            return parse_bounds(self._bounds)

    @functools.cached_property
    def _wide_engine(self) -> Engine:
        return self._built(self._wide_space())

    def _wide_enough(self, state: SearchState, x: Any, values: Any) -> SearchState:
        """A new state in 64 bits, if these are the first values and float32 cannot hold them."""
        engine = self._engine_of(state)
        if engine.setup.dtype == np.float64 or is_traced((engine, state, x, values)):
            return state
        if not faults.too_fine(values) or state.run.log.count or inside_a_trace():
            return state
        with self._scope(self._wide_engine):
            # The points that are pending will come back as if from outside.
            return replace(_init(self._wide_engine), widened=True)

    def _engine_of(self, state: Any) -> Engine:
        engine = self._engine
        shape = self.max_trials, engine.setup.space.width
        if not isinstance(state, SearchState) or state.run.log.rows.shape != shape:
            raise ValueError(
                "state must come from this search's init, ask or tell; "
                "after grow, use the search that it returned"
            )
        if state.widened and engine.setup.dtype != np.float64:
            engine = self._wide_engine
        if self._is_widened(engine) and is_traced(state):
            raise ValueError(_NOT_TRACEABLE)
        return engine

    def _is_widened(self, engine: Engine) -> bool:
        return engine.setup.dtype == np.float64 and not self._x64

    def _scope(self, engine: Engine, arguments: Any = ()) -> settings.Neutral:
        if (widened := self._is_widened(engine)) and (is_traced(arguments) or inside_a_trace()):
            raise ValueError(_NOT_TRACEABLE)
        return settings.Neutral(x64=widened or None)

    def _to_x(self, engine: Engine, rows: jax.Array) -> Any:
        space = engine.setup.space
        if space.numeric and not self._is_widened(engine):
            return space.to_x(rows)
        if is_traced(rows):
            raise TypeError("bounds: under jit or vmap, a Choice must hold numbers")
        return space.to_x(np.asarray(rows))

    def _jacobians(self, engine: Engine, gradients: Any, count: int) -> Any:
        if gradients is None:
            return None
        if not self._jac:
            raise ValueError("gradients were given, so create the search with jac=True")
        outputs, space = engine.outputs, engine.setup.space
        each = [gradients] if outputs == 1 else list(gradients)
        if len(each) != outputs:
            raise ValueError(f"gradients must hold {outputs}: each constraint's, then fun's")
        plain = replace(space, leaves=tuple(replace(a, choice=None) for a in space.leaves))
        return jnp.stack([plain.from_x(one, "gradients", (count,)) for one in each], axis=1)


_done, _summary, _grow = jax.jit(Engine.done), jax.jit(Engine.summary), jax.jit(Engine.grow)


@jax.jit
def _init(engine: Engine) -> SearchState:
    setup, width = engine.setup, engine.setup.space.width
    book = tickets.empty(max(4 * setup.batch_size, 128), width, setup.dimension, setup.dtype)
    copies = repeats.empty(width, setup.dtype)
    latest, zero = jnp.full((setup.batch_size, width), jnp.nan, setup.dtype), jnp.int32(0)
    return SearchState(
        run=engine.init(), tickets=book, outside=zero, repeats=copies, latest=latest, dropped=zero
    )


@jax.jit
def _ask(engine: Engine, state: SearchState) -> tuple[Batch, SearchState]:
    batch, run = engine.ask(state.run)
    batch = replace(batch, rows=engine.setup.space.canonical(batch.rows))
    book = tickets.issue(state.tickets, batch.rows, batch.points, batch.tickets, batch.valid)
    # An empty batch repeats a trial, or else a pending point, so that no new value is ignored.
    # That point is offered again too if it may have come back changed beyond recognition.
    old = state.tickets
    pending = (run.log.count == 0) | ((state.outside > 0) & (old.issued >= 0).any())
    earlier = jnp.where(pending, take(old.rows, argmax(old.issued)), run.log.best[0])
    empty = ~batch.valid.any() & (run.log.count + run.pending > 0)
    filler = jnp.where(empty, earlier, take(batch.rows, argmax(batch.valid)))
    copies = repeats.add(state.repeats, filler, tally(~batch.valid))
    rows = select(batch.valid, batch.rows, filler[None])
    return batch, replace(state, run=run, tickets=book, repeats=copies, latest=rows)


@jax.jit
def _tell_batch(engine: Engine, run: State, batch: Batch, *results: Any) -> State:
    if engine.setup.wide:
        setup = replace(engine.setup, unbroken=True, external=engine.start is not None)
        return batched_like(replace(engine, setup=setup).tell(run, batch, *results), results)
    return engine.tell(run, batch, *results)


@jax.jit
def _tell(
    engine: Engine, state: SearchState, rows: jax.Array, values: jax.Array, jacobians: Any
) -> tuple[SearchState, jax.Array, jax.Array]:
    """Also how many of the points lay outside the bounds, and how many past the budget."""
    space, old, fillers = engine.setup.space, state.tickets, state.repeats
    known = jnp.concatenate([old.rows, fillers.rows])
    among = jnp.concatenate([old.issued >= 0, fillers.copies > 0])
    # A proof needs the values at the very points that it asked for.
    slack = rounding.slack(space, rows, decimals=not engine.method.certifies())
    handed = rounding.restore(rows, slack, known, among, state.latest)
    book, asked, points, numbers = tickets.redeem(old, handed)
    copies, repeated = repeats.redeem(fillers, handed, ~asked)
    inside = jax.vmap(space.contains)(handed)
    valid, rows = inside & ~repeated, jnp.clip(rows, space.lower[None], space.upper[None])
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
    state = replace(state, run=run, tickets=book, outside=others - freed, repeats=copies)
    return replace(state, dropped=state.dropped + tally(~inside) + lost), tally(~inside), lost
