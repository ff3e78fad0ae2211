"""Where the arrays with a value for each sample live: in memory, or in files that are streamed."""

import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pfb_faceted.core.errors import OutputError

# Samples at a time. Temporary arrays of this length stay in the processor's cache.
SPAN = 2**16


class ColumnStorage:
    """Keeps columns in memory. Work on them goes span by span, so it needs few temporaries.

    Attributes:
        batch: the samples to take at a time where each call has a large fixed cost.
    """

    batch = 2**22

    def new(self, length: int, kind: DTypeLike) -> NDArray[Any]:
        """Return a column whose values are not set; it costs nothing until they are."""
        return np.empty(length, kind)

    def release(self) -> None:
        """Let go of whatever has been touched."""

    def spans(self, length: int, step: int = SPAN) -> Iterator[slice]:
        for start in range(0, length, step):
            yield slice(start, min(start + step, length))
            self.release()

    def batches(self, length: int) -> Iterator[slice]:
        return self.spans(length, self.batch)


class MappedColumnStorage(ColumnStorage):
    """Keeps columns in mapped files that have no name, so a killed run leaves none behind.

    Only one thread at a time may use it.
    """

    def __init__(self, folder: Path, batch: int) -> None:
        self.folder, self.batch = folder, batch
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()

    def new(self, length: int, kind: DTypeLike) -> NDArray[Any]:
        size = max(length * np.dtype(kind).itemsize, 1)
        try:
            with tempfile.TemporaryFile(dir=self.folder) as file:
                file.truncate(size)
                # A full disk is an OSError here, where it would be a SIGBUS at the first write.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                mapped = mmap.mmap(file.fileno(), size)
        except OSError as error:
            raise OutputError(
                f"Cannot stream the visibilities through {self.folder} ({error.strerror}); give"
                " --scratch a folder with room, or raise --max-memory."
            ) from error
        self._maps.add(mapped)
        return np.frombuffer(mapped, kind, length)

    def release(self) -> None:
        for mapped in list(self._maps):
            mapped.madvise(mmap.MADV_DONTNEED)
