"""The search on one curve: choose the best intervals, split them, learn from the trials."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxglobal.backend import staging
from jaxglobal.base.control import compute_if, for_each, loop, skip_idle_problems
from jaxglobal.base.trees import NOWHERE, arrays, indices, put, select, take, transplant
from jaxglobal.curves import positions
from jaxglobal.methods.global_search.characteristic import split_fraction
from jaxglobal.methods.global_search.rule import Estimates, Rule
from jaxglobal.store import order, ranking
from jaxglobal.store.nodes import END, START, Nodes
from jaxglobal.store.outcome import FAILED, Grade, beats, best_of, worst

_BLOCK = 256  # Rows rescored at a time, so that a rebuild costs what is in use, not the capacity.
_BATCHES_A_BLOCK = 16  # A large batch gets larger blocks, and so few trips of the loop.


@arrays
class Curve:
    nodes: Nodes
    estimates: Estimates
    rankings: tuple[ranking.Ranking, ...]
    stale: jax.Array  # [] The estimates changed since the scores were last rebuilt.
    rebuilt: jax.Array  # [] The node count at that time.
    scored: jax.Array | None  # [] Pending nodes from this row on have yet to change the scores.
    by_index: jax.Array | None  # Under constraints, a look-up tree for each index.


@arrays
class Picks:
    """The best intervals, each with the place of its next trial."""

    position: jax.Array  # [p, words]
    left: jax.Array  # [p]
    right: jax.Array  # [p]
    length: jax.Array  # [p] Δ
    valid: jax.Array  # [p] The true entries come first.


def init(rule: Rule, nodes: Nodes, batch_size: int, synchronous: bool) -> Curve:
    """In a `synchronous` search no node is pending when the next is chosen."""
    capacity, dtype, kinds = len(nodes.after), nodes.grade.value.dtype, len(rule.reliability)
    return Curve(
        nodes=nodes,
        estimates=Estimates(
            slopes=jnp.zeros(kinds, dtype), record=worst(dtype), longest=jnp.ones((), dtype)
        ),
        rankings=tuple(
            ranking.empty(capacity, batch_size) for _ in range(1 + (rule.localisation is not None))
        ),
        stale=jnp.bool_(True),
        rebuilt=jnp.int32(0),
        scored=None if synchronous else nodes.count,
        by_index=order.empty(capacity, kinds) if kinds > 2 else None,
    )


def grow(old: Curve, fresh: Curve) -> Curve:
    """The rankings may gain a level, so they are rebuilt rather than moved."""
    moved = transplant(replace(old, rankings=()), replace(fresh, rankings=()))
    return replace(moved, rankings=fresh.rankings, stale=fresh.stale)


def refresh(rule: Rule, curve: Curve, needed: jax.Array, batch_size: int) -> Curve:
    """Bring the scores up to date. All are rebuilt if the estimates have changed."""
    count = curve.nodes.count
    if curve.scored is not None:
        catch_up = functools.partial(_rescore, rule, rows=jnp.zeros(0, jnp.int32), more=batch_size)
        curve = loop(_has_unscored, catch_up, curve)
    if rule.local_tuning:
        # The longest interval shrinks at almost every step; follow it as the list grows.
        needed &= curve.stale | (4 * count > 5 * curve.rebuilt)
    else:
        needed &= curve.stale
    nodes = replace(curve.nodes, links=None)
    inputs = rule, nodes, curve.estimates, jnp.where(needed, count, 0)
    rows = min(max(_BLOCK, _BATCHES_A_BLOCK * batch_size), len(nodes.after))
    rebuild = functools.partial(_rebuild, 1 << (rows - 1).bit_length())
    rankings, longest = skip_idle_problems(
        rebuild, needed, (curve.rankings, curve.estimates.longest), inputs
    )
    return replace(
        curve,
        rankings=rankings,
        estimates=replace(curve.estimates, longest=longest),
        stale=curve.stale & ~needed,
        rebuilt=jnp.where(needed, count, curve.rebuilt),
    )


def _has_unscored(curve: Curve) -> jax.Array:
    assert curve.scored is not None
    return curve.scored < curve.nodes.count


def _rebuild(size: int, state: tuple, inputs: tuple[Rule, Nodes, Estimates, jax.Array]) -> tuple:
    (rankings, longest), (rule, nodes, estimates, count) = state, inputs
    blocks = lax.div(count + size - 1, jnp.int32(size))

    def measure(block: jax.Array, longest: jax.Array) -> jax.Array:
        rows = block * size + indices(size)
        lengths = take(nodes.length, rows)
        return jnp.maximum(longest, jnp.where((rows < count) & (rows != END), lengths, 0).max())

    if rule.local_tuning:
        longest = staging.fori_loop(jnp.int32(0), blocks, measure, jnp.where(count > 0, 0, longest))
        estimates = replace(estimates, longest=longest)

    def score(block: jax.Array, rankings: tuple) -> tuple:
        first = block * size
        scores = rule.scores(nodes, estimates, first + indices(size))
        return tuple(
            ranking.update_block(each, first, new)
            for each, new in zip(rankings, scores, strict=True)
        )

    return staging.fori_loop(jnp.int32(0), blocks, score, rankings), longest


def choose(
    rule: Rule,
    curve: Curve,
    size: int,
    wanted: jax.Array,
    local: jax.Array,
    stagger: jax.Array,
    shared: bool = False,
) -> Picks:
    """The `wanted` best of `size` intervals, by the localised ranking if `local`.

    The first batch is spread evenly instead, and moved along by `stagger` of its spacing. On a
    `shared` curve every trial is moved, so that searches which pick one interval at the same
    moment still try different points.
    """
    nodes, turn = curve.nodes, indices(size)

    def read() -> Picks:
        best = [ranking.best(each, size) for each in curve.rankings]
        scores, left = select(local, best[-1], best[0])
        first = nodes.count == 2
        spread = jnp.minimum(wanted, 2 ** min(rule.bits - 1, 30))
        left = jnp.where(first, START, left)
        right = take(nodes.after, left)
        interval = rule.interval(nodes, curve.estimates, left)
        fraction = split_fraction(interval, rule.weigh(interval)[1], rule.dimension)
        if shared:
            fraction += stagger * jnp.minimum(fraction, 1 - fraction)
        even = (turn + 1 + stagger) / (spread + 1).astype(fraction.dtype)
        ends = take(nodes.position, left), take(nodes.position, right)
        position = jax.vmap(positions.between)(*ends, jnp.where(first, even, fraction))
        room = len(nodes.after) - nodes.count
        valid = jnp.where(first, turn < spread, scores > -jnp.inf)
        return Picks(
            position=position,
            # The first batch shares one interval, so its nodes are each other's neighbours.
            left=jnp.where(first & (turn > 0), turn + 1, left),
            right=jnp.where(first & (turn < spread - 1), turn + 3, right),
            length=interval.length,
            valid=valid & (turn < jnp.minimum(wanted, room)),
        )

    return compute_if(wanted > 0, read)


def _rescore(rule: Rule, curve: Curve, rows: jax.Array, more: int) -> Curve:
    """Renew the scores that the nodes in `rows` bear on, and up to so many `more` that wait."""
    if curve.scored is not None:
        waiting, count = curve.scored + indices(more), curve.nodes.count
        rows = jnp.concatenate([rows, jnp.where(waiting < count, waiting, NOWHERE)])
        curve = replace(curve, scored=jnp.minimum(curve.scored + more, count))
    nodes, live = curve.nodes, rows != NOWHERE
    touched = [rows, take(nodes.before, rows)]
    if rule.local_tuning:
        touched += [take(nodes.before, touched[1]), take(nodes.after, rows)]
    rows = jnp.where(jnp.concatenate([live] * len(touched)), jnp.concatenate(touched), NOWHERE)
    scores = rule.scores(nodes, curve.estimates, rows)
    rankings = tuple(
        ranking.update(each, rows, new) for each, new in zip(curve.rankings, scores, strict=True)
    )
    return replace(curve, rankings=rankings)


def record(
    rule: Rule, curve: Curve, rows: jax.Array, grades: Grade, labels: jax.Array | None
) -> Curve:
    """Give the pending nodes in `rows` their results."""
    nodes, old, live = curve.nodes, curve.estimates, rows != NOWHERE
    grade, label = put((nodes.grade, nodes.label), rows, (grades, labels))
    nodes = replace(nodes, grade=grade, label=label)
    if curve.by_index is None:
        by_index = None
        slopes = rule.slope_after(nodes, jnp.concatenate([rows, take(nodes.before, rows)]))
    else:
        by_index, below, above = _alike(rule, nodes, curve.by_index, rows, grades.index)
        left, right = jnp.concatenate([below, rows]), jnp.concatenate([rows, above])

        def measure(a: jax.Array, b: jax.Array) -> jax.Array:
            return positions.length(a, b, rule.bits, rule.dimension, nodes.length.dtype)

        lengths = jax.vmap(measure)(take(nodes.position, left), take(nodes.position, right))
        slopes = rule.slope(nodes, left, right, lengths)
    # μ is the steepest slope ever seen between neighbours, so it never falls.
    slopes, kinds = jnp.abs(slopes), jnp.concatenate([jnp.where(live, grades.index, -1)] * 2)
    seen = jnp.where(kinds[None] == indices(len(old.slopes))[:, None], slopes[None], 0).max(1)
    best, found = take((grades, live), best_of(grades, live))
    better = found & beats(best, old.record)
    estimates = replace(
        old, slopes=jnp.maximum(old.slopes, seen), record=select(better, best, old.record)
    )
    stale = curve.stale | better | jnp.any(seen > old.slopes)
    curve = replace(curve, nodes=nodes, estimates=estimates, stale=stale, by_index=by_index)
    return _rescore(rule, curve, rows, len(rows))


def _alike(
    rule: Rule, nodes: Nodes, links: jax.Array, rows: jax.Array, index: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """File each node under its index, and find its nearest nodes of that index on both sides."""

    def file(turn: jax.Array, do: jax.Array, carry: tuple) -> tuple:
        (links, found), (row, tree) = carry, take((rows, index), turn)
        keys, key = nodes.position, take(nodes.position, row)
        below, above = (
            order.nearest(links, keys, rule.bits, tree, key, above=side) for side in (False, True)
        )
        # Depending on both look-ups orders them before the write, which is then in place.
        links = order.insert(
            links, keys, rule.bits, tree, row, do & (below != row) & (above != row)
        )
        sides = jnp.stack([below, above])
        sides = jnp.where(sides == order.ABSENT, START, sides)
        return links, put(found, turn, sides, do)

    waiting = (rows != NOWHERE) & (index > FAILED)
    found = jnp.full((len(rows), 2), START, jnp.int32)
    links, found = for_each(waiting, file, (links, found))
    return links, found[:, 0], found[:, 1]
