"""Non-blocking messages to all other ranks, on a communicator whose ranks may die."""

import collections
import contextlib
import ctypes
import pickle
from collections.abc import Callable, Iterator
from typing import Any

from jaxglobal.mpi.ledger import Message
from jaxglobal.mpi.world import require

PIECE = 2**16  # The size of the receive buffer, in bytes. A longer message is sent in pieces.
_CLEAR_EVERY = 32  # Finished sends are removed after this many new ones, which saves time.


class Messenger:
    """Sends and receives the messages of one rank.

    When a rank dies, `broken` is set on all the others, and no message passes until `repair`.
    """

    broken: bool

    def __init__(self, comm: Any) -> None:
        self._mpi = require("mpi4py.MPI")
        self._status = self._mpi.Status()
        self._abandoned: list[Any] = []  # MPI may still use the buffers of these requests.
        self._use(comm.Dup())

    def send(self, message: Message) -> None:
        if self.broken:
            return
        data = pickle.dumps(message)
        try:  # Entering `_catching_deaths` would take as long as sending.
            for first in range(0, len(data), PIECE):
                piece, tag = data[first : first + PIECE], first + PIECE < len(data)
                for peer in self._peers:
                    self._sending.append(self._comm.Isend(piece, peer, tag))
        except self._mpi.Exception as error:
            self._report_death(error)
        if len(self._sending) >= self._clear_at:
            self.delivered()

    def receive(self) -> list[tuple[int, Message]]:
        """The messages that have arrived, with their senders, in each sender's order."""
        arrived, status = [], self._status
        try:
            while not self.broken and self._receiving.Test(status):
                sender = status.source
                data = self._partial.pop(sender, b"") + self._inbox[: status.count]
                if status.tag:  # More of this message follows.
                    self._partial[sender] = data
                else:
                    arrived.append((sender, pickle.loads(data)))
                self._receiving.Start()
        except self._mpi.Exception as error:
            self._report_death(error)
        return arrived

    def delivered(self) -> bool:
        with self._catching_deaths():
            while self._sending and self._sending[0].Test():
                self._sending.popleft()
        self._clear_at = len(self._sending) + _CLEAR_EVERY
        return not self._sending

    def collectively(self, operation: Callable[[Any], Any]) -> Any:
        """`operation(comm)`. Afterwards all survivors agree on `broken`."""
        outcome = None
        if not self.broken:
            with self._catching_deaths():
                outcome = operation(self._comm)
        if self._mpi.get_vendor()[0] == "Open MPI":
            # `Agree` is not implemented before version 5.
            with self._catching_deaths(), contextlib.suppress(NotImplementedError):
                self.broken = not self._comm.Agree(not self.broken)
        return outcome

    def repair(self) -> None:
        """Continue with the survivors, which must all call this. Pending messages are lost."""
        self._abandoned += [*self._sending, self._receiving]
        self._use(self._comm.Shrink())
        # MPI_Finalize may wait forever for the dead, unless it skips its closing barrier.
        with contextlib.suppress(OSError, ValueError):
            library = ctypes.CDLL(self._mpi.__file__)
            ctypes.c_bool.in_dll(library, "ompi_async_mpi_finalize").value = True

    def close(self) -> None:
        with self._catching_deaths():
            self._receiving.Cancel()
            self._receiving.Wait()
            self._receiving.Free()
        self._comm.Free()

    def _use(self, comm: Any) -> None:
        comm.Set_errhandler(self._mpi.ERRORS_RETURN)
        self._comm, self.rank, self.size = comm, comm.rank, comm.size
        self.broken = False
        self._peers = [(comm.rank + step) % comm.size for step in range(1, comm.size)]
        self._sending: collections.deque[Any] = collections.deque()
        self._clear_at = _CLEAR_EVERY
        self._partial: dict[int, bytes] = {}
        self._inbox = bytearray(PIECE)
        self._receiving = comm.Recv_init(self._inbox)
        with self._catching_deaths():
            self._receiving.Start()

    @contextlib.contextmanager
    def _catching_deaths(self) -> Iterator[None]:
        try:
            yield
        except self._mpi.Exception as error:
            self._report_death(error)

    def _report_death(self, error: Any) -> None:
        """Tell all ranks that one has died, or raise the error if it means something else."""
        mpi = self._mpi
        deaths = mpi.ERR_PROC_FAILED, mpi.ERR_PROC_FAILED_PENDING, mpi.ERR_REVOKED
        if error.Get_error_class() not in deaths:
            raise error
        self.broken = True
        self._comm.Revoke()
