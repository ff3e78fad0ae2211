"""Deciding when a run must write a checkpoint and stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from pfb_faceted.core.communicator import Communicator

# Until a checkpoint has been timed, a rank is taken to write this many bytes a second.
_SLOW_DISK = 50e6
# This fraction of a time limit, up to this many seconds, is kept for the interpreter to start and
# the launcher to end.
_SPARE_SHARE = 0.1
_MAX_SPARE_SECONDS = 60.0
# An MPI launcher may deliver one Ctrl-C twice, so a repeat within this many seconds is ignored.
_SAME_KEYPRESS = 2.0


class Stopper:
    """Watches the signals and the time limit.

    Args:
        world: the communicator of all ranks.
        began: the start of the run, in seconds of `time.perf_counter`.
        limit: the wall-clock seconds that the run may take, if limited.

    Attributes:
        seconds_to_save: how long a checkpoint takes to write, once the caller has timed one.
    """

    def __init__(self, world: Communicator, began: float, limit: float | None) -> None:
        self._stop = world.stop
        self._deadline: float | None = None
        if limit:
            spare = min(_SPARE_SHARE * limit, _MAX_SPARE_SECONDS)
            self._deadline = began + limit - spare
        self._last_check = time.perf_counter()
        self._longest_step = 0.0
        self._first_signal: float | None = None
        self.seconds_to_save: float | None = None

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Turn SIGTERM and Ctrl-C into a request to stop. A later Ctrl-C interrupts at once."""
        is_main = threading.current_thread() is threading.main_thread()
        # Only the main thread may set signal handlers.
        numbers = [signal.SIGINT, signal.SIGTERM] if is_main else []
        before = [signal.signal(number, self._on_signal) for number in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, before, strict=True):
                signal.signal(number, handler)

    def _on_signal(self, number: int, _frame: FrameType | None) -> None:
        now = time.perf_counter()
        self._first_signal = self._first_signal or now
        if number == signal.SIGINT and now - self._first_signal > _SAME_KEYPRESS:
            raise KeyboardInterrupt
        self._stop.set()

    def is_due(self, comm: Communicator, state_bytes: int) -> bool:
        """Return whether to stop now, rather than after one more step.

        Args:
            comm: the ranks that stop together; all must call this, and all get the same answer.
            state_bytes: the size of this rank's solver state, to estimate a checkpoint's time.
        """
        now = time.perf_counter()
        self._longest_step = max(self._longest_step, now - self._last_check)
        self._last_check = now
        saving = self.seconds_to_save or state_bytes / _SLOW_DISK
        if self._deadline and now + self._longest_step + 2 * saving > self._deadline:
            self._stop.set()
        return bool(comm.sum(self._stop.is_set()))
