"""Standard streams that a run outlives: its reader may leave, as `| head` does."""

import errno
import io
import os
import sys
from typing import Any, TextIO

# A closed pipe, a terminal that has hung up, and a closed descriptor.
_GONE = (errno.EPIPE, errno.EIO, errno.EBADF)


class _Output(io.FileIO):
    """Discards what nobody can read any more."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in _GONE:
                raise
            return len(data)


def protect_streams() -> None:
    """Replace standard output and error by streams that survive their readers."""
    # A closed descriptor would go to the next file that is opened, and the log into that file.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    if sys.stdout is sys.__stdout__:
        sys.stdout = _text_stream(1, sys.stdout)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _text_stream(2, sys.stderr)


def _text_stream(descriptor: int, old: TextIO | None) -> TextIO:
    raw = io.BufferedWriter(_Output(descriptor, "w", closefd=False))
    encoding = old.encoding if old else None
    return io.TextIOWrapper(raw, encoding, "backslashreplace", line_buffering=True)
