"""Averaging a band's uv cells further, for a box that is a small part of the image.

Turned to the box's centre, the visibilities of its sky change slowly across the uv plane. So cells
as wide as the box allows hold all that they say of it, and their number follows the box's pixels.
"""

from typing import Any

import numpy as np

from pfb_faceted.core.geometry import (
    Box,
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    split_evenly,
)
from pfb_faceted.core.visibilities import Footprint
from pfb_faceted.operators.kernels.jit import inlined, inlined_in_order, kernel
from pfb_faceted.operators.measurement.averaging import Averager, cell_sizes

# The phases in a turn, which are right to 0.1 % rms.
_PHASES = 2048
_PHASORS = np.exp(-2j * np.pi * np.arange(_PHASES) / _PHASES).astype(np.complex64)
# A key is a uv cell's number times this, plus its w-layer counted from the lowest.
_LAYERS = 2**14
_LEAST_SIDE = 16


class FacetCells:
    """Weighted means of a band's cells, as seen from a box with even sides.

    Each pointing of a mosaic has its own, on its part of the box. Construction is collective over
    the band communicator.

    Attributes:
        uvw, weight, own, band_comm: as in `Cells`.
        pointings: as in `Averager`, for those that see the box, and in the box's own pixels. The
            phase centre of each one's cells is the middle of its footprint.
    """

    def __init__(self, grid: ImageGrid, box: Box, cells: Averager) -> None:
        self.band_comm = cells.band_comm
        self.pointings: list[tuple[slice, Footprint]] = []
        self._parts: list[_BoxCells] = []
        count = 0
        for rows, footprint in cells.pointings:
            seen = box & footprint.box
            if seen.size and seen.view(footprint.screen, footprint.box).any():
                # A sliver is too narrow for the minor cycles' operator.
                part = seen.padded(_LEAST_SIDE * (min(seen.shape) < _LEAST_SIDE)) & box
                screen = np.zeros(part.shape, np.float32)
                seen.view(screen, part)[...] = seen.view(footprint.screen, footprint.box)
                self._parts.append(_BoxCells(grid, part, cells, rows))
                own = slice(count, count := count + len(self._parts[-1].weight))
                self.pointings.append((own, Footprint(part.within(box), screen, footprint.share)))
        if not self._parts:
            self._parts.append(_BoxCells(grid, box, cells, slice(0, len(cells.weight))))
        if cells.pointings and not self.pointings:
            # No beam reaches the box in this band.
            blind = Footprint(box.within(box), np.zeros(box.shape, np.float32), 1)
            self.pointings.append((slice(0, len(self._parts[0].weight)), blind))
        self.uvw = np.vstack([part.uvw for part in self._parts])
        self.weight = np.concatenate([part.weight for part in self._parts])
        self.own = slice(*split_evenly(len(self.weight), self.band_comm.size)[self.band_comm.rank])

    def mean(
        self, values: Complex64Array, weight: Float32Array
    ) -> tuple[Complex64Array, Float32Array]:
        """Return the means and the weights of `own`, given those of the band's own cells."""
        sums = np.vstack([part.sums(values, weight) for part in self._parts])
        sums = self.band_comm.sum(sums)[self.own]
        means = (sums[:, :2] / sums[:, 2:]).astype(np.float32).view(np.complex64)[:, 0]
        return means, sums[:, 2].astype(np.float32)


class _BoxCells:
    """The wide cells of some `rows` of a band's cells, turned to the middle of a box.

    The wide cell of each is worked out anew at each call, because keeping it would cost four bytes
    for every box.
    """

    def __init__(self, grid: ImageGrid, box: Box, cells: Averager, rows: slice) -> None:
        own_grid, east, north = grid.part(box)
        ends = np.clip([rows.start, rows.stop], cells.own.start, cells.own.stop) - cells.own.start
        self._rows = slice(*ends.tolist())
        self._source = cells.uvw[cells.own][self._rows]
        all_uvw = cells.uvw[rows]
        n = np.sqrt(max(1 - east**2 - north**2, 1e-6))
        oversampling, layers = cell_sizes(own_grid, is_costly=len(all_uvw) > box.size)
        down, across = oversampling * grid.cell * np.array(box.shape)
        # Shearing u and v by w absorbs the slope of the w-term at the box's centre.
        shear = np.array([east, north]) / n
        reach = cells.longest[:2] + np.abs(shear) * cells.longest[2]
        self._half_row = int(reach[0] * across) + 1
        self._numbers = (*shear.tolist(), float(across), float(down), float(layers / n))
        self._centre = (east, north, float(n - 1))

        keys = np.empty(len(all_uvw), np.int64)
        _fill_keys(all_uvw, self._numbers, self._half_row, keys)
        keys.sort()
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self._uv_cells = (int(reach[1] * down) + 2) * (2 * self._half_row + 1)
        sums = np.zeros((len(self._keys), 4))
        _add_positions(*self._lookup(), cells.weight[cells.own][self._rows], sums)
        sums = cells.band_comm.sum(sums)
        self.weight = sums[:, 3].astype(np.float32)
        self.uvw = sums[:, :3] / sums[:, 3:] / [1, 1, n]

    def sums(self, values: Complex64Array, weight: Float32Array) -> Float64Array:
        """Return this rank's (cell, 3) sums of weight · (real, imaginary, 1)."""
        sums = np.zeros((len(self._keys), 3))
        own = values[self._rows], weight[self._rows]
        _add_values(*self._lookup(), self._centre, _PHASORS, *own, sums)
        return sums

    def _lookup(self) -> tuple[Any, ...]:
        """Return the kernels' first arguments. The table gives each uv cell's first key."""
        firsts = np.zeros(self._uv_cells, np.int32)
        firsts[self._keys[::-1] // _LAYERS] = np.arange(len(self._keys))[::-1]
        return self._source, self._numbers, self._half_row, self._keys, firsts


@inlined_in_order
def _place(uvw: Float64Array, at: int, numbers: Any, half_row: int) -> Any:
    """Return a cell's key, -1 if it is mirrored to v ≥ 0 or else 1, and its sheared u and v."""
    east, north, across, down, layers = numbers
    w = uvw[at, 2]
    u = uvw[at, 0] - east * w
    v = uvw[at, 1] - north * w
    sign = -1.0 if v < 0 else 1.0
    column = int(sign * u * across + (half_row + 0.5))
    row = int(sign * v * down + 0.5)
    layer = min(max(int(sign * w * layers + (_LAYERS // 2 + 0.5)), 0), _LAYERS - 1)
    return (row * (2 * half_row + 1) + column) * _LAYERS + layer, sign, u, v


@inlined
def _find(key: int, keys: Any, firsts: Any) -> int:
    index = firsts[key // _LAYERS]
    while keys[index] < key and index + 1 < len(keys):
        index += 1
    return index


_LOOKUP = "f8[:,::1], UniTuple(f8,5), i8, i8[::1], i4[::1]"


@kernel("void(f8[:,::1], UniTuple(f8,5), i8, i8[::1])")
def _fill_keys(uvw: Float64Array, numbers: Any, half_row: int, keys: Any) -> None:
    for at in range(len(uvw)):
        keys[at] = _place(uvw, at, numbers, half_row)[0]


@kernel(f"void({_LOOKUP}, f4[::1], f8[:,::1])")
def _add_positions(
    uvw: Float64Array,
    numbers: Any,
    half_row: int,
    keys: Any,
    firsts: Any,
    weight: Float32Array,
    sums: Float64Array,
) -> None:
    """Add weight · (u, v, w, 1), sheared and mirrored, to the (cell, 4) sums."""
    for at in range(len(uvw)):
        key, sign, u, v = _place(uvw, at, numbers, half_row)
        cell = _find(key, keys, firsts)
        signed = sign * weight[at]
        sums[cell, 0] += signed * u
        sums[cell, 1] += signed * v
        sums[cell, 2] += signed * uvw[at, 2]
        sums[cell, 3] += weight[at]


@kernel(f"void({_LOOKUP}, UniTuple(f8,3), c8[::1], c8[::1], f4[::1], f8[:,::1])")
def _add_values(
    uvw: Float64Array,
    numbers: Any,
    half_row: int,
    keys: Any,
    firsts: Any,
    centre: Any,
    phasors: Complex64Array,
    values: Complex64Array,
    weight: Float32Array,
    sums: Float64Array,
) -> None:
    """Add weight · (real, imaginary, 1), turned to the centre, to the (cell, 3) sums."""
    for at in range(len(uvw)):
        key, sign, _, _ = _place(uvw, at, numbers, half_row)
        cell = _find(key, keys, firsts)
        turns = uvw[at, 0] * centre[0] + uvw[at, 1] * centre[1] + uvw[at, 2] * centre[2]
        turned = values[at] * phasors[int(np.rint(turns * _PHASES)) & (_PHASES - 1)]
        sums[cell, 0] += weight[at] * turned.real
        sums[cell, 1] += sign * weight[at] * turned.imag
        sums[cell, 2] += weight[at]
