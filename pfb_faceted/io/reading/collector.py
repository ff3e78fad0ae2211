"""Gathering one band's visibilities from the chunks that are read."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import DirectionDependentEffects, Visibilities


class Collector:
    """Fills one band's arrays. They have room for the whole band, but untouched pages are free.

    Args:
        extras: the further groupings to collect keys for: "pointings", "gain_pairs" or both.
        centre: the band's frequency, in Hz.
        has_channels: whether it has several channels, so that their frequencies must be kept.
    """

    def __init__(
        self,
        capacity: int,
        storage: ColumnStorage,
        extras: list[str],
        centre: float,
        *,
        has_channels: bool,
    ) -> None:
        self._centre = centre
        self._offsets = storage.new(capacity, np.float32) if has_channels else None
        self._extras = extras
        self._storage = storage
        dtypes: list[Any] = [(np.float64, 3), np.complex64, np.float32]
        dtypes += [np.int64] * (2 + len(extras))
        self._arrays = [storage.new(capacity, dtype) for dtype in dtypes]
        self._size = 0

    def add(self, frequency: Float64Array, *columns: NDArray[Any]) -> None:
        """Append frequencies, uvw, values, weights, and keys of baseline-scans, blocks, extras."""
        new = slice(self._size, self._size + len(columns[0]))
        for array, column in zip(self._arrays, columns, strict=True):
            array[new] = column
        if self._offsets is not None:
            self._offsets[new] = frequency / self._centre - 1
        self._size = new.stop
        self._storage.release()

    def visibilities(self, band_comm: Communicator) -> Visibilities:
        """Return all that has been added. Collective over `band_comm`."""
        uvw, vis, weight, *keys = (array[: self._size] for array in self._arrays)
        groups = [Groups.of(each, band_comm, self._storage) for each in keys]
        baseline_scans, blocks, *extra_groups = groups
        extras = dict(zip(self._extras, extra_groups, strict=True))
        effects = None
        if extras:
            effects = DirectionDependentEffects(
                pointings=extras.get("pointings"), gain_pairs=extras.get("gain_pairs")
            )
        visibilities = Visibilities(uvw, vis, weight, baseline_scans, blocks, effects=effects)
        offsets = None if self._offsets is None else self._offsets[: self._size]
        visibilities.set_frequencies(self._centre, offsets)
        return visibilities
