"""Sums over groups of samples, which may lie on several ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float64Array

# Gives the values of a span of the samples.
Column = Callable[[slice], NDArray[Any]]

# Keys with a range under this many times their number are counted instead of sorted.
_DENSE = 4


class Groups:
    """The samples that share an integer key. All ranks number the groups alike, in key order.

    Attributes:
        keys: (group,) in ascending order.
        labels: the group of each of this rank's samples.
        counts: (group,) numbers of samples.
    """

    def __init__(
        self, keys: Column, length: int, comm: Communicator, storage: ColumnStorage
    ) -> None:
        self.comm, self.storage, self.labels = comm, storage, storage.new(length, np.int32)
        self.keys, found = np.empty(0, np.int64), storage.new(length, np.int64)
        ends = [0]
        for at in storage.batches(length):
            distinct, self.labels[at] = _compact(keys(at))
            ends.append(ends[-1] + len(distinct))
            found[ends[-2] : ends[-1]] = distinct
            self.keys = _merged(self.keys, distinct)
        if comm.size > 1:
            self.keys = _merged(comm.concatenate(self.keys))
        counts = np.zeros(len(self.keys))
        for at, start, stop in zip(storage.batches(length), ends, ends[1:], strict=False):
            if stop - start < len(self.keys):
                self.labels[at] = np.searchsorted(self.keys, found[start:stop])[self.labels[at]]
            counts += np.bincount(self.labels[at], minlength=len(counts))
        self.counts = comm.sum(counts)

    @classmethod
    def of(
        cls, keys: NDArray[np.integer], comm: Communicator, storage: ColumnStorage | None = None
    ) -> "Groups":
        return cls(keys.__getitem__, len(keys), comm, storage or ColumnStorage())

    def __len__(self) -> int:
        return len(self.keys)

    def sum(self, values: Column | NDArray[Any]) -> Float64Array:
        """Return the (group,) sums of real (sample,) values."""
        column, total = values if callable(values) else values.__getitem__, np.zeros(len(self))
        for at in self.storage.batches(len(self.labels)):
            total += np.bincount(self.labels[at], column(at), len(self))
        return self.comm.sum(total)

    def spread(self, values: NDArray[Any], at: slice = slice(None)) -> NDArray[Any]:
        """Return for each sample of a span the value of its group."""
        return values[self.labels[at]]


def _compact(keys: NDArray[np.integer]) -> tuple[NDArray[np.int64], NDArray[np.integer]]:
    """Return the distinct keys in ascending order, and each key's place among them."""
    low, high = int(keys.min()), int(keys.max())
    if high - low > _DENSE * len(keys):
        distinct, places = np.unique(keys, return_inverse=True)
        return distinct.astype(np.int64), places
    is_used, offsets = np.zeros(high - low + 1, bool), keys - low
    is_used[offsets] = True
    return np.flatnonzero(is_used) + low, (np.cumsum(is_used, dtype=np.int32) - 1)[offsets]


def _merged(*runs: NDArray[np.int64]) -> NDArray[np.int64]:
    keys = np.sort(np.concatenate(runs))
    return keys[np.diff(keys, prepend=keys[:1] - 1) > 0]
