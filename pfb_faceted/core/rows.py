"""Read-only blocks of the rows of one spectral window."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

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
        delay: (row,) in metres, or None where that centre is the fields' own. `values` times
            exp(2πi delay / wavelength) are about that centre.
        channels: (channel,) ascending indices into the spectral window.
        frequency: (channel,) in Hz, as observed.
        correlations: their names, such as XX.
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
    delay: Float64Array | None
    channels: IndexArray
    frequency: Float64Array
    correlations: tuple[str, ...]
    numbers: IndexArray | None
    values: Mapping[str, Complex64Array]
    weights: Any
    flags: Any

    def __post_init__(self) -> None:
        for each in (*vars(self).values(), *self.values.values()):
            if isinstance(each, np.ndarray):
                each.flags.writeable = False

    def __len__(self) -> int:
        return len(self.time)


class Uvw(Protocol):
    """The coordinates of some visibilities, which need not be held as one array."""

    def __len__(self) -> int: ...

    def __getitem__(self, at: slice | NDArray[Any], /) -> Float64Array:
        """Return the (visibility, 3) uvw in wavelengths, for a slice, a mask or indices."""
