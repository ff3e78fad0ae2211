"""Messages that cannot wait for the next exchange: an error, or a request to stop.

A thread on each rank polls for them, so they arrive while the rank computes. The root rank prints
the first error that it receives, and aborts the job.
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
_POLL_SECONDS = 0.1
# Time for the launcher to pass on the error message before the job is aborted.
_FLUSH_SECONDS = 0.3
# Time for the root rank to abort the job, after which the failing rank does so itself.
_ROOT_TIMEOUT_SECONDS = 15.0


class AbortListener:
    """Owns a communicator of all ranks, on which nothing else is sent."""

    def __init__(self, communicator: MPI.Comm) -> None:
        self.stop = threading.Event()
        self._communicator = communicator
        self._rank = communicator.rank
        self._clean_ups: list[Wait] = []
        self._sending: list[MPI.Request] = []
        self._has_sent_stop = False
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
            text, code = message_and_exit_code(error) or (fault.rstrip(), _CRASHED)
            self._raise(text, code)
        self._clean_ups.pop()

    def _raise(self, text: str, code: int) -> NoReturn:
        try:
            if self._rank:
                self._send(text.encode(errors="replace"), 0, code)
                time.sleep(_ROOT_TIMEOUT_SECONDS)
        finally:
            self._abort(text, code)

    def _abort(self, text: str, code: int) -> NoReturn:
        with CALLS:
            try:
                print(text, file=sys.stderr, flush=True)
                # Silence stderr: errors from cleaning up, and MPI's notice, would bury that line.
                os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
                if self._rank == 0:
                    # A copy, because another thread may leave a guard meanwhile.
                    for clean_up in self._clean_ups.copy():
                        clean_up()
                time.sleep(_FLUSH_SECONDS)
            finally:
                MPI.COMM_WORLD.Abort(code)
                os._exit(code)

    def _send(self, data: bytes, peer: int, tag: int) -> None:
        with CALLS:
            self._sending.append(self._communicator.Isend([data, MPI.BYTE], peer, tag))

    def _listen(self) -> None:
        status = MPI.Status()
        while not self._closing.wait(_POLL_SECONDS):
            with CALLS:
                MPI.Request.Testall(self._sending)
                while self._communicator.Iprobe(status=status):
                    data = bytearray(status.Get_count())
                    self._communicator.Recv([data, MPI.BYTE], status.source, status.tag)
                    if status.tag != _STOP:
                        self._abort(data.decode(), status.tag)
                    self.stop.set()
                if self.stop.is_set() and not self._has_sent_stop:
                    self._has_sent_stop = True
                    # The root rank tells all the others, and any other tells the root rank.
                    peers = [0] if self._rank else range(1, self._communicator.size)
                    for peer in peers:
                        self._send(b"", peer, _STOP)

    def _close(self) -> None:
        self._closing.set()
        self._listener.join()
