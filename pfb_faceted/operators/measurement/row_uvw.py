"""A band's uvw in wavelengths, made from its rows whenever they are needed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import LIGHT_SPEED, Float64Array
from pfb_faceted.core.rows import BandRows
from pfb_faceted.operators.kernels.jit import kernel


class RowUvw:
    """The `Uvw` of the visibilities that `rows` describes."""

    def __init__(self, rows: BandRows) -> None:
        self._rows = rows
        self._per_metre = rows.frequency / LIGHT_SPEED

    def __len__(self) -> int:
        return len(self._rows.row)

    def __getitem__(self, at: slice | NDArray[Any]) -> Float64Array:
        rows = self._rows
        per_metre, channel = self._per_metre, rows.channel[at]
        if rows.observed is not None:
            per_metre = rows.observed[at] / LIGHT_SPEED
            channel = np.arange(len(channel), dtype=np.uint32)
        uvw = np.empty((len(channel), 3))
        _scale(rows.uvw, rows.row[at], channel, per_metre, uvw)
        rows.storage.release()
        return uvw


_INDICES = "Array(u4, 1, 'A', readonly=True)"


@kernel(f"void(Array(f8, 2, 'C', readonly=True), {_INDICES}, {_INDICES}, f8[::1], f8[:,::1])")
def _scale(metres: Any, row: Any, channel: Any, per_metre: Any, uvw: Float64Array) -> None:
    for at in range(len(uvw)):
        for axis in range(3):
            uvw[at, axis] = metres[row[at], axis] * per_metre[channel[at]]
