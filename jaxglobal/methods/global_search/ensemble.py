"""The curves of one search, which take turns to propose and all hold every trial.

This is §3.3 of Gergel, Barkalov and Sysoyev, "Globalizer: a novel supercomputer software system for
solving time-consuming global optimization problems". The same cells enter every curve in the same
order, so a trial has one row on all of them, and that row is its ticket.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import hashing
from jaxglobal.base.control import compute_if, run_if_any, update_each
from jaxglobal.base.trees import (
    NOWHERE,
    arrays,
    first_of_each,
    indices,
    is_traced,
    ordinals,
    put,
    repeat,
    take,
    tally,
)
from jaxglobal.curves import family
from jaxglobal.curves.evolvent import evolvent, preimage
from jaxglobal.curves.family import Frame
from jaxglobal.engine.method import Asked, Setup
from jaxglobal.methods.global_search import curve_search
from jaxglobal.methods.global_search.curve_search import Curve, Picks
from jaxglobal.methods.global_search.rule import Rule
from jaxglobal.store import nodes
from jaxglobal.store.outcome import Trial


@arrays
class _Proposals:
    points: jax.Array  # [p, N]
    lengths: jax.Array  # [p] Δ of the interval that each splits.
    valid: jax.Array  # [p]


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """This copy's part of `count` curves. Its `Curve` has a first axis if it keeps several."""

    setup: Setup
    rule: Rule
    count: int
    shifted: bool

    def init(self) -> Curve:
        setup, several = self.setup, self.count > 1
        labels = bool(setup.space.unordered.any()) or (self.shifted and several)
        lookup = setup.external or several
        empty = nodes.empty(setup.capacity + 2, self.rule.bits, setup.dtype, labels, lookup)
        curve = curve_search.init(self.rule, empty, self._per_curve, setup.synchronous)
        return curve if self._kept == 1 else repeat(curve, self._kept)

    def propose(
        self, curves: Curve, wanted: jax.Array, local: jax.Array, turn: jax.Array
    ) -> tuple[Curve, Asked, jax.Array]:
        """A batch, now pending, and the Δ that each point splits. Curve `turn` chooses first."""
        if self._proposers == 1:
            # A lone curve knows the intervals of its points, and needs no look-up.
            choose = functools.partial(self._choose, wanted=wanted, local=local)
            curves, picks, points = self._each(choose, curves, self._staggers)
            valid, lengths = picks.valid, picks.length
            split, rows = nodes.split(
                curves.nodes, *self._grid, picks.position, picks.left, picks.right, valid
            )
            curves = replace(curves, nodes=split)
        else:
            curves, offers = self._offer(curves, wanted, local)
            batch = self._take_turns(offers, wanted, turn)
            points, valid, lengths = batch.points, batch.valid, batch.lengths
            curves, rows = self.enter(curves, points, valid)
        return curves, Asked(points=points, tickets=rows, valid=valid), lengths

    def enter(self, curves: Curve, points: jax.Array, valid: jax.Array) -> tuple[Curve, jax.Array]:
        """Make points pending on every curve, and return their rows."""
        enter = functools.partial(self._locate, points=points, valid=valid)
        curves, rows = self._each(enter, curves)
        return curves, rows if self._kept == 1 else rows[0]

    def learn(self, curves: Curve, trials: Trial, tickets: jax.Array, valid: jax.Array) -> Curve:
        """Give every curve the results. Those with a negative ticket are looked up."""
        grades, unknown = trials.grade, valid & (tickets < 0)

        def learn(curve: Curve, frame: Frame | None) -> Curve:
            rows = jnp.where(valid & ~unknown, tickets, NOWHERE)
            if self.setup.external:
                curve, found = self._locate(curve, frame, trials.point, unknown)
                rows = jnp.where(unknown, found, rows)
                # A cell keeps its first result.
                first = first_of_each(rows, rows != NOWHERE)
                index = curve.nodes.grade.index
                rows = compute_if(valid, lambda: _still_pending(index, rows, first))
                rows = jnp.where(valid, rows, NOWHERE)
            labels = self._labels(frame, trials.point)
            return curve_search.record(self.rule, curve, rows, grades, labels)

        return self._each(learn, curves)

    def lengths(self, curves: Curve, rows: jax.Array) -> jax.Array:
        """Δ of the intervals in these rows: the curves' mean, on which copies in step agree."""
        if self.count == 1:
            return take(curves.nodes.length, rows)
        kept = curves.nodes.length.reshape(self._kept, -1)
        lengths, gather = jax.vmap(take, (0, None))(kept, rows), self.setup.ranks.gather
        return (gather(lengths)[: self.count] if gather else lengths).mean(0)

    @property
    def _grid(self) -> tuple[int, int]:
        return self.rule.bits, self.rule.dimension

    @property
    def _kept(self) -> int:
        """How many curves this copy keeps."""
        return -(-self.count // self.setup.ranks.count)

    @property
    def _slots(self) -> Any:
        """This copy's places in a row of all copies' curves, in which the family may repeat."""
        return self.setup.ranks.own * self._kept + np.arange(self._kept, dtype=np.int32)

    @property
    def _staggers(self) -> Any:
        """Each slot's start offset, so that two searches on one curve start apart."""
        ranks, slots = self.setup.ranks, self._slots
        total = self.count if ranks.gather else self._kept * ranks.count
        return ((slots % total).astype(self.setup.dtype) + 0.5) / total - 0.5

    @property
    def _proposers(self) -> int:
        return self.count if self.setup.ranks.gather else self._kept

    @property
    def _per_curve(self) -> int:
        return -(-self.setup.batch_size // self._proposers)

    def _each(self, step: Callable[..., Any], curves: Curve, *more: Any) -> Any:
        """Apply `step(curve, frame, *more)` to this copy's curves; `more` has a row for each."""
        if self.count == 1:
            return step(curves, None, *(a[0] for a in more))
        rule, mine = self.rule, self._slots % self.count
        frames = family.frames(
            self.count, rule.dimension, rule.density, self.shifted, self.setup.dtype
        )
        own = take(frames, mine) if is_traced(mine) else jax.tree.map(lambda a: a[mine], frames)
        operands = own, *more
        if self._kept == 1:
            return step(curves, *jax.tree.map(lambda a: a[0], operands))
        return jax.vmap(step)(curves, *operands)

    def _choose(
        self, curve: Curve, frame: Frame | None, stagger: Any, wanted: jax.Array, local: jax.Array
    ) -> tuple[Curve, Picks, jax.Array]:
        """One curve's best intervals and their points."""
        rule, ranks = self.rule, self.setup.ranks
        shared = ranks.gather is None and self._kept * ranks.count > self.count

        def point(position: jax.Array) -> jax.Array:
            centre = evolvent(position, rule.dimension, rule.density, self.setup.dtype)
            return family.from_curve(frame, centre)

        curve = curve_search.refresh(rule, curve, wanted > 0, self._per_curve)
        picks = curve_search.choose(rule, curve, self._per_curve, wanted, local, stagger, shared)
        return curve, picks, jax.vmap(point)(picks.position)

    def _offer(
        self, curves: Curve, wanted: jax.Array, local: jax.Array
    ) -> tuple[Curve, _Proposals]:
        """The proposals of each curve that takes part in this batch, [curves, per curve]."""
        each = jnp.where(wanted > 0, jnp.int32(self._per_curve), 0)

        def offer(curve: Curve, frame: Frame, stagger: jax.Array) -> tuple[Curve, _Proposals]:
            curve, picks, points = self._choose(curve, frame, stagger, each, local)
            return curve, _Proposals(points=points, lengths=picks.length, valid=picks.valid)

        curves, offers = self._each(offer, curves, self._staggers)
        if self._kept == 1:
            offers = repeat(offers, 1)
        gather = self.setup.ranks.gather
        return curves, gather(offers) if gather else offers

    def _take_turns(self, offers: _Proposals, wanted: jax.Array, turn: jax.Array) -> _Proposals:
        """Fill the batch with each curve's best point in turn, then each one's second best."""
        count, size = self._proposers, self.setup.batch_size
        offers = take(offers, (turn + indices(count)) % count)
        offers = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), offers)
        new = first_of_each(hashing.fingerprint(offers.points), offers.valid)
        slots = put(jnp.zeros(size, jnp.int32), ordinals(new), indices(len(new)), new)
        return replace(take(offers, slots), valid=indices(size) < jnp.minimum(tally(new), wanted))

    def _locate(
        self, curve: Curve, frame: Frame | None, points: jax.Array, valid: jax.Array
    ) -> tuple[Curve, jax.Array]:
        """The row of each point's preimage on one curve, added as pending if it is new."""
        density = self.rule.density

        def position(point: jax.Array) -> jax.Array:
            return preimage(family.to_curve(frame, point, density), density)

        def enter(carry: tuple[nodes.Nodes, jax.Array]) -> tuple[nodes.Nodes, jax.Array]:
            if self.setup.synchronous:
                found = jax.vmap(position)(points)
            else:  # Trials arrive one or two at a time, so most slots are empty.
                blank = jnp.zeros((len(points), carry[0].position.shape[1]), jnp.uint32)
                found = update_each(valid, lambda _, point: position(point), blank, points)
            return nodes.enter(carry[0], *self._grid, found, valid)

        entered, rows = run_if_any(
            valid, enter, (curve.nodes, jnp.full(len(valid), NOWHERE, jnp.int32))
        )
        return replace(curve, nodes=entered), rows

    def _labels(self, frame: Frame | None, points: jax.Array) -> jax.Array | None:
        """A slope counts only between trials with equal choices and no seam between them."""
        space, parts = self.setup.space, []
        if space.unordered.any():
            levels = jnp.round(1 / space.grain()[space.unordered])[None]
            parts.append(jnp.minimum(points[:, space.unordered] * levels, levels - 1))
        if frame is not None and frame.shift is not None:
            parts.append(family.wrapped(frame, points))
        if not parts:
            return None
        return hashing.digest(jnp.concatenate([part.astype(jnp.int32) for part in parts], axis=1))


def _still_pending(index: jax.Array, rows: jax.Array, valid: jax.Array) -> jax.Array:
    return jnp.where(valid & (take(index, rows) == nodes.PENDING), rows, NOWHERE)
