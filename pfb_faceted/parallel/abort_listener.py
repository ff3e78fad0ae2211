"""News that cannot wait for the next exchange: an error, or the wish to stop.

A thread on each rank listens for it, so it is heard while the rank computes. Rank 0 prints the
first error that it hears of, and ends the job.
"""

import atexit
import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from mpi4py import MPI

from pfb_faceted.core.communicator import Wait
from pfb_faceted.core.errors import message_and_exit_code

# Held for every MPI call, so that a library without MPI_THREAD_MULTIPLE will do.
CALLS = threading.RLock()

# Any other tag is the exit code of an error.
_STOP = 0
_CRASHED = 1
# Seconds between looks; for the launcher to pass on a last line; for rank 0 to answer.
_INTERVAL, _FLUSH, _SILENCE = 0.1, 0.3, 15.0


class AbortListener:
    """Owns a communicator of all ranks, on which nothing else is sent."""

    def __init__(self, communicator: MPI.Comm) -> None:
        self.stop = threading.Event()
        self._communicator, self._rank = communicator, communicator.rank
        self._clean_ups: list[Wait] = []
        self._sending: list[MPI.Request] = []
        self._has_told = False
        self._closing = threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        atexit.register(self._close)

    @contextmanager
    def guard(self, clean_up: Wait) -> Iterator[None]:
        """See `Communicator.guard`."""
        self._clean_ups.append(clean_up)
        try:
            yield
        except BaseException as error:
            fault = f"Error on rank {self._rank}: {''.join(traceback.format_exception(error))}"
            self._raise(*(message_and_exit_code(error) or (fault.rstrip(), _CRASHED)))
        self._clean_ups.pop()

    def _raise(self, text: str, code: int) -> NoReturn:
        try:
            if self._rank:
                self._send(text.encode(errors="replace"), 0, code)
                time.sleep(_SILENCE)
        finally:
            self._abort(text, code)

    def _abort(self, text: str, code: int) -> NoReturn:
        with CALLS:
            try:
                print(text, file=sys.stderr, flush=True)
                # What follows from the cleaning up, and MPI's own notice, would bury that line.
                os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
                for clean_up in self._clean_ups * (self._rank == 0):
                    clean_up()
                time.sleep(_FLUSH)
            finally:
                MPI.COMM_WORLD.Abort(code)
                os._exit(code)

    def _send(self, data: bytes, peer: int, tag: int) -> None:
        with CALLS:
            self._sending.append(self._communicator.Isend([data, MPI.BYTE], peer, tag))

    def _listen(self) -> None:
        status = MPI.Status()
        while not self._closing.wait(_INTERVAL):
            with CALLS:
                MPI.Request.Testall(self._sending)
                while self._communicator.Iprobe(status=status):
                    data = bytearray(status.Get_count())
                    self._communicator.Recv([data, MPI.BYTE], status.source, status.tag)
                    if status.tag != _STOP:
                        self._abort(data.decode(), status.tag)
                    self.stop.set()
                if self.stop.is_set() and not self._has_told:
                    self._has_told = True
                    for peer in [0] if self._rank else range(1, self._communicator.size):
                        self._send(b"", peer, _STOP)

    def _close(self) -> None:
        self._closing.set()
        self._listener.join()
