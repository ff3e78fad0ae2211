"""The lock by which one run owns an output prefix. The system frees it when the process ends."""

import fcntl
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from pfb_faceted.core.errors import OutputError

log = logging.getLogger(__name__)


def refuse_if_locked(path: Path, prefix: Path) -> None:
    """Raise the error of `lock` early. Nothing is changed, so all ranks may ask at once."""
    with suppress(OSError), path.open("rb") as file:
        _flock(file, fcntl.LOCK_SH, prefix)


def lock(path: Path, prefix: Path) -> BinaryIO:
    """Return a prefix's lock file, which is ours until it is closed. Remove it before that."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        # A run that is ending may remove the folder or the file between these steps.
        with suppress(FileNotFoundError), path.open("ab") as file:
            if not _flock(file, fcntl.LOCK_EX, prefix):
                log.warning(
                    "The file system of %s has no locks; start no other run on that prefix.", prefix
                )
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return open(os.dup(file.fileno()), "ab")


def _flock(file: BinaryIO, kind: int, prefix: Path) -> bool:
    """Tell whether the file system has locks. Those without refuse with many different errors."""
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        raise OutputError(
            f"Another run is writing {prefix}*; wait for it to end, or change --output-filename."
        ) from None
    except OSError:
        return False
    return True
