import numpy as np
import pytest

SCRIPT = """
from jaxglobal.mpi import messenger

def message(sender, size):
    return {}, {(sender, size): (np.arange(float(size)) + sender).tobytes()}

def length(size):
    return len(pickle.dumps(message(0, size)))

messenger.PIECE = length(300)  # So that one message fills a piece exactly.
sizes = [0, 299, 300, 301, 1, 50_000, *range(100)]
own, arrived = messenger.Messenger(comm), []
for size in sizes:
    own.send(message(rank, size))
while len(arrived) < (comm.size - 1) * len(sizes) or not own.delivered():
    arrived += own.receive()
own.close()
report(sizes=sizes, arrived=[(sender, *each[1].popitem()) for sender, each in arrived])
"""

KINDS = """
from jaxglobal import Status
from jaxglobal.mpi.ledger import Stop, Transfer
from jaxglobal.mpi.messenger import Messenger

sent = [({(1, 7): (b"a", (), None, "lost")}, {(0, 1): b"a", (0, 2): b""})]
sent += [Transfer(1, 20), Stop(Status.TARGET)]
own, arrived = Messenger(comm), []
for message in sent:
    own.send(message)
while len(arrived) < (comm.size - 1) * len(sent) or not own.delivered():
    arrived += own.receive()
own.close()
report(sent=repr(sent), kinds=repr([each for who, each in arrived if who == (rank + 1) % 3]))
"""


@pytest.fixture(scope="module")
def reports(mpirun):
    return mpirun(3, KINDS + SCRIPT).reports


def test_messages_of_any_length_arrive_whole_and_in_each_senders_order(reports):
    assert len(reports) == 3
    for rank, report in reports.items():
        for other in {0, 1, 2} - {rank}:
            found = [
                (key, list(np.frombuffer(row)))
                for who, key, row in report["arrived"]
                if who == other
            ]
            assert found == [((other, n), [*range(other, other + n)]) for n in report["sizes"]]


def test_each_kind_of_message_arrives_as_it_was_sent(reports):
    assert [report["kinds"] for report in reports.values()] == [reports[0]["sent"]] * 3
