"""Read-only rows: the blocks that are read, and what a band keeps of them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.geometry import Complex64Array, Float64Array, IndexArray


@dataclass(frozen=True)
class Rows:
    """Some rows, in some channels. No array can be written to.

    Attributes:
        time: (row,) in seconds since MJD 0.
        antennas: (2, row) ANTENNA1 and ANTENNA2.
        feeds: (2, row) FEED1 and FEED2.
        field: (row,) FIELD_ID.
        scan: (row,) keys, which tell apart the scans that have one number.
        uvw: (row, 3) in metres, about the phase centre that was asked for.
        channels: (channel,) ascending indices into the spectral window.
        frequency: (channel,) in Hz, as observed.
        correlations: their names, such as XX.
        origin: the Measurement Set's name, and the DATA_DESC_ID.
        delay: (row,) in metres, or None where that centre is the fields' own. `values` times
            exp(2πi delay / wavelength) are about that centre.
        numbers: (row,) indices into the main table, if there is one.
        values: (row, channel, correlation) in Jy, by the name of each column that was read.
        weights: (row, channel or 1, correlation or 1) in 1 / Jy², if they were read.
        flags: (row, channel, correlation), if they were read. FLAG_ROW sets all of a row's.
    """

    time: Float64Array
    antennas: IndexArray
    feeds: IndexArray
    field: IndexArray
    scan: NDArray[np.int64]
    uvw: Float64Array
    channels: IndexArray
    frequency: Float64Array
    correlations: tuple[str, ...]
    origin: tuple[str, int] = ("", 0)
    delay: Float64Array | None = None
    numbers: IndexArray | None = None
    values: Mapping[str, Complex64Array] = dataclasses.field(default_factory=dict)
    weights: Any = None
    flags: Any = None

    def __post_init__(self) -> None:
        _freeze(*vars(self).values(), *self.values.values())

    def __len__(self) -> int:
        return len(self.time)

    def take(self, at: slice | IndexArray, channels: slice | IndexArray = slice(None)) -> "Rows":
        """Return some (row,) and (channel,) indices of the block, without what was measured."""
        return Rows(
            self.time[at],
            self.antennas[:, at],
            self.feeds[:, at],
            self.field[at],
            self.scan[at],
            self.uvw[at],
            self.channels[channels],
            self.frequency[channels],
            self.correlations,
            self.origin,
            None if self.delay is None else self.delay[at],
        )


# The columns that `BandRows` has for each row.
ROW_KINDS: dict[str, Any] = {
    "time": np.float64,
    "antennas": (np.uint16, 2),
    "feeds": (np.int16, 2),
    "field": np.int32,
    "part": np.int32,
    "scan": np.int32,
    "uvw": (np.float64, 3),
}


@dataclass(frozen=True)
class BandRows:
    """Where this rank's visibilities of one band come from. No array can be written to.

    The bands and Stokes parameters that were read together share all but the last three.

    Attributes:
        time, field, uvw: as in `Rows`, from the lower antenna to the higher.
        antennas, feeds: (row, 2), the lower antenna first.
        part: (row,) indices into the selected spectral windows of all the Measurement Sets.
        scan: (row,) indices into their selected scans.
        frequency: (channel,) those windows' channels end to end, in Hz as observed.
        storage: where the rows are kept.
        row, channel: (visibility,) indices into the above.
        observed: (visibility,) in Hz, if each is a mean of channels. `channel` is then the nearest.
    """

    time: Float64Array
    antennas: NDArray[np.uint16]
    feeds: NDArray[np.int16]
    field: NDArray[np.int32]
    part: NDArray[np.int32]
    scan: NDArray[np.int32]
    uvw: Float64Array
    frequency: Float64Array
    storage: ColumnStorage
    row: NDArray[np.uint32]
    channel: NDArray[np.uint32]
    observed: Float64Array | None

    def __post_init__(self) -> None:
        _freeze(*vars(self).values())

    def spread(self, values: NDArray[Any], at: slice) -> NDArray[Any]:
        """Return for each visibility in `at` its row's entry in (row, ...) values."""
        own = values.take(self.row[at], axis=0)
        self.storage.release()
        return own


class Uvw(Protocol):
    """The coordinates of some visibilities, which need not be held as one array."""

    def __len__(self) -> int: ...

    def __getitem__(self, at: slice | NDArray[Any], /) -> Float64Array:
        """Return the (visibility, 3) uvw in wavelengths, for a slice, a mask or indices."""


def _freeze(*values: Any) -> None:
    for each in values:
        if isinstance(each, np.ndarray):
            each.flags.writeable = False
