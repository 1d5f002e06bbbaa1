"""Strongin's global search, on one curve or on several that share their trials."""

from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import checks, hashing
from jaxglobal.base.control import loop, plan, when
from jaxglobal.base.trees import (
    NOWHERE,
    arrays,
    first_of_each,
    indices,
    options,
    repeat,
    static,
    take,
    tally,
)
from jaxglobal.curves import family
from jaxglobal.curves.evolvent import evolvent, max_density, preimage
from jaxglobal.methods import curve_search
from jaxglobal.methods.base import FOREIGN, Asked, Method, Setup, Status
from jaxglobal.methods.curve_rule import Rule
from jaxglobal.methods.curve_search import Curve, Picks
from jaxglobal.store import nodes
from jaxglobal.store.outcome import FAILED, Grade, Trial

_OUTSIDE_PER_TRIAL, _OUTSIDE_AT_FIRST = 3, 64  # The room on a shifted curve for non-trials.


@arrays
class GlobalState:
    curves: Curve  # With a first axis over this copy's curves, if there are several in all.
    asked: jax.Array  # [] Points asked for, which says whose turn it is.
    rounds: jax.Array  # [] Batches asked for, which says when the localised rule is due.
    accurate: jax.Array  # []


@options
class GlobalSearch(Method):
    """Strongin's global search algorithm along a space-filling curve, with the index method.

    Args:
        reliability: r > 1, the margin on the estimated slope. Larger is slower and safer. A
            sequence gives one for each constraint function and then one for the objective.
        density: m: the curve has 2^m cells along each axis. By default it follows N.
        curves: the number of evolvents, which all share every trial.
        shifted: shift the curves instead of rotating them.
        reserves: ε >= 0, one number or one for each constraint function: how deep inside a
            constraint the solution is expected. Larger values spend fewer trials on its boundary.
        accuracy: stop once a chosen interval has a length Δ below this.
        local_reliability: a second, smaller r (about 2) for the dual estimate.
        local_tuning: estimate the slope near each interval instead of once for all.
        localisation: α of the mixed rule (15 is usual), which favours intervals near the record.
        global_ratio: q: the number of global iterations before each localised one.
    """

    reliability: Any = 4.5
    density: int | None = static(default=None)
    curves: int = static(default=1)
    _: KW_ONLY
    shifted: bool = static(default=False)
    reserves: Any = 0.0
    accuracy: Any = None
    local_reliability: Any = None
    local_tuning: bool = static(default=False)
    localisation: Any = None
    global_ratio: Any = 4

    def __post_init__(self) -> None:
        checks.one_of("shifted", self.shifted, False, True)
        checks.one_of("local_tuning", self.local_tuning, False, True)
        checks.store(
            self,
            reliability=checks.real("reliability", self.reliability, above=1, many=True),
            curves=checks.whole("curves", self.curves),
            reserves=checks.real("reserves", self.reserves, least=0, many=True),
            global_ratio=checks.real("global_ratio", self.global_ratio, least=0),
        )
        if self.density is not None:
            checks.store(self, density=checks.whole("density", self.density))
        for name, above in ("accuracy", 0), ("local_reliability", 1), ("localisation", -1):
            if (value := getattr(self, name)) is not None:
                checks.store(self, **{name: checks.real(name, value, above=above)})

    def natural_batch_size(self) -> int:
        return self.curves

    def specialise(self, setup: Setup, max_trials: int) -> "GlobalSearch":
        functions = len(setup.constraints)
        for name, count, whom in (
            ("reliability", functions + 1, "each constraint function and the objective"),
            ("reserves", functions, "each constraint function"),
        ):
            if isinstance(value := getattr(self, name), tuple) and len(value) != count:
                raise ValueError(
                    f"{name} must be one number, or {count} (one for {whom}), got {len(value)}"
                )
        finest = max_density(setup.dtype) - self.shifted
        density = self.density or min(max(60 // setup.dimension, 10), finest - 3)
        if density > finest:
            raise ValueError(
                f"density must be at most {finest} in {setup.dtype}, which cannot tell finer "
                f"cells apart, got {density}"
            )
        # In one or two dimensions there are few curves; each then proposes more points.
        distinct = family.distinct_curves(setup.dimension, density, self.shifted)
        return replace(self, density=density, curves=min(self.curves, distinct))

    def init(self, setup: Setup) -> GlobalState:
        rule, capacity = self._rule(setup), setup.capacity + 2
        if self.shifted:
            capacity += _OUTSIDE_PER_TRIAL * setup.capacity + _OUTSIDE_AT_FIRST
        lookup = setup.foreign or not self._alone
        empty = nodes.empty(capacity, rule.bits, setup.dtype, setup.space.unordered.any(), lookup)
        curve = curve_search.init(rule, empty, self._per_curve(setup))
        return GlobalState(
            curves=curve if self._alone else repeat(curve, len(self._mine(setup))),
            asked=jnp.int32(0),
            rounds=jnp.int32(0),
            accurate=jnp.bool_(False),
        )

    def ask(self, setup: Setup, state: GlobalState, wanted: jax.Array) -> tuple[Asked, GlobalState]:
        asked, _, state = self.propose(setup, state, wanted)
        return asked, state

    def propose(
        self, setup: Setup, state: GlobalState, wanted: jax.Array
    ) -> tuple[Asked, jax.Array, GlobalState]:
        """`ask`, which also returns the length Δ of the interval that each point splits."""
        rule = self._rule(setup)
        period = jnp.asarray(self.global_ratio).astype(jnp.int32) + 1
        local = state.rounds % period == period - 1
        if self._alone:
            curve, picks, points = self._choose(setup, state.curves, None, 0.0, wanted, local)
            lengths, valid = picks.length, picks.valid
            split, rows = nodes.split(curve.nodes, picks.position, picks.left, picks.right, valid)
            curves = replace(curve, nodes=split)
            if not setup.synchronous:
                curves = curve_search.rescore(rule, curves, rows)
        else:
            curves, points, lengths, valid = self._take_turns(setup, state, wanted, local)
            curves, rows = self._enter(setup, curves, points, valid, rescore=not setup.synchronous)
        accurate = state.accurate
        if self.accuracy is not None:
            accurate |= jnp.any(valid & (lengths < self.accuracy))
        state = GlobalState(
            curves=curves,
            asked=state.asked + tally(valid),
            rounds=state.rounds + (wanted > 0),
            accurate=accurate,
        )
        return Asked(points=points, tickets=rows, valid=valid), lengths, state

    def tell(
        self, setup: Setup, state: GlobalState, trials: Trial, tickets: jax.Array, valid: jax.Array
    ) -> GlobalState:
        rule, grades, labels = self._rule(setup), trials.grade, None
        if (unordered := setup.space.unordered).any():
            levels = setup.space.levels[unordered][None].astype(setup.dtype)
            chosen = jnp.minimum(trials.point[:, unordered] * levels, levels - 1)
            labels = hashing.digest(chosen.astype(jnp.int32))
        # Shifted curves hold different non-trials, so a ticket is not the same row on each.
        search = valid if self.shifted else valid & (tickets == FOREIGN)

        def learn(curve: Curve, frame: family.Frame | None) -> Curve:
            rows = jnp.where(valid & ~search, tickets, NOWHERE)
            if setup.foreign or self.shifted:
                curve, found = self._locate(setup, curve, frame, trials.point, search)
                rows = jnp.where(search, found, rows)
                # A cell keeps its first result.
                first = first_of_each(rows, rows != NOWHERE)
                index = curve.nodes.grade.index
                rows = plan(valid, lambda: _still_pending(index, rows, first))
                rows = jnp.where(valid, rows, NOWHERE)
            return curve_search.record(rule, curve, rows, grades, labels)

        return replace(state, curves=self._each(setup, learn, state.curves))

    def reserve(
        self, setup: Setup, state: GlobalState, points: jax.Array, valid: jax.Array
    ) -> GlobalState:
        return replace(state, curves=self._enter(setup, state.curves, points, valid, True)[0])

    def status(self, setup: Setup, state: GlobalState) -> jax.Array:
        reliable = jnp.all(self._rule(setup).reliability > 1)
        status = jnp.where(state.accurate, Status.ACCURACY, Status.RUNNING)
        return jnp.where(reliable, status, Status.INVALID_INPUT).astype(jnp.int32)

    def grow(self, setup: Setup, state: GlobalState) -> GlobalState:
        return replace(state, curves=curve_search.grow(state.curves, self.init(setup).curves))

    @property
    def _alone(self) -> bool:
        return self.curves == 1 and not self.shifted

    def _mine(self, setup: Setup) -> np.ndarray:
        """The numbers of the curves that this copy keeps."""
        count = -(-self.curves // setup.share.size)
        return (setup.share.rank * count + np.arange(count)) % self.curves

    def _proposers(self, setup: Setup) -> int:
        return self.curves if setup.share.gather else len(self._mine(setup))

    def _per_curve(self, setup: Setup) -> int:
        return -(-setup.batch_size // self._proposers(setup))

    def _rule(self, setup: Setup) -> Rule:
        assert self.density is not None

        def by_index(value: Any, widths: tuple[int, ...], after: int) -> jax.Array:
            each = jnp.broadcast_to(jnp.asarray(value, setup.dtype), len(widths))
            each = each[np.repeat(np.arange(len(widths)), widths)] if widths else jnp.zeros(0)
            return jnp.concatenate([each[-1:], each, each[-1:][:after]]).astype(setup.dtype)

        reserves = jnp.zeros(2, setup.dtype)
        if setup.constraints:
            reserves = by_index(self.reserves, setup.constraints, 1)
        levels = setup.space.levels[~setup.space.unordered]
        return Rule(
            reliability=by_index(self.reliability, (*setup.constraints, 1), 0),
            reserves=reserves,
            local_reliability=self.local_reliability,
            localisation=self.localisation,
            local_tuning=self.local_tuning,
            dimension=setup.dimension,
            density=self.density + self.shifted,
            grain=max((1 / int(count) for count in levels if count), default=0.0),
        )

    def _each(self, setup: Setup, step: Callable[..., Any], curves: Curve, *more: Any) -> Any:
        """Apply `step(curve, frame, *more)` to this copy's curves."""
        if self._alone:
            return step(curves, None, *more)
        frames = family.frames(
            self.curves, setup.dimension, self.density, self.shifted, setup.dtype
        )
        return jax.vmap(step)(curves, jax.tree.map(lambda a: a[self._mine(setup)], frames), *more)

    def _choose(
        self,
        setup: Setup,
        curve: Curve,
        frame: family.Frame | None,
        stagger: Any,
        wanted: jax.Array,
        local: jax.Array,
    ) -> tuple[Curve, Picks, jax.Array]:
        """One curve's proposals and their points."""
        rule, size = self._rule(setup), self._per_curve(setup)

        def point(position: jax.Array) -> jax.Array:
            centre = evolvent(position, rule.dimension, rule.density, setup.dtype)
            return family.from_curve(frame, centre)

        def look(curve: Curve) -> tuple[Curve, Picks, jax.Array]:
            curve = curve_search.refresh(rule, curve, wanted > 0)
            picks = curve_search.choose(rule, curve, size, wanted, local, stagger)
            return curve, picks, jax.vmap(point)(picks.position)

        if not self.shifted:
            return look(curve)

        def outside(carry: tuple[Curve, Picks, jax.Array, jax.Array]) -> jax.Array:
            _, picks, points, _ = carry
            return picks.valid & jnp.any((points < 0) | (points > 1), axis=1)

        def step_past(carry: tuple[Curve, Picks, jax.Array, jax.Array]) -> tuple:
            """Mark points outside the box as failed, while the allowance for them lasts."""
            curve, picks, _, allowance = carry
            out = outside(carry)
            # The first batch is linked as a chain, so only one of it can be entered alone.
            first = curve.nodes.count == 2
            out &= ~first | (jnp.cumsum(out) == 1)
            left = jnp.where(first, nodes.START, picks.left)
            right = jnp.where(first, nodes.END, picks.right)
            kept = out & (curve.nodes.count + jnp.cumsum(out) <= allowance)
            split, rows = nodes.split(curve.nodes, picks.position, left, right, kept)
            failed = Grade(
                index=jnp.full(size, FAILED, jnp.int32), value=jnp.zeros(size, setup.dtype)
            )
            labels = None if split.label is None else jnp.zeros(size, jnp.uint32)
            curve = curve_search.record(rule, replace(curve, nodes=split), rows, failed, labels)
            curve = curve_search.set_aside(curve, jnp.where(out & ~kept, left, NOWHERE))
            return *look(curve), allowance

        spare = len(curve.nodes.after) - setup.capacity
        allowance = jnp.minimum(curve.nodes.count + 16 * size, spare)
        return loop(outside, step_past, (*look(curve), allowance))[:3]

    def _take_turns(
        self, setup: Setup, state: GlobalState, wanted: jax.Array, local: jax.Array
    ) -> tuple[Curve, jax.Array, jax.Array, jax.Array]:
        """Fill the batch with each curve's best point in turn, then each one's second best."""
        count, size = self._proposers(setup), self._per_curve(setup)
        mine = self._mine(setup)
        each = jnp.where(wanted > 0, jnp.int32(size), 0)
        curves, picks, points = self._each(
            setup,
            lambda curve, frame, stagger: self._choose(setup, curve, frame, stagger, each, local),
            state.curves,
            ((mine + 0.5) / self.curves - 0.5).astype(setup.dtype),
        )
        proposals = points, picks.length, picks.valid
        if setup.share.gather:
            proposals = setup.share.gather(proposals)
        turns = (state.asked + indices(count)) % count
        points, lengths, valid = (
            take(each, turns).swapaxes(0, 1).reshape(count * size, *each.shape[2:])
            for each in proposals
        )
        valid = first_of_each(hashing.fingerprint(points), valid)
        order = jnp.argsort(~valid)[: setup.batch_size]
        valid = valid[order] & (indices(setup.batch_size) < wanted)
        return curves, jnp.clip(points[order], 0, 1), lengths[order], valid

    def _locate(
        self,
        setup: Setup,
        curve: Curve,
        frame: family.Frame | None,
        points: jax.Array,
        valid: jax.Array,
    ) -> tuple[Curve, jax.Array]:
        """The row of each point's preimage on one curve, added as pending if it is new."""
        rule, density = self._rule(setup), self.density
        assert density is not None

        def enter(carry: tuple[nodes.Nodes, jax.Array]) -> tuple[nodes.Nodes, jax.Array]:
            on_curve = jax.vmap(lambda point: family.to_curve(frame, point, density))(points)
            positions = jax.vmap(lambda point: preimage(point, rule.density))(on_curve)
            return nodes.enter(carry[0], rule.bits, positions, valid)

        entered, rows = when(valid, enter, (curve.nodes, jnp.full(len(valid), NOWHERE, jnp.int32)))
        return replace(curve, nodes=entered), rows

    def _enter(
        self, setup: Setup, curves: Curve, points: jax.Array, valid: jax.Array, rescore: bool
    ) -> tuple[Curve, jax.Array]:
        """Make points pending on all of this copy's curves."""

        def enter(curve: Curve, frame: family.Frame | None) -> tuple[Curve, jax.Array]:
            curve, rows = self._locate(setup, curve, frame, points, valid)
            return curve_search.rescore(self._rule(setup), curve, rows) if rescore else curve, rows

        curves, rows = self._each(setup, enter, curves)
        if self.shifted:
            return curves, jnp.zeros(len(valid), jnp.int32)
        return curves, rows if self._alone else rows[0]


def _still_pending(index: jax.Array, rows: jax.Array, valid: jax.Array) -> jax.Array:
    return jnp.where(valid & (take(index, rows) == nodes.PENDING), rows, NOWHERE)
