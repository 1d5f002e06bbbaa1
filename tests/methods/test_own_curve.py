"""An asynchronous rank saves two look-ups a trial and scores late, which must change nothing."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.engine.assemble import assemble
from jaxglobal.engine.method import PEER, Ranks
from jaxglobal.methods.global_search import curve_search, reservations
from jaxglobal.run.session import Session
from jaxglobal.space.parse import parse_bounds


def second_of_two_ranks(shifted, **rule):
    options = {"external": True, "synchronous": False, "ranks": Ranks(np.int32(1), 2)}
    space, method = parse_bounds([(-1, 1)] * 3), jg.GlobalSearch(curves=2, shifted=shifted, **rule)
    return Session(assemble(space, method, max_trials=400, batch_size=1, **options), 4)


def reply(request):
    return np.append(request, np.sin(5 * request[:3]).sum())


def beside_a_peer(session):
    """The rank's own requests. Some of the peer's results come late, and some points come twice."""
    random, waiting, own = np.random.default_rng(0), [], []
    for _ in range(80):
        theirs = session.external(random.integers(-4, 5, (random.integers(4), 3)) / 4, PEER)
        waiting += list(theirs)
        own += list(session.exchange(theirs, 1, [(True, False)] * len(theirs)))
        ended = [waiting.pop(random.integers(len(waiting))) for _ in range(len(waiting) // 2)]
        session.exchange([*map(reply, [own[-1], *ended])], 0)
    return np.array(own)


def without_reservations(engine, state):
    empty = reservations.init(engine.setup)
    return None, replace(state, method=replace(state.method, reserved=empty))


def curve(engine, state):
    return state.method.curves, state


def looked_up(engine, state, points):
    ensemble = engine.method._ensemble(engine.setup)
    return ensemble.enter(state.method.curves, points, jnp.ones(len(points), bool))[1], state


@pytest.mark.parametrize("shifted", [False, True])
def test_a_look_up_finds_its_own_points_in_the_rows_of_their_tickets(shifted):
    session = second_of_two_ranks(shifted)
    own = beside_a_peer(session)
    assert len(own) == 80
    np.testing.assert_array_equal(session.call(looked_up, own[:, 3:6]), own[:, -1])


def test_it_learns_the_same_from_a_reservation_as_from_a_look_up():
    keeping, forgetting = second_of_two_ranks(False), second_of_two_ranks(False)
    exchange = forgetting.exchange

    def forget_and_exchange(*arguments):
        forgetting.call(without_reservations)
        return exchange(*arguments)

    forgetting.exchange = forget_and_exchange
    np.testing.assert_array_equal(beside_a_peer(keeping), beside_a_peer(forgetting))
    kept, found = (each.call(curve) for each in (keeping, forgetting))
    jax.tree.map(np.testing.assert_array_equal, kept.nodes.grade, found.nodes.grade)


def kept_and_fresh_scores(engine, state):
    rule = engine.method._rule(engine.setup)
    ready = curve_search.refresh(rule, state.method.curves, jnp.bool_(True), 1)
    kept = ready.rankings[0][0]
    (fresh,) = rule.scores(ready.nodes, ready.estimates, jnp.arange(len(kept), dtype=jnp.int32))
    return (kept, fresh), state


@pytest.mark.parametrize("local_tuning", [False, True])
def test_every_pending_point_is_scored_before_the_next_choice(local_tuning):
    session, random = (
        second_of_two_ranks(False, local_tuning=local_tuning),
        np.random.default_rng(1),
    )
    beside_a_peer(session)
    for count in 1, 4, 23:
        theirs = session.external(random.uniform(-1, 1, (count, 3)), PEER)
        assert len(session.exchange(theirs, 1, [(True, False)] * count)) == 1
        np.testing.assert_allclose(*session.call(kept_and_fresh_scores), atol=1e-5)


def test_only_the_latest_reserved_points_are_redeemed():
    book = reservations.init(second_of_two_ranks(False).engine.setup)
    points = jnp.arange(18, dtype=book.points.dtype).reshape(6, 3)
    rows = jnp.arange(10, 16, dtype=jnp.int32)
    book = reservations.add(book, points[:3], rows[:3], jnp.array([True, False, True]))
    book = reservations.add(book, points[3:], rows[3:], jnp.ones(3, bool))
    tickets = jnp.array([PEER, PEER, PEER, PEER, 7, PEER], jnp.int32)
    assert reservations.redeem(book, points, tickets).tolist() == [PEER, PEER, 12, 13, 7, 15]
