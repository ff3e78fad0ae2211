"""Where large image arrays live: in memory while they fit, and then in the scratch folder."""

import math
import mmap
import weakref
from pathlib import Path
from threading import RLock

import numpy as np

from pfb_faceted.core.column_storage import MappedColumnStorage
from pfb_faceted.core.geometry import Float32Array

# Smaller arrays are not worth a file.
_LEAST_MAPPED = 2**20


def aligned_zeros(*shape: int) -> Float32Array:
    """Return zeros that start on a cache line, so that whole vectors do not straddle two."""
    size = math.prod(shape)
    raw = np.zeros(size + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + size].reshape(shape)


def untouched_zeros(*shape: int) -> Float32Array:
    """Return zeros that take memory only where they are written.

    NumPy asks for huge pages, each of which spans hundreds of an image's rows.
    """
    size = math.prod(shape)
    pages = mmap.mmap(-1, 4 * size + 4, mmap.MAP_PRIVATE)
    return np.frombuffer(pages, np.float32, size).reshape(shape)


class CubeStorage:
    """Counts the bytes that it has given out. The system pages mapped arrays in and out.

    Args:
        room: the bytes that may be in memory.
        folder: where the rest is mapped; without one there is no limit.

    Attributes:
        has_spilled: whether any array has gone to the folder.
    """

    def __init__(self, room: float = math.inf, folder: Path | None = None) -> None:
        self._room = room
        self._files = MappedColumnStorage(folder, 0) if folder else None
        self._lock = RLock()
        self.has_spilled = False

    def zeros(self, *shape: int, is_sparse: bool = False) -> Float32Array:
        """Return float32 zeros, as `aligned_zeros` does, or `untouched_zeros` if `is_sparse`."""
        size = 4 * math.prod(shape)
        if self._files and size > max(self._room, _LEAST_MAPPED):
            self.has_spilled = True
            with self._lock:
                return self._files.new(size // 4, np.float32).reshape(shape)
        array = (untouched_zeros if is_sparse else aligned_zeros)(*shape)
        self._take(size)
        weakref.finalize(array.base, self._take, -size)
        return array

    def copy(self, array: Float32Array) -> Float32Array:
        """Return a copy of an array that is kept here."""
        kept = self.zeros(*array.shape)
        kept[...] = array
        return kept

    def release(self) -> None:
        """Drop the mapped arrays' pages from memory. The values stay."""
        if self._files:
            with self._lock:
                self._files.release()

    def _take(self, size: int) -> None:
        with self._lock:
            self._room -= size
