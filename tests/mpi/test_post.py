SCRIPT = """
from jaxglobal.mpi import post
from jaxglobal.mpi.ledger import Started

def message(sender, size):
    return Started({(sender, size): np.arange(float(size)) + sender})

def length(size):
    return len(pickle.dumps(post.wire.plain_message(message(0, size))))

post.PIECE = length(300)  # So that one message fills a piece exactly.
sizes = [0, 299, 300, 301, 1, 50_000, *range(100)]
own, arrived = post.Post(comm), []
for size in sizes:
    own.send(message(rank, size))
while len(arrived) < (comm.size - 1) * len(sizes) or not own.delivered():
    arrived += own.receive()
own.close()
report(sizes=sizes, arrived=[(sender, *each.rows.popitem()) for sender, each in arrived])
"""


def test_messages_of_any_length_arrive_whole_and_in_each_senders_order(mpirun):
    reports = mpirun(3, SCRIPT).reports
    assert len(reports) == 3
    for rank, report in reports.items():
        for other in {0, 1, 2} - {rank}:
            found = [(key, list(row)) for who, key, row in report["arrived"] if who == other]
            assert found == [((other, n), [*range(other, other + n)]) for n in report["sizes"]]
