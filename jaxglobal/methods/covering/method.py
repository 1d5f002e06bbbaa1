"""Evtushenko's method of non-uniform coverings."""

from dataclasses import KW_ONLY, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import checks, hashing
from jaxglobal.base.control import plan
from jaxglobal.base.trees import (
    arrays,
    indices,
    options,
    ordinals,
    put,
    repeat,
    select,
    static,
    take,
    tally,
)
from jaxglobal.methods.base import Asked, Method, Setup, Status
from jaxglobal.methods.covering import cells, line, pool
from jaxglobal.methods.covering.descents import Descents, Work
from jaxglobal.methods.covering.minorant import Constants, settled
from jaxglobal.methods.covering.pool import Box, Pool
from jaxglobal.store.log import Log
from jaxglobal.store.outcome import FAILED, Trial, beats, best_of

PARCEL = 64
"""The most boxes that move between two ranks at once."""

_POOL_WORDS = 2**25  # The default pool holds at most this many numbers.
_LARGE_BATCH = 64
_DEEP = 1e30  # Scores above this belong to boxes that are taken depth-first.


@arrays
class CoveringState:
    pool: Pool
    descents: Work | None
    record: Trial  # Without its Jacobian.
    worst: jax.Array  # [] The highest objective seen, which stands in for a missing one.
    guess: jax.Array  # [] L, when none is given.
    slope: jax.Array  # [] The steepest slope that refutes a constant; 0 if none does.
    clock: jax.Array  # [] Boxes tried.
    void: jax.Array  # [] A trial failed.
    full: jax.Array  # [] A box could not be halved for lack of room.

    @property
    def best(self) -> jax.Array:
        """The lowest feasible value; infinite if there is none."""
        grade = self.record.grade
        return jnp.where(grade.index == len(self.record.values), grade.value, jnp.inf)


@options
class Covering(Method):
    """Branch and bound on boxes, which proves that nothing is lower than `fun - tol`.

    After Evtushenko, Malkova and Stanevichyus, "Parallelization of the global extremum searching
    process". Constants are for the max norm, in the variables' own units; a log-scaled variable
    counts as its natural logarithm.

    Args:
        lipschitz: L with |f(x) - f(y)| <= L max|x - y| on the whole box. With None, a guess is
            doubled whenever it covers the box, and nothing is certified.
        tol: ε > 0, the absolute accuracy of the value.
        curvature: M with sum|∇f(x) - ∇f(y)| <= M max|x - y|. It needs gradients.
        constraint_lipschitz: L of the constraints: one number, or one for each function.
        noise: a bound on the error of every value, if it exceeds ordinary rounding.
        order: which boxes come first: "best" (lowest bound), "first" in or "last" in.
        descents: start a local descent from each new record.
        pool_size: room for boxes. A pool that is nearly full is worked depth-first.
        exchange_every: Q: with `comm`, the iterations between two exchanges.

    >>> import jax.numpy as jnp, jaxglobal as jg
    >>> method = jg.Covering(lipschitz=9, tol=1e-2, descents=False)
    >>> result = jg.minimize(lambda x: jnp.sin(3 * x[0]) + x[0] ** 2, [(-3, 3)], method=method)
    >>> bool(result.certified), bool(result.fun - result.lower_bound <= 1e-2)
    (True, True)
    """

    lipschitz: Any = None
    tol: Any = 1e-3
    _: KW_ONLY
    curvature: Any = None
    constraint_lipschitz: Any = None
    noise: Any = 0.0
    order: str = static(default="best")
    descents: bool = static(default=True)
    pool_size: int | None = static(default=None)
    exchange_every: int = static(default=32)

    def __post_init__(self) -> None:
        checks.one_of("order", self.order, "best", "first", "last")
        checks.one_of("descents", self.descents, False, True)
        checks.store(
            self,
            tol=checks.real("tol", self.tol, above=0),
            noise=checks.real("noise", self.noise, least=0),
            exchange_every=checks.whole("exchange_every", self.exchange_every),
        )
        for name in "lipschitz", "curvature", "constraint_lipschitz":
            if (value := getattr(self, name)) is not None:
                many = name == "constraint_lipschitz"
                checks.store(self, **{name: checks.real(name, value, least=0, many=many)})
        if self.pool_size is not None:
            checks.store(self, pool_size=checks.whole("pool_size", self.pool_size, least=2))
        if self.curvature is not None and self.lipschitz is None:
            raise ValueError("curvature needs lipschitz as well; a generous one costs little")

    def certifies(self) -> bool:
        return self.lipschitz is not None

    def needs_every_value(self) -> bool:
        # A box across a constraint's boundary needs a bound, whichever side its centre is on.
        return True

    def uses_gradients(self) -> bool:
        return self.descents or self.curvature is not None

    def natural_batch_size(self) -> int:
        return 16 if self.certifies() else 1

    def specialise(self, setup: Setup, max_trials: int) -> "Covering":
        if setup.space.levels.any():
            name = setup.space.names[setup.space.free[setup.space.levels.argmax()]]
            raise ValueError(
                f"Covering takes real variables only, but {name} is an Integer or a Choice: "
                "fix it, or use jg.Hybrid()"
            )
        if self.curvature is not None and not setup.gradients:
            raise ValueError(
                "curvature needs gradients: a fun that JAX can differentiate, without jit=False "
                "or jac=False, or Search(jac=True). Otherwise leave curvature out"
            )
        given, functions = self.constraint_lipschitz, len(setup.constraints)
        if functions and given is None:
            raise ValueError(
                "Covering needs the Lipschitz constants of the constraints: "
                "pass constraint_lipschitz, or use jg.Hybrid()"
            )
        if isinstance(given, tuple) and len(given) != functions:
            raise ValueError(
                f"constraint_lipschitz must be one number, or {functions} (one for each "
                f"constraint function), got {len(given)}"
            )
        return self

    def init(self, setup: Setup) -> CoveringState:
        zero, descents = jnp.zeros((), setup.dtype), self._descents(setup)
        # A trial adds at most one box.
        size = self.pool_size or min(setup.capacity + 1, _POOL_WORDS // (setup.dimension + 8))
        at_once = max(setup.batch_size, 2 * PARCEL if setup.share.size > 1 else 1)
        # Going depth-first needs the exact order, so a pool that can fill up has one line.
        many = setup.batch_size >= _LARGE_BATCH and size > setup.capacity
        filled = setup.share.rank == 0
        lines = line.start(size, setup.batch_size if many else 1, at_once, filled)
        return CoveringState(
            pool=pool.start(_cube(setup), size, lines, filled),
            descents=descents.init() if descents else None,
            record=replace(setup.blank_trial(), jacobian=None),
            worst=zero - jnp.inf,
            guess=zero + self.tol / jnp.maximum(_widths(setup).max(), jnp.finfo(setup.dtype).tiny),
            slope=zero,
            clock=jnp.int32(0),
            void=jnp.bool_(False),
            full=jnp.bool_(False),
        )

    def ask(
        self, setup: Setup, state: CoveringState, wanted: jax.Array
    ) -> tuple[Asked, CoveringState]:
        descents, local = self._descents(setup), None
        if descents and state.descents:
            local, work = descents.ask(state.descents, wanted)
            state, wanted = replace(state, descents=work), wanted - tally(local.valid)
        # Keep room for one box to be followed to the bottom, so that the pool never overflows.
        spare = state.pool.room - state.pool.pending - self.depth(setup, state)
        wanted = jnp.minimum(wanted, jnp.maximum(spare, state.pool.pending == 0))
        scores, slots, boxes = pool.peek(state.pool, setup.batch_size, wanted > 0)
        valid = (scores > -jnp.inf) & ~settled(boxes.hope, state.best, self._tol(setup))
        valid &= ordinals(valid) < wanted
        tickets = slots + (0 if descents is None else descents.tickets)
        asked = Asked(points=self._points(setup, state, boxes), tickets=tickets, valid=valid)
        if local is not None:
            asked = put(local, tally(local.valid) + ordinals(valid), asked, valid)
        # If `tell` comes next, it rewrites these places in line anyway.
        table = state.pool if setup.synchronous else pool.withdraw(state.pool, slots, valid)
        return asked, replace(state, pool=replace(table, pending=table.pending + tally(valid)))

    def tell(
        self,
        setup: Setup,
        state: CoveringState,
        trials: Trial,
        tickets: jax.Array,
        valid: jax.Array,
    ) -> CoveringState:
        before, descents = state.record.grade, self._descents(setup)
        state = self.observe(setup, state, trials, valid)
        slots = tickets - (0 if descents is None else descents.tickets)
        state = self._branch(setup, state, trials, slots, valid & (slots >= 0))
        if descents and state.descents:
            marks = before, state.record.grade, self._tol(setup)
            work = descents.tell(state.descents, trials, tickets, valid, *marks)
            state = replace(state, descents=work)
        state = self.tidy(setup, state)
        if self.certifies() or setup.share.size > 1:
            return state
        return self.rise(setup, state, state.pool.count == 0)

    def observe(
        self, setup: Setup, state: CoveringState, trials: Trial, valid: jax.Array
    ) -> CoveringState:
        """Update the record, and hold the trials against it."""
        grades, objective = trials.grade, trials.values[:, -1]
        best, found = take((replace(trials, jacobian=None), valid), best_of(grades, valid))
        record = select(found & beats(best.grade, state.record.grade), best, state.record)
        against = record.point[None], record.values[None]
        state = self._confront(setup, state, trials, *against, valid)
        state = self._confront(setup, state, repeat(state.record, 1), *against, found[None])
        highest = jnp.where(valid & jnp.isfinite(objective), objective, -jnp.inf).max()
        return replace(
            state,
            record=record,
            worst=jnp.maximum(state.worst, highest),
            void=state.void | jnp.any(valid & (grades.index == FAILED)),
        )

    def tidy(self, setup: Setup, state: CoveringState) -> CoveringState:
        """Sweep out the boxes that the record has settled, once one of them is first in line."""
        score, _, box = pool.peek(state.pool, 1, state.pool.count > 0)
        tol = self._tol(setup)
        needed = (score > -jnp.inf) & settled(box.hope, state.best, tol)
        return replace(state, pool=pool.sweep(state.pool, state.best, tol, needed[0]))

    def rise(self, setup: Setup, state: CoveringState, covered: jax.Array) -> CoveringState:
        """If the guess has `covered` the box, start again with twice the guess (§5)."""
        score = jnp.where(covered & (setup.share.rank == 0), jnp.zeros(1, jnp.float32), -jnp.inf)
        table = pool.add(state.pool, repeat(_cube(setup), 1), score)
        return replace(state, pool=table, guess=jnp.where(covered, 2 * state.guess, state.guess))

    def depth(self, setup: Setup, state: CoveringState) -> jax.Array:
        """How many halvings can lie between the whole box and one that is surely discarded."""
        if len(state.pool.free) > setup.capacity:  # This pool cannot fill up.
            return jnp.int32(0)
        given = self._constants(setup, state)
        halvings = jnp.ceil(jnp.log2(given.lipschitz[-1] * given.widths / given.tol))
        finest = cells.bits(setup.dtype)
        # A constraint's boundary may have to be followed however small the objective's fall is.
        halvings = jnp.clip(halvings, finest if setup.constraints else 0, finest)
        return halvings.sum().astype(jnp.int32)

    def status(self, setup: Setup, state: CoveringState) -> jax.Array:
        given = self._constants(setup, state)
        numbers = given.lipschitz, given.noise, given.curvature, given.tol
        sound = jnp.all(jnp.hstack(jax.tree.leaves(numbers)) >= 0) & (given.tol > 0)
        proved = ~state.void & settled(state.pool.floor, state.best, given.tol) & self.certifies()
        status = jnp.where(proved, Status.COVERED, Status.EXHAUSTED)
        busy = state.pool.count > 0
        if state.descents and not self.certifies():
            busy |= state.descents.lanes.active.any()
        for applies, reason in (
            (busy, Status.RUNNING),
            (state.full, Status.POOL_FULL),
            (state.slope > 0, Status.SLOPE_EXCEEDED),
            (~sound, Status.INVALID_INPUT),
        ):
            status = jnp.where(applies, reason, status)
        return status.astype(jnp.int32)

    def review(self, setup: Setup, state: CoveringState, log: Log) -> CoveringState:
        """Hold every trial against the final record."""
        if not self.certifies():
            return state
        points = jax.vmap(setup.space.to_point)(log.rows)
        trials = Trial(point=points, values=log.values, jacobian=None)
        valid = indices(len(points)) < log.count
        record = state.record.point[None], state.record.values[None]
        return self._confront(setup, state, trials, *record, valid)

    def report(self, setup: Setup, state: CoveringState) -> dict[str, jax.Array]:
        if not self.certifies():
            return {"heuristic": jnp.bool_(True), "lipschitz": state.guess}
        status = self.status(setup, state)
        void = state.void | (status == Status.SLOPE_EXCEEDED) | (status == Status.INVALID_INPUT)
        return {
            "lower_bound": jnp.where(void, -jnp.inf, jnp.minimum(state.pool.lowest, state.best)),
            "certified": (status == Status.COVERED) & jnp.isfinite(state.best),
            "slope": state.slope,
            "boxes": state.clock,
            "uncovered": ~void & (status == Status.EXHAUSTED) | state.void,
        }

    def grow(self, setup: Setup, state: CoveringState) -> CoveringState:
        return replace(state, pool=pool.grow(state.pool, self.init(setup).pool))

    def _descents(self, setup: Setup) -> Descents | None:
        return Descents(setup, eager=not self.certifies()) if self.descents else None

    def _tol(self, setup: Setup) -> jax.Array:
        return jnp.asarray(self.tol, setup.dtype)

    def _constants(self, setup: Setup, state: CoveringState) -> Constants:
        space, dtype, widths = setup.space, setup.dtype, setup.constraints
        each = [state.guess if self.lipschitz is None else self.lipschitz]
        if widths:
            given = self.constraint_lipschitz
            given = given if isinstance(given, tuple) else (given,) * len(widths)
            each = [one for one, n in zip(given, widths, strict=True) for _ in range(n)] + each
        # The relative rounding of a log-scaled variable is an absolute one of its logarithm.
        extent = jnp.abs(jnp.stack(space.free_edges())).max() + float(space.columns("log").any())
        return Constants(
            lipschitz=jnp.stack([jnp.asarray(one, dtype) for one in each]),
            curvature=None if self.curvature is None else jnp.asarray(self.curvature, dtype),
            tol=self._tol(setup),
            noise=jnp.asarray(self.noise, dtype),
            widths=_widths(setup),
            extent=extent,
        )

    def _confront(
        self,
        setup: Setup,
        state: CoveringState,
        trials: Trial,
        points: jax.Array,
        values: jax.Array,
        valid: jax.Array,
    ) -> CoveringState:
        if not self.certifies():
            return state
        slopes = self._constants(setup, state).excess(trials, points, values)
        return replace(state, slope=jnp.maximum(state.slope, jnp.where(valid, slopes, 0).max()))

    def _points(self, setup: Setup, state: CoveringState, boxes: Box) -> jax.Array:
        """Where to try boxes: at their centres, unless nothing is being proved.

        Then a scattered point does as well, no covering repeats the trials of the one before, and
        descents do not start on a symmetry of the objective that they could never leave.
        """
        centres = cells.centres(boxes.cell, setup.dtype)
        if self.certifies():
            return centres
        key = hashing.mix(hashing.mix(setup.share.rank, state.clock), state.pool.pending)
        offsets = 2 * hashing.uniform(key, centres.shape, setup.dtype) - 1
        return centres + offsets * cells.half_widths(boxes.cell, setup.dtype)

    def _branch(
        self, setup: Setup, state: CoveringState, trials: Trial, slots: jax.Array, valid: jax.Array
    ) -> CoveringState:
        """Discard or halve the boxes that were tried: steps 2 to 4 of the main cycle."""
        given, table, dtype = self._constants(setup, state), state.pool, setup.dtype
        boxes, vacant = plan(
            valid, lambda: (take(table.boxes, slots), pool.vacancies(table, len(slots)))
        )
        parents = cells.centres(cells.parents(boxes.cell, boxes.axis), dtype)
        state = self._confront(setup, state, trials, parents, boxes.parent, valid)

        halves = cells.half_widths(boxes.cell, dtype)
        least, coarse = given.least(trials, halves)
        infeasible = (least[:, :-1] > 0).any(1)
        own = least[:, -1]
        bound = jnp.where(infeasible, jnp.inf, jnp.fmax(boxes.bound, own))
        # Without a value there is no new bound, but the search must go on, and must end.
        stand_in = jnp.where(jnp.isfinite(boxes.parent[:, -1]), boxes.parent[:, -1], state.worst)
        stand_in = jnp.where(jnp.isfinite(stand_in), stand_in, 0)
        stand_in -= given.drop(given.distances(halves))[:, -1]
        hope = jnp.where(jnp.isnan(own), stand_in, own)
        hope = jnp.maximum(hope, bound) if self.certifies() else jnp.where(infeasible, bound, hope)

        halved, axes, divisible = cells.halve(boxes.cell, given.lengths(halves))
        # Around an infeasible centre, it is the constraints' bounds that halving raises.
        divisible &= coarse | (trials.grade.index < setup.outputs)
        wanted = valid & ~settled(hope, state.best, given.tol) & divisible
        split = wanted & (ordinals(wanted) < table.room)
        children = Box(cell=boxes.cell, axis=axes, bound=bound, hope=hope, parent=trials.values)
        children = replace(repeat(children, 2), cell=halved)
        children = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), children)
        table = pool.store(
            replace(table, pending=table.pending - tally(valid)),
            jnp.concatenate([slots, take(vacant, ordinals(split))]),
            children,
            jnp.tile(
                jnp.where(split, self._scores(setup, state, hope, halves, valid), -jnp.inf), 2
            ),
            jnp.concatenate([valid, split]),
            tally(split),
        )
        return replace(
            state,
            pool=pool.discard(table, slots, bound, valid & ~split),
            clock=state.clock + tally(valid),
            full=state.full | jnp.any(wanted & ~split),
        )

    def _scores(
        self,
        setup: Setup,
        state: CoveringState,
        hope: jax.Array,
        halves: jax.Array,
        valid: jax.Array,
    ) -> jax.Array:
        """The place in line of the halves of some boxes; higher is sooner."""
        if self.order == "best":
            scores = jnp.clip(-hope, -_DEEP, _DEEP).astype(jnp.float32)
        else:
            # Consecutive floats, since float32 cannot count past 2^24.
            stamps = state.clock + ordinals(valid) + np.int32(2**23)
            scores = jax.lax.bitcast_convert_type(stamps, jnp.float32)
            scores = scores if self.order == "last" else -scores
        size = len(state.pool.free)
        if size > setup.capacity:
            return scores
        depth = self.depth(setup, state)
        roomy = jnp.minimum(depth.astype(jnp.float32) * setup.batch_size, size / 2)
        crowded = state.pool.room - state.pool.pending <= jnp.maximum(roomy, depth + len(hope))
        levels = -jnp.log2(halves).sum(1).astype(jnp.float32)
        return jnp.where(crowded, _DEEP * (2 + jnp.round(levels)), scores)


def _widths(setup: Setup) -> jax.Array:
    low, high = setup.space.free_edges()
    return high - low


def _cube(setup: Setup) -> Box:
    unknown = jnp.asarray(-jnp.inf, setup.dtype)
    return Box(
        cell=cells.whole_cube(setup.dimension, setup.dtype),
        axis=jnp.int32(-1),
        bound=unknown,
        hope=unknown,
        parent=jnp.full(setup.outputs, jnp.nan, setup.dtype),
    )
