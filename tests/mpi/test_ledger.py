"""The asynchronous protocol without MPI, under delays that a real network rarely gives."""

import collections
import itertools

import numpy as np
import pytest

from jaxglobal import Status
from jaxglobal.mpi import wire
from jaxglobal.mpi.ledger import Ledger, Stop
from jaxglobal.objective.trial import Record

ROW = np.zeros(1).tobytes()
ONE = ((1,), np.ones(1).tobytes()), wire.packed(Record(np.zeros(1), [np.ones(1)]))


@pytest.mark.parametrize(("size", "budget"), [(2, 1), (3, 50), (7, 5), (7, 200)])
@pytest.mark.parametrize("stuck", [False, True])
def test_the_budget_is_spent_exactly_however_late_messages_are(size, budget, stuck):
    random = np.random.default_rng(size + budget)
    ledgers = [Ledger(budget, size) for _ in range(size)]
    wires = {pair: collections.deque() for pair in itertools.permutations(range(size), 2)}
    running, started = {}, collections.Counter()

    def publish(rank, message):
        ledgers[rank].apply(rank, message)
        for peer in set(range(size)) - {rank}:
            wires[rank, peer].append(message)

    for serial in range(40_000):
        rank, peer = random.integers(size, size=2).tolist()
        if rank != peer:
            if wires[peer, rank]:
                ledgers[rank].apply(peer, wires[peer, rank].popleft())
        elif rank in running:
            if not (stuck and rank == 0):  # Rank 0 never ends its first trial.
                publish(rank, ({running.pop(rank): ONE}, {}))
        elif ledgers[rank].quota[rank] > 0:
            running[rank] = rank, serial
            started[rank] += 1
            publish(rank, ({}, {running[rank]: ROW}))
        if transfer := ledgers[rank].transfer(rank):
            publish(rank, transfer)
        if started.total() >= budget and not any(wires.values()):
            break
    assert started.total() == budget
    assert all(len(ledger.rows) == budget and not any(ledger.quota) for ledger in ledgers)


def test_survivors_pool_their_trials_and_retry_a_lost_one_once():
    ledgers = [Ledger(10, 3) for _ in range(2)]
    ledgers[0].apply(2, ({}, {(2, 0): ROW, (2, 1): ROW}))
    ledgers[0].apply(2, ({(2, 0): ONE}, {}))  # The other survivor heard none of this.
    known = [ledger.snapshot() for ledger in ledgers]
    assert [ledger.merge(known, rank) for rank, ledger in enumerate(ledgers)] == [[(2, 1)], []]
    last = ledgers[1]
    assert list(last.outcomes) == [(2, 0)]
    assert set(last.news) == {(2, 0), (2, 1)}
    assert last.quota == [4, 4]

    assert last.merge([last.snapshot()], 0) == []
    findings, packed = last.outcomes[2, 1]
    assert findings == ((), b"") and wire.unpacked(packed, float).parts == []


def test_a_request_to_stop_survives_a_death():
    told, other = Ledger(10, 3), Ledger(10, 3)
    told.apply(2, Stop(Status.CALLBACK))
    other.merge([told.snapshot(), other.snapshot()], 1)
    assert other.why == Status.CALLBACK
