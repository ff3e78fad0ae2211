"""The MPI communicator. Only buffers are sent, and no call blocks inside the library for long."""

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
# A waiting rank polls for this long after a request last completed, then sleeps between polls.
_SPIN_SECONDS = 0.05
_SLEEP_SECONDS = 0.001


class MpiCommunicator(Communicator):
    """An MPI communicator. Those split from it share its abort listener and traffic count."""

    def __init__(
        self, communicator: MPI.Comm, abort_listener: AbortListener, traffic: Traffic
    ) -> None:
        self._communicator = communicator
        self._abort_listener = abort_listener
        self.traffic = traffic
        self.rank = communicator.rank
        self.size = communicator.size
        self.stop = abort_listener.stop

    @classmethod
    def world(cls) -> "MpiCommunicator":
        """Return a communicator of all ranks, and start the abort listener."""
        return cls(MPI.COMM_WORLD.Dup(), AbortListener(MPI.COMM_WORLD.Dup()), Traffic())

    def sum(self, values: ArrayLike) -> Float64Array:
        return self._summed(np.array(values, np.float64, order="C"))

    def sum_image(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        return self._summed(np.array(image, np.float32, order="C"))

    def _summed(self, total: NDArray[Any]) -> NDArray[Any]:
        with CALLS:
            requests = [self._communicator.Iallreduce(MPI.IN_PLACE, part) for part in _parts(total)]
        self.traffic.sent += total.nbytes
        self._wait(requests)
        return total

    def start(self, sends: Sequence[Message], receives: Sequence[Message]) -> Wait:
        requests: list[MPI.Request] = []
        with CALLS:
            for peer, buffer in receives:
                if peer != self.rank:
                    for part in _parts(buffer):
                        requests.append(self._communicator.Irecv([part, MPI.BYTE], peer))
            for peer, buffer in sends:
                if peer != self.rank:
                    for part in _parts(buffer):
                        requests.append(self._communicator.Isend([part, MPI.BYTE], peer))
        self.traffic.sent += sum(buffer.nbytes for peer, buffer in sends if peer != self.rank)

        # Messages from this rank to itself are copied.
        own_sends = [buffer for peer, buffer in sends if peer == self.rank]
        own_receives = [buffer for peer, buffer in receives if peer == self.rank]
        for sent, received in zip(own_sends, own_receives, strict=True):
            received[...] = sent
        return lambda: self._wait(requests)

    def split(self, label: int) -> Communicator:
        # Split blocks while holding CALLS, which locks out the abort listener; so wait here first.
        self.barrier()
        with CALLS:
            return self._wrap(self._communicator.Split(label, self.rank))

    def on_node(self) -> Communicator:
        self.barrier()
        with CALLS:
            return self._wrap(self._communicator.Split_type(MPI.COMM_TYPE_SHARED, self.rank))

    def guard(self, clean_up: Wait = lambda: None) -> AbstractContextManager[None]:
        return self._abort_listener.guard(clean_up)

    def _wrap(self, communicator: MPI.Comm) -> Communicator:
        if communicator.size > 1:
            return MpiCommunicator(communicator, self._abort_listener, self.traffic)
        communicator.Free()
        return SerialCommunicator()

    def _wait(self, requests: list[MPI.Request]) -> None:
        """MPI's own wait spins, which starves the other ranks when they outnumber the cores."""
        began = time.perf_counter()
        last_progress = began
        while True:
            with CALLS:
                finished = MPI.Request.Testsome(requests)
            now = time.perf_counter()
            if finished is None:
                break
            if finished:
                last_progress = now
            elif now - last_progress < _SPIN_SECONDS:
                os.sched_yield()
            else:
                # Each test moves only a little of a long message, so poll a while between sleeps.
                time.sleep(_SLEEP_SECONDS)
                last_progress = time.perf_counter() - _SPIN_SECONDS + _SLEEP_SECONDS / 4
        self.traffic.waiting += now - began


def _parts(buffer: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Return flat views of a buffer, each short enough for one MPI call."""
    assert buffer.flags.c_contiguous
    flat = buffer.reshape(-1)
    step = _MOST_BYTES // buffer.itemsize
    return (flat[start : start + step] for start in range(0, len(flat), step))
