"""Deciding when a run must save and leave."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from pfb_faceted.core.communicator import Communicator

# Until a checkpoint has been timed, a rank is taken to write this many bytes a second.
_SLOW_DISK = 50e6
# Of a time limit: for the interpreter to start and the launcher to end.
_SPARE_SHARE, _MOST_SPARE = 0.1, 60.0
# A launcher may deliver one Ctrl-C twice.
_SAME_KEYPRESS = 2.0


class Stopper:
    """Watches the signals and the time limit.

    Args:
        began: when the run did, by `time.perf_counter`.
    """

    def __init__(self, world: Communicator, began: float, limit: float | None) -> None:
        self._stop = world.stop
        self._deadline = began + limit - min(_SPARE_SHARE * limit, _MOST_SPARE) if limit else None
        self._last_look, self._longest_step = time.perf_counter(), 0.0
        self._first_signal: float | None = None
        self.seconds_to_save: float | None = None

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Turn SIGTERM and Ctrl-C into the wish to stop. A later Ctrl-C interrupts at once."""
        is_main = threading.current_thread() is threading.main_thread()
        numbers = [signal.SIGINT, signal.SIGTERM] * is_main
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
        """Agree with the team whether to stop now, rather than after one more step."""
        now = time.perf_counter()
        self._longest_step, self._last_look = max(self._longest_step, now - self._last_look), now
        saving = self.seconds_to_save or state_bytes / _SLOW_DISK
        if self._deadline and now + self._longest_step + 2 * saving > self._deadline:
            self._stop.set()
        return bool(comm.sum(self._stop.is_set()))
