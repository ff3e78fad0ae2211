"""A team over MPI. Only buffers travel, and no call blocks inside the library for long."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from pfb_faceted.core.communicator import Communicator, Message, SerialCommunicator, Traffic, Wait
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.parallel.abort_listener import CALLS, AbortListener

# Before MPI 4, a count had to fit 32 bits.
_MOST_BYTES = 2**30
# Seconds without news after which a waiting rank naps, and the longest nap.
_PATIENCE, _NAP = 0.05, 0.001


class MpiCommunicator(Communicator):
    """One communicator; its relatives share the alarm and the count of the traffic."""

    def __init__(
        self, communicator: MPI.Comm, abort_listener: AbortListener, traffic: Traffic
    ) -> None:
        self._communicator, self._abort_listener, self.traffic = (
            communicator,
            abort_listener,
            traffic,
        )
        self.rank, self.size, self.stop = communicator.rank, communicator.size, abort_listener.stop

    @classmethod
    def world(cls) -> "MpiCommunicator":
        return cls(MPI.COMM_WORLD.Dup(), AbortListener(MPI.COMM_WORLD.Dup()), Traffic())

    def sum(self, values: ArrayLike) -> Float64Array:
        total = np.array(values, np.float64, order="C")
        with CALLS:
            requests = [self._communicator.Iallreduce(MPI.IN_PLACE, part) for part in _parts(total)]
        self.traffic.sent += total.nbytes
        self._wait(requests)
        return total

    def start(self, sends: Sequence[Message], receives: Sequence[Message]) -> Wait:
        own = [[each for each in side if each[0] == self.rank] for side in (sends, receives)]
        with CALLS:
            requests = [
                subcube_comms([part, MPI.BYTE], peer)
                for subcube_comms, messages in (
                    (self._communicator.Irecv, receives),
                    (self._communicator.Isend, sends),
                )
                for peer, buffer in messages
                if peer != self.rank
                for part in _parts(buffer)
            ]
        self.traffic.sent += sum(buffer.nbytes for peer, buffer in sends if peer != self.rank)
        for (_, sent), (_, received) in zip(*own, strict=True):
            received[...] = sent
        return lambda: self._wait(requests)

    def split(self, label: int) -> Communicator:
        self.barrier()  # Splitting blocks, and would keep the alarm out until all have come.
        with CALLS:
            return self._relative(self._communicator.Split(label, self.rank))

    def on_node(self) -> Communicator:
        self.barrier()
        with CALLS:
            return self._relative(self._communicator.Split_type(MPI.COMM_TYPE_SHARED, self.rank))

    def guard(self, clean_up: Wait = lambda: None) -> AbstractContextManager[None]:
        return self._abort_listener.guard(clean_up)

    def _relative(self, communicator: MPI.Comm) -> Communicator:
        if communicator.size > 1:
            return MpiCommunicator(communicator, self._abort_listener, self.traffic)
        communicator.Free()
        return SerialCommunicator()

    def _wait(self, requests: list[MPI.Request]) -> None:
        """MPI's own wait spins, which starves the other ranks when they outnumber the cores."""
        began = last_news = time.perf_counter()
        while True:
            with CALLS:
                finished = MPI.Request.Testsome(requests)
            now = time.perf_counter()
            if finished is None:
                break
            if finished:
                last_news = now
            elif now - last_news < _PATIENCE:
                os.sched_yield()
            else:
                # Each test moves only a little of a long message, so naps must not follow at once.
                time.sleep(_NAP)
                last_news = time.perf_counter() - _PATIENCE + _NAP / 4
        self.traffic.waiting += now - began


def _parts(buffer: NDArray[Any]) -> Iterator[NDArray[Any]]:
    assert buffer.flags.c_contiguous
    flat, step = buffer.reshape(-1), _MOST_BYTES // buffer.itemsize
    return (flat[start : start + step] for start in range(0, len(flat), step))
