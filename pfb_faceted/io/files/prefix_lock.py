"""The lock by which one run owns an output prefix. The system frees it when the process ends."""

import fcntl
import logging
import os
from contextlib import suppress
from pathlib import Path

from pfb_faceted.core.errors import OutputError

log = logging.getLogger(__name__)

LOCK = ".lock"


class PrefixLock:
    """A lock on a file in the hidden folder of a prefix's outputs.

    Attributes:
        is_held: whether this object has it, and so may change that folder.
    """

    def __init__(self, prefix: Path, folder: Path) -> None:
        self._prefix = prefix
        self._path = folder / LOCK
        self._descriptor = -1
        self.is_held = False

    def refuse_if_taken(self) -> None:
        """Raise the error of `acquire` early, without changing anything."""
        with suppress(OSError), self._path.open("rb") as file:
            self._lock(file.fileno(), fcntl.LOCK_SH)

    def acquire(self) -> None:
        """Make the folder and take the lock, or refuse if another run has it."""
        while not self.is_held:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            # A run that is ending may remove the folder or the file between these steps.
            with suppress(FileNotFoundError):
                self._try()

    def _try(self) -> None:
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            try:
                self._lock(self._descriptor, fcntl.LOCK_EX)
            except OSError:
                # File systems refuse with many numbers, of which some have no name.
                log.warning(
                    "The file system of %s has no locks; start no other run on that prefix.",
                    self._prefix,
                )
            self.is_held = os.path.samestat(os.fstat(self._descriptor), self._path.stat())
        finally:
            if not self.is_held:
                os.close(self._descriptor)

    def _lock(self, descriptor: int, kind: int) -> None:
        try:
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OutputError(
                f"Another run is writing {self._prefix}*; wait for it to end, or change"
                " --output-filename."
            ) from None

    def release(self) -> None:
        """Give up the lock, and remove the folder if that is all it holds."""
        self.is_held = False
        with suppress(OSError):
            self._path.unlink()
        os.close(self._descriptor)
        with suppress(OSError):
            self._path.parent.rmdir()
