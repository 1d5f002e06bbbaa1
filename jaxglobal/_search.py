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
from jaxglobal._minimize import read_bounds
from jaxglobal.backend import forks, settings
from jaxglobal.base import checks
from jaxglobal.base.trees import inside_a_trace, is_traced
from jaxglobal.engine import assemble
from jaxglobal.engine.engine import Engine
from jaxglobal.engine.method import Method
from jaxglobal.engine.noise import PROBES, repeats
from jaxglobal.engine.result import Result, map_x, without_padding
from jaxglobal.methods import choose_method
from jaxglobal.methods.noisy import Noisy, admits_noise
from jaxglobal.objective import devices, faults
from jaxglobal.objective.functions import parse_tolerance
from jaxglobal.run import ask_tell, search_state
from jaxglobal.run.ask_tell import AskTellEngine
from jaxglobal.run.job import on_the_device
from jaxglobal.run.search_state import Receipt, SearchState
from jaxglobal.run.session import Session
from jaxglobal.space.parse import parse_bounds
from jaxglobal.space.space import Space
from jaxglobal.space.variables import NeedsMoreBits
from jaxglobal.store.feasibility import Feasibility

_NOT_TRACEABLE = (
    "32 bits are too few for this search's bounds or values, so it cannot be under jit, vmap or "
    "scan: subtract an offset or rescale, call it from plain Python, or enable JAX's x64 flag"
)


class Search:
    """A search that leaves evaluation to the caller.

    No method changes the state that it is given, so an old state can be used again. All but `grow`
    also work under `jit`, `vmap` and `lax.scan`.
    Where float32 cannot hold the bounds or the first values, the search takes 64 bits. It then
    gives NumPy arrays, and must be called from plain Python.

    Args:
        bounds, method, max_trials, batch_size, target, patience, x0, spread, starts: as for
            `minimize`.
        constraints: how many constraint values `tell` receives with each point.
        equalities: how many values of equalities it receives.
        equality_tol, ordered: as for `minimize`. With `ordered=False`, every value is expected.
        jac: `tell` receives gradients too.
        noise: whether the values are noisy. By default, up to two repeated points find out, which
            needs plain Python.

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
        bounds: Any = None,
        *,
        method: Method | None = None,
        max_trials: int | None = None,
        batch_size: int | None = None,
        target: Any = None,
        patience: int | None = None,
        x0: Any = None,
        spread: Any = None,
        starts: Any = None,
        constraints: int = 0,
        equalities: int = 0,
        equality_tol: float | None = None,
        ordered: bool = True,
        jac: bool = False,
        noise: bool | None = None,
    ) -> None:
        forks.refuse_xla()
        checks.one_of("jac", jac, False, True)
        self._x64, method = jax.enable_x64.value, choose_method(method)
        self._bounds = read_bounds(bounds, x0, spread, method)
        checks.one_of("noise", noise, None, False, True)
        self._may_be_noisy = noise is None and admits_noise(method, equalities)
        self._method = method = Noisy.instead_of(method) if noise else method
        self._other_engines: dict[tuple[bool, bool], Engine] = {}
        try:
            space = parse_bounds(self._bounds)
        except NeedsMoreBits:
            space = self._wide_space()
        self._max_trials = max_trials = assemble.choose_budget(space, max_trials)
        if jac and space.conditions:
            raise ValueError("jac=True cannot be combined with variables inside a Choice's options")
        if batch_size is None:
            batch_size = assemble.choose_batch_size(method, max_trials, devices.default_backend())
        checks.one_of("ordered", ordered, True, False)
        below = checks.whole("constraints", constraints, least=0)
        level = checks.whole("equalities", equalities, least=0)
        self._jac, self._counts = jac, {"constraints": below, "equalities": level}
        guards = below if ordered else 0
        self._scales = level > 0 and equality_tol is None
        self._build = functools.partial(
            assemble.assemble,
            method=method,
            batch_size=batch_size,
            target=target,
            patience=patience,
            x0=x0,
            starts=starts,
            constraints=(1,) * (below + level),
            feasibility=Feasibility(guards, below - guards, level, parse_tolerance(equality_tol)),
            gradients=jac,
            external=True,
            synchronous=False,
            in_rounds=True,
            costly=True,
            probes=PROBES if self._may_be_noisy else None,
        )
        self._engine = self._built(space)
        self._numeric, self._jitted_to_x = space.numeric, _jitted_to_x(jax.tree.structure(space))

    @property
    def batch_size(self) -> int:
        return self._engine.setup.batch_size

    @property
    def max_trials(self) -> int:
        return self._engine.rows

    def init(self) -> SearchState:
        engine = self._engine
        if not is_traced(engine) and not inside_a_trace():
            return SearchState(search_state.first_version(engine), widened=False)
        with self._scope(engine):
            return SearchState(_init(engine), widened=False)

    def ask(self, state: SearchState) -> tuple[Any, SearchState]:
        """The next `batch_size` points, batch axis first. They stay pending until told.

        When fewer are left, as at the end of the budget, the batch is filled with repeats of one
        point, which `tell` ignores.
        """
        engine = self._engine_of(state)
        if version := state.version(engine, load=True):
            rows, version, counts = search_state.ask(version)
            x = self._to_x(engine, rows)
            receipt = Receipt(jax.tree.leaves(x), rows) if self._gives_jax(engine) else None
            return x, state.next(version, counts, receipt)
        with self._scope(engine):
            batch, new = _ask(_unprobed(engine), old := state.arrays)
        x = self._to_x(engine, new.handed_out.latest)
        receipt = Receipt(jax.tree.leaves(x), new.handed_out.latest, batch, old.handed_out)
        return x, state.next(new, receipt=receipt)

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
        limits = constraints, equalities
        traced, masked = _kinds(*set(map(type, jax.tree.leaves((x, values, limits, gradients)))))
        if masked:
            values, limits, gradients = checks.unmasked((values, limits, gradients))
        narrow, state = state, state if traced else self._wide_enough(state, values)
        space = (engine := self._engine_of(state)).setup.space
        values = self._read_values(space, values, limits, jnp if traced else np)
        receipt = state.receipt
        if receipt and receipt.covers(x) and len(receipt.rows) == len(values):
            rows = receipt.rows
        else:
            rows, receipt = space.from_x(x, "x", (len(values),)), None
        for end in (space.lower, space.upper) if state is not narrow else ():
            rows = np.where(rows == end.astype(np.float32), end, rows)  # It was asked in 32 bits.
        if not len(rows):
            return state
        jacobians = self._read_gradients(engine, gradients, len(rows))
        if traced or not (version := state.version(engine, load=True)):
            with self._scope(engine, traced):
                return _traced_tell(_unprobed(engine), state, receipt, rows, values, jacobians)
        version, counts = search_state.tell(version, rows, values, jacobians)
        if counts.stray:
            raise ValueError("x must lie within bounds, with whole values for integers")
        if counts.lost:
            raise ValueError(
                f"{counts.lost} of these points would exceed max_trials={self.max_trials}; "
                "make room with search.grow(state, max_trials) and tell them again"
            )
        probed = counts.probes > (state.counts.probes if state.counts else 0)
        state = state.next(version, counts)
        return self._noticing(state, version.read(Session.summary)) if probed else state

    def done(self, state: SearchState) -> jax.Array | np.bool_:
        engine = self._engine_of(state)
        if version := state.version(engine, load=False):
            return np.bool_((state.counts or search_state.counts_of(version)).done)
        with self._scope(engine):
            return _done(_unprobed(engine), state.arrays)

    def result(self, state: SearchState) -> Result:
        engine = self._engine_of(state)
        space, widened = engine.setup.space, self._is_widened(engine)
        with self._scope(engine):
            if not inside_a_trace() and (version := state.version(engine, load=False)):
                summary = version.read(Session.summary)
            else:
                summary = _summary(_unprobed(engine), state.arrays)
            if (noisy := self._noticing(state, summary)) is not state:
                return self.result(noisy)
            if self._gives_jax(engine):
                return (map_x if is_traced(summary) else on_the_device)(space, summary)
            summary = jax.device_get(summary) if widened else jax.device_put(summary)
            return map_x(space, summary, functools.partial(self._to_x, engine))

    def grow(self, state: SearchState, max_trials: int) -> tuple["Search", SearchState]:
        """A search with a larger budget, and `state` moved into it. Call it outside `jit`."""
        self._engine_of(state)
        larger, budget = copy.copy(self), checks.whole("max_trials", max_trials, self.max_trials)
        enlarged = functools.partial(
            assemble.enlarged, max_trials=budget, rows=budget, spare=budget
        )
        larger._max_trials, larger._engine = budget, enlarged(self._engine)
        larger._other_engines = {kind: enlarged(each) for kind, each in self._other_engines.items()}
        engine = larger._engine_for(state)
        with self._scope(engine):
            return larger, state.next(_grow(engine, state.arrays))

    def _built(self, space: Space, **changes: Any) -> Engine:
        budget = self._max_trials
        with jax.enable_x64(space.dtype == np.float64):
            engine = self._build(space, max_trials=budget, spare=budget, **changes)
        return AskTellEngine(**vars(engine), scales=self._scales and not space.levels.all())

    def _wide_space(self) -> Space:
        if inside_a_trace() or is_traced(self._bounds):
            raise ValueError(_NOT_TRACEABLE)
        with jax.enable_x64():
            return parse_bounds(self._bounds)

    def _other_engine(self, widened: bool, noisy: bool) -> Engine:
        """For a state whose values have turned out to need 64 bits, or to be noisy."""
        if (kind := (widened, noisy)) not in self._other_engines:
            space = self._wide_space() if widened else self._engine.setup.space
            changes = {"method": Noisy.instead_of(self._method), "probes": None, "x0": None}
            self._other_engines[kind] = self._built(space, **changes if noisy else {})
        return self._other_engines[kind]

    def _noticing(self, state: SearchState, summary: Result) -> SearchState:
        """If repeated points differ, a state that expects noise and has been told all trials."""
        if not self._may_be_noisy or state.noisy or is_traced(summary) or inside_a_trace():
            return state
        if np.ndim(summary.nfev):
            return state
        made = without_padding(summary)
        if not repeats(made.x, made.fun)[1]:
            return state
        if state.arrays.handed_out.rounded and not repeats(made.x, made.fun, inexact=True)[1]:
            return state
        version = search_state.first_version(self._other_engine(state.widened, True))
        values = np.column_stack([made.constraints, made.fun])
        version, counts = search_state.tell(version, made.x, values, None)
        return SearchState(version, state.widened, counts, noisy=True)

    def _wide_enough(self, state: Any, values: Any) -> SearchState:
        """A new state in 64 bits, if these are the first values and float32 cannot hold them."""
        if getattr(state, "counts", None) and state.counts.trials:
            return state
        if (engine := self._engine_of(state)).setup.dtype == np.float64:
            return state
        if not faults.too_fine(values) or is_traced((engine, state)) or inside_a_trace():
            return state
        if state.arrays.log.count:
            return state
        # The points that are pending will come back as if from outside.
        return SearchState(search_state.first_version(self._other_engine(True, False)), True)

    def _engine_for(self, state: SearchState) -> Engine:
        if state.noisy or (state.widened and self._engine.setup.dtype != np.float64):
            return self._other_engine(state.widened, state.noisy)
        return self._engine

    def _engine_of(self, state: Any) -> Engine:
        """`_engine_for`, which refuses a state that does not fit."""
        engine = self._engine
        if type(state) is SearchState and state.belongs_to(engine := self._engine_for(state)):
            return engine
        shape = engine.rows, engine.setup.space.width
        if type(state) is not SearchState or state.arrays.log.rows.shape != shape:
            raise ValueError(
                "state must come from this search's init, ask or tell; "
                "after grow, use the search that it returned"
            )
        if self._is_widened(engine) and is_traced(state.contents):
            raise ValueError(_NOT_TRACEABLE)
        return engine

    def _is_widened(self, engine: Engine) -> bool:
        return not self._x64 and engine.setup.dtype == np.float64

    def _gives_jax(self, engine: Engine) -> bool:
        """Whether `x` consists of JAX's arrays, and not of NumPy's."""
        return self._numeric and not self._is_widened(engine)

    def _scope(self, engine: Engine, traced: bool = False) -> settings.Neutral:
        """The settings under which to call a jitted step."""
        if (widened := self._is_widened(engine)) and (traced or inside_a_trace()):
            raise ValueError(_NOT_TRACEABLE)
        return settings.Neutral(x64=widened or None)

    def _to_x(self, engine: Engine, rows: Any) -> Any:
        if self._gives_jax(engine):
            with settings.Neutral():
                return self._jitted_to_x(rows)
        if is_traced(rows):
            raise TypeError("bounds: under jit or vmap, a Choice must hold numbers")
        return engine.setup.space.to_x(np.asarray(rows))

    def _read_values(self, space: Space, values: Any, limits: tuple, xp: Any) -> Any:
        """[k, m + 1]: the constraints, the equalities and the objective."""
        with np.errstate(over="ignore"):  # A marker of failure may be too large.
            values = xp.asarray(values, space.dtype)
        if values.ndim not in (1, 2) or values.size != len(values):
            raise ValueError(
                f"values must hold one number for each point, got shape {values.shape}"
            )
        count, columns = len(values), []
        for (name, number), given in zip(self._counts.items(), limits, strict=True):
            if given is None and not number:
                continue
            table = xp.asarray(np.zeros((count, 0)) if given is None else given, space.dtype)
            if table.shape != (count, number) and (table.shape, number) != ((count,), 1):
                raise ValueError(
                    f"{name} must have shape {(count, number)}, as set by "
                    f"Search({name}={number}), got {table.shape}"
                )
            columns.append(table)
        return xp.column_stack([*columns, values]) if columns else values.reshape(count, 1)

    def _read_gradients(self, engine: Engine, gradients: Any, count: int) -> Any:
        """[k, m + 1, width], or None."""
        if gradients is None:
            return None
        if not self._jac:
            raise ValueError("gradients were given, so create the search with jac=True")
        outputs, space = engine.outputs, engine.setup.space
        each = [gradients] if outputs == 1 else list(gradients)
        if len(each) != outputs:
            raise ValueError(f"gradients must hold {outputs}: each constraint's, then fun's")
        plain = replace(space, leaves=tuple(replace(a, choice=None) for a in space.leaves))
        rows = [plain.from_x(one, "gradients", (count,)) for one in each]
        return (jnp if is_traced(rows) else np).stack(rows, axis=1)


def _traced_tell(
    engine: Engine, state: SearchState, receipt: Receipt | None, rows: Any, *results: Any
) -> SearchState:
    old = state.arrays
    if receipt and receipt.before:
        old = replace(old, handed_out=replace(receipt.before, latest=old.handed_out.latest))
        new = ask_tell.tell_batch(engine, old, receipt.batch, *results)  # type: ignore[arg-type]
    else:
        _, new = _tell(engine, old, rows, *results, np.ones(len(rows), bool))
    return state.next(new)


def _unprobed(engine: Engine) -> Engine:
    """For a traced step, which could not change its method if it did find noise."""
    return engine if engine.probes is None else replace(engine, probes=None)


@functools.lru_cache(maxsize=64)
def _kinds(*types: type) -> tuple[bool, bool]:
    """Whether any is a tracer, and whether any is a subclass of arrays, which may have a mask."""
    special = any(each is not np.ndarray and issubclass(each, np.ndarray) for each in types)
    return any(issubclass(each, jax.core.Tracer) for each in types), special


@functools.lru_cache(maxsize=64)
def _jitted_to_x(layout: Any) -> Callable[[Any], Any]:
    """`Space.to_x` needs no bounds. `jit` is also the quickest way from NumPy to JAX's arrays."""
    space = layout.unflatten([None] * layout.num_leaves)
    return jax.jit(lambda rows: space.to_x(rows))


_init, _done = jax.jit(AskTellEngine.init), jax.jit(AskTellEngine.done)
_summary, _grow = jax.jit(AskTellEngine.summary), jax.jit(AskTellEngine.grow)
_ask, _tell = jax.jit(ask_tell.ask), jax.jit(ask_tell.tell)
