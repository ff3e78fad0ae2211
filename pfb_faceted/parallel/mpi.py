"""A team over MPI. Only buffers travel, and no call blocks inside the library for long."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from pfb_faceted.geometry import Double
from pfb_faceted.parallel.alarm import CALLS, Alarm
from pfb_faceted.team import Message, Solo, Team, Traffic, Wait

# Before MPI 4, a count had to fit 32 bits.
_MOST_BYTES = 2**30
# Seconds without news after which a waiting rank naps, and the longest nap.
_PATIENCE, _NAP = 0.05, 0.001


class MpiTeam(Team):
    """One communicator; its relatives share the alarm and the count of the traffic."""

    def __init__(self, communicator: MPI.Comm, alarm: Alarm, traffic: Traffic) -> None:
        self._communicator, self._alarm, self.traffic = communicator, alarm, traffic
        self.rank, self.size, self.stop = communicator.rank, communicator.size, alarm.stop

    @classmethod
    def world(cls) -> "MpiTeam":
        return cls(MPI.COMM_WORLD.Dup(), Alarm(MPI.COMM_WORLD.Dup()), Traffic())

    def sum(self, values: ArrayLike) -> Double:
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
                post([part, MPI.BYTE], peer)
                for post, messages in (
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

    def split(self, label: int) -> Team:
        self.barrier()  # Splitting blocks, and would keep the alarm out until all have come.
        with CALLS:
            return self._relative(self._communicator.Split(label, self.rank))

    def on_node(self) -> Team:
        self.barrier()
        with CALLS:
            return self._relative(self._communicator.Split_type(MPI.COMM_TYPE_SHARED, self.rank))

    def guard(self, clean_up: Wait = lambda: None) -> AbstractContextManager[None]:
        return self._alarm.guard(clean_up)

    def _relative(self, communicator: MPI.Comm) -> Team:
        if communicator.size > 1:
            return MpiTeam(communicator, self._alarm, self.traffic)
        communicator.Free()
        return Solo()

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
