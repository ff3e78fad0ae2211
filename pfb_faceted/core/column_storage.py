"""Where arrays with a value for each visibility live: in memory, or in memory-mapped files."""

import mmap
import os
import resource
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pfb_faceted.core.errors import OutputError, remedy_for

# Visibilities at a time. Temporary arrays of this length stay in the processor's cache.
SPAN = 2**16


class ColumnStorage:
    """Keeps columns in memory. Work on them goes span by span, so it needs few temporaries.

    Attributes:
        batch: the number of visibilities to take at a time where each call has a large fixed cost.
    """

    batch = 2**22

    def new(self, length: int, kind: DTypeLike) -> NDArray[Any]:
        """Return an uninitialised (length,) column, which takes no memory until it is written."""
        return np.empty(length, kind)

    def release(self) -> None:
        """Drop the columns' pages from memory, if they are backed by files. The values stay."""

    def spans(self, length: int, step: int = SPAN) -> Iterator[slice]:
        """Yield slices of at most `step` that cover a column, calling `release` after each."""
        for start in range(0, length, step):
            yield slice(start, min(start + step, length))
            self.release()

    def batches(self, length: int) -> Iterator[slice]:
        """As `spans`, in slices of at most `batch`."""
        return self.spans(length, self.batch)


class MappedColumnStorage(ColumnStorage):
    """Keeps columns in mapped files that have no name, so a killed run leaves none behind.

    Only one thread at a time may use it.
    """

    def __init__(self, folder: Path, batch: int) -> None:
        self.folder = folder
        self.batch = batch
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        # Each column of each band and Stokes parameter keeps a file open.
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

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
                f"Cannot stream through {self.folder} ({error.strerror});"
                f" {remedy_for(error, '--scratch')}."
            ) from error
        self._maps.add(mapped)
        return np.frombuffer(mapped, kind, length)

    def release(self) -> None:
        for mapped in list(self._maps):
            mapped.madvise(mmap.MADV_DONTNEED)
