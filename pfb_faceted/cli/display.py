"""Progress and messages: a bar on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

from pfb_faceted.core.errors import printable
from pfb_faceted.parallel.launch import launched_as
from pfb_faceted.pipeline.result import Progress, no_progress

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 5


class Manner(NamedTuple):
    """How the log is shown: only its warnings, with the time, and with warnings `reworded`."""

    is_quiet: bool = False
    has_time: bool = False
    reworded: Callable[[str], str] = str


class _Lines(logging.Handler):
    """Prints warnings to standard error, and other messages to standard output."""

    def __init__(self, manner: Manner) -> None:
        super().__init__(logging.WARNING if manner.is_quiet else logging.INFO)
        self._manner = manner

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING
        line = printable(record.getMessage())
        if is_warning:
            line = f"Warning: {self._manner.reworded(line)}"
        if self._manner.has_time:
            line = time.strftime("%Y-%m-%d %H:%M:%S ") + line
        # A log that cannot be written is no reason to lose the run.
        with suppress(OSError):
            print(line, file=sys.stderr if is_warning else sys.stdout, flush=True)


class _Clock:
    """Estimates the time left from the mean rate of progress since the work first advanced."""

    def __init__(self) -> None:
        self._start_time: float | None = None
        self._done_at_start = 0.0

    def left(self, done: float) -> str:
        """Return the time left once the share `done` is finished, or "" if it is not yet known."""
        now = time.monotonic()
        if self._start_time is None or done <= self._done_at_start:
            self._start_time = now if done > 0 else None
            self._done_at_start = done
            return ""
        remaining = (now - self._start_time) * (1 - done) / (done - self._done_at_start)
        minutes, seconds = divmod(round(remaining), 60)
        return f"{minutes}:{seconds:02} left"


@contextmanager
def showing_progress(manner: Manner | None = None) -> Iterator[Progress]:
    """Show the package's log, and yield the callback that shows progress; on the root rank only."""
    manner = manner or Manner()
    rank, _ = launched_as()
    is_root = rank == 0
    logger = logging.getLogger("pfb_faceted")
    handler = _Lines(manner) if is_root else logging.NullHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        display = _bar if is_root and sys.stdout.isatty() and not manner.is_quiet else _plain_lines
        with display() if is_root else nullcontext(no_progress) as progress:
            yield progress
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress as bars
    from rich.console import Console

    clock = _Clock()
    columns = (
        bars.BarColumn(24),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.description}", markup=False),
    )
    options: dict[str, Any] = {"transient": True, "redirect_stderr": sys.stderr.isatty()}
    with bars.Progress(
        *columns, console=Console(soft_wrap=True), refresh_per_second=4, **options
    ) as bar:
        task = bar.add_task("planning", total=1)
        yield lambda done, status: bar.update(
            task, completed=done, description=f"{clock.left(done)}  {status}".strip()
        )


@contextmanager
def _plain_lines() -> Iterator[Progress]:
    clock = _Clock()
    last = -float(_SECONDS_BETWEEN_LINES)

    def show(done: float, status: str) -> None:
        nonlocal last
        left = clock.left(done)
        if left and time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            log.info("%3.0f %%, %s: %s", 100 * done, left, status)

    yield show
