"""Sums over groups of visibilities, which may lie on several ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float64Array

# Returns the values for a slice of this rank's visibilities.
Column = Callable[[slice], NDArray[Any]]

# Keys with a range under this many times their number are counted instead of sorted.
_DENSE = 4


class Groups:
    """Visibilities grouped by an integer key. All ranks number the groups alike, in key order.

    Args:
        keys: returns the keys for a slice of this rank's visibilities.
        length: the number of visibilities on this rank.
        comm: the ranks that hold the visibilities between them; all must make this call.
        storage: where `labels` is kept.

    Attributes:
        keys: (group,) int64, in ascending order.
        labels: (visibility,) int32, the group of each of this rank's visibilities.
        counts: (group,) float64 numbers of visibilities, over all ranks.
    """

    def __init__(
        self, keys: Column, length: int, comm: Communicator, storage: ColumnStorage
    ) -> None:
        self.comm = comm
        self.storage = storage
        self.labels = storage.new(length, np.int32)
        self.keys = np.empty(0, np.int64)

        # Label each batch by its own distinct keys, which are kept end to end in `batch_keys`.
        batch_keys = storage.new(length, np.int64)
        ends = [0]
        for at in storage.batches(length):
            distinct, self.labels[at] = _compact(keys(at))
            ends.append(ends[-1] + len(distinct))
            batch_keys[ends[-2] : ends[-1]] = distinct
            self.keys = _merged(self.keys, distinct)
        if comm.size > 1:
            self.keys = _merged(comm.concatenate(self.keys))

        # Relabel the batches that lack some of the keys.
        counts = np.zeros(len(self.keys))
        for at, start, stop in zip(storage.batches(length), ends, ends[1:], strict=False):
            if stop - start < len(self.keys):
                global_labels = np.searchsorted(self.keys, batch_keys[start:stop])
                self.labels[at] = global_labels[self.labels[at]]
            counts += np.bincount(self.labels[at], minlength=len(counts))
        self.counts = comm.sum(counts)

    @classmethod
    def of(
        cls, keys: NDArray[np.integer], comm: Communicator, storage: ColumnStorage | None = None
    ) -> "Groups":
        """Group by a (visibility,) array of keys."""
        return cls(keys.__getitem__, len(keys), comm, storage or ColumnStorage())

    def __len__(self) -> int:
        return len(self.keys)

    def sum(self, values: Column | NDArray[Any]) -> Float64Array:
        """Return the (group,) sums, over all ranks, of real (visibility,) values."""
        column = values if callable(values) else values.__getitem__
        total = np.zeros(len(self))
        for at in self.storage.batches(len(self.labels)):
            total += np.bincount(self.labels[at], column(at), len(self))
        return self.comm.sum(total)

    def spread(self, values: NDArray[Any], at: slice = slice(None)) -> NDArray[Any]:
        """Return for each visibility in `at` its group's entry in the (group, ...) values."""
        return values[self.labels[at]]


def weighted_medians(
    labels: NDArray[np.integer], values: Float64Array, weights: Float64Array
) -> Float64Array:
    """Return each group's median, given labels that count from zero. A tie takes the higher."""
    sizes = np.bincount(labels)
    if len(sizes) == len(labels):
        return values[np.argsort(labels)]
    order = np.argsort(values)
    order = order[np.argsort(labels[order].astype(np.min_scalar_type(len(sizes))), kind="stable")]
    totals = np.bincount(labels, weights)
    shares = np.cumsum((weights / np.maximum(totals, 1e-300)[labels])[order])
    ends = np.cumsum(sizes)
    before = np.r_[0, shares[ends[:-1] - 1]]
    middles = np.searchsorted(shares, before + 0.5 + 1e-9)
    return values[order[np.minimum(middles, ends - 1)]]


def _compact(keys: NDArray[np.integer]) -> tuple[NDArray[np.int64], NDArray[np.integer]]:
    """Return the distinct keys in ascending order, and each key's index among them."""
    low = int(keys.min())
    high = int(keys.max())
    if (high - low).bit_length() + len(keys).bit_length() > 63:
        distinct, indices = np.unique(keys, return_inverse=True)
        return distinct.astype(np.int64), indices
    if high - low > _DENSE * len(keys):
        return _by_sorting(keys, low)
    offsets = keys - low
    is_used = np.zeros(high - low + 1, bool)
    is_used[offsets] = True
    index_of_offset = np.cumsum(is_used, dtype=np.int32) - 1
    return np.flatnonzero(is_used) + low, index_of_offset[offsets]


def _by_sorting(
    keys: NDArray[np.integer], low: int
) -> tuple[NDArray[np.int64], NDArray[np.integer]]:
    """Do `_compact` with each key's place in its low bits, since sorting is faster than argsort."""
    bits = len(keys).bit_length()
    packed = keys.astype(np.int64)
    packed -= low
    packed <<= bits
    packed |= np.arange(len(keys))
    packed.sort()
    places = packed & (2**bits - 1)
    packed >>= bits
    is_first = np.ones(len(keys), bool)
    np.not_equal(packed[1:], packed[:-1], out=is_first[1:])
    indices = np.empty(len(keys), np.int32)
    indices[places] = np.cumsum(is_first, dtype=np.int32) - 1
    return packed[is_first] + low, indices


def _merged(*runs: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the distinct keys of all the arrays, in ascending order."""
    keys = np.sort(np.concatenate(runs))
    return keys[np.diff(keys, prepend=keys[:1] - 1) > 0]
