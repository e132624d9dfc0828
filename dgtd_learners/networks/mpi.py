"""The MPI communicator, with waits that end when another rank has gone."""

import atexit
import os
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from dgtd_learners.networks.communicator import SAME_STEPS, Buffers, Communicator, Value

_DATA, _FAREWELL, _SUM = 1, 2, 3  # the tags of halos, of a rank's exit and of the all-reduce
_SPINS = 50  # polls before a waiting rank offers its core to others
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))


def _free(requests: list) -> None:
    for request in () if MPI.Is_finalized() else requests:
        request.Free()


class MpiCommunicator(Communicator):
    """All ranks take part in the same sequence of operations, and count them.

    A rank that exits tells the others its count. One that then needs it for a later operation
    ends the job, where it would otherwise wait for ever.
    """

    def __init__(self) -> None:
        self._mpi = MPI.COMM_WORLD.Dup()
        self.rank, self.size = self._mpi.rank, self._mpi.size
        self._operations = 0
        self._departed: dict[int, int] = {}
        if self.size > 1:
            threadpool_limits(1)  # the ranks already occupy the cores
            atexit.register(self._say_farewell)
            sys.excepthook = partial(self._report_and_abort, sys.excepthook)

    def allgather(self, value: Value) -> list[Value]:
        """Every rank's `value`, on every rank."""
        self._wait([self._mpi.Ibarrier()], "allgather")
        return self._mpi.allgather(value)

    def sendrecv(self, outgoing: Buffers, incoming: Buffers) -> None:
        """Send to, and fill from, the ranks that are the keys."""
        requests = [self._mpi.Irecv(rows, rank, _SUM) for rank, rows in incoming.items()]
        requests += [self._mpi.Isend(rows, rank, _SUM) for rank, rows in outgoing.items()]
        self._wait(requests, "sendrecv")

    def persistent_sendrecv(self, sends: Buffers, receives: Buffers) -> Callable:
        """A function that does a `sendrecv` of these buffers whenever it is called."""
        requests = [self._mpi.Recv_init(rows, rank, _DATA) for rank, rows in receives.items()]
        requests += [self._mpi.Send_init(rows, rank, _DATA) for rank, rows in sends.items()]

        def start_and_wait() -> None:
            try:  # compiled code calls this and cannot pass an exception on
                MPI.Prequest.Startall(requests)
                self._wait(requests, "sendrecv")
            except BaseException as error:
                self._abort(error)

        weakref.finalize(start_and_wait, _free, requests)
        return start_and_wait

    @contextmanager
    def guard(self) -> Iterator[None]:
        """End the whole job, with this rank's message, if the block raises."""
        try:
            yield
        except Exception as error:
            if self.size > 1:
                self._abort(error)
            raise

    def _wait(self, requests: list, operation: str) -> None:
        self._operations += 1
        polls = 0
        while not MPI.Request.Testall(requests):
            polls += 1
            if polls > _SPINS:
                _yield_core()
                self._check_the_others(operation)

    def _check_the_others(self, operation: str) -> None:
        self._hear_farewells()
        for rank, operations in self._departed.items():
            if operations < self._operations:
                self._abort(f"rank {rank} has exited, but this rank still needs it; {SAME_STEPS}")
        # A neighbour sends data only after every earlier gather has completed everywhere, and
        # that includes this rank's part in it. So data that outlasts our gather is a mismatch.
        if operation == "allgather" and self._mpi.Iprobe(tag=_DATA):
            self._abort(f"a neighbour is still learning while this rank has finished; {SAME_STEPS}")

    def _hear_farewells(self) -> None:
        while self._mpi.Iprobe(tag=_FAREWELL):
            self._departed |= self._mpi.recv(tag=_FAREWELL)

    def _say_farewell(self) -> None:
        if MPI.Is_finalized():
            return
        farewell = {self.rank: self._operations}
        sent = [self._mpi.isend(farewell, rank, _FAREWELL) for rank in range(self.size)]
        while len(self._departed) < self.size:
            time.sleep(0.002)
            self._hear_farewells()
        MPI.Request.Waitall(sent)

    def _report_and_abort(self, report: Callable, kind: type, error: object, trace: object) -> None:
        report(kind, error, trace)
        self._abort(error)

    def _abort(self, cause: object) -> None:
        message = str(cause) or type(cause).__name__
        sys.stderr.write(f"dgtd: error on rank {self.rank}: {' '.join(message.split())}\n")
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher drops output that it has not yet forwarded
        self._mpi.Abort(1)


@cache
def world() -> MpiCommunicator:
    """The ranks of `MPI.COMM_WORLD`."""
    return MpiCommunicator()
