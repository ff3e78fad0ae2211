"""Averaging samples that see nearly the same thing, which bounds the cost of a minor cycle."""

from typing import Any

import numpy as np

from pfb_faceted.core.geometry import (
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
    split_evenly,
)
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.measurement.uv_cells import by_pointing, cell_of, is_mirrored, part_of

# Cells across 1 / field. Crowded cells are cut finer: with their weight, the differences
# between their samples still constrain the image.
_OVERSAMPLING = 3
_CROWDED = 8
_REFINEMENT = 4
# The w-term's phase at the corner, in radians, across a cell.
_W_PHASE = 1.0
_LAYERS = 2**14
# With more samples than pixels, the cells dominate the cost, and are this much wider and deeper.
# That loses up to a tenth of the sensitivity at the field's edge.
_WIDER, _DEEPER = 1.5, 2.0
# So few samples cost little in any case.
_CHEAP = 2**18


def small_cells(grid: ImageGrid, visibilities: Visibilities, coarseness: float = 1) -> Groups:
    """Return the cells of the minor cycles, or ones that are wider by a factor."""
    wider, deeper = (
        (_WIDER, _DEEPER) if visibilities.count > max(grid.ny * grid.nx, _CHEAP) else (1, 1)
    )
    layers = grid.w_phase(1) / _W_PHASE / deeper / coarseness
    oversampling = _OVERSAMPLING / coarseness
    return cut(grid, visibilities, oversampling / wider, oversampling * _REFINEMENT, layers)


def cut(
    grid: ImageGrid, visibilities: Visibilities, oversampling: float, finer: float, layers: float
) -> Groups:
    """Group samples by their `cell_of`, and by `layers` in each wavelength of w.

    Crowded cells are cut again, with the oversampling `finer`. Each pointing has a run of cells.
    """

    def keys(at: slice) -> IndexArray:
        uvw = visibilities.uvw[at]
        depth = np.rint(np.where(is_mirrored(uvw), -layers, layers) * uvw[:, 2])
        layer = depth.clip(1 - _LAYERS // 2, _LAYERS // 2 - 1).astype(np.intp)
        return cell_of(grid, uvw, oversampling) * _LAYERS + layer

    cells = visibilities.grouped(keys)
    is_crowded = cells.counts > _CROWDED * cells.counts.mean()

    def finer_keys(at: slice) -> IndexArray:
        labels, crowded = cells.labels[at] * np.intp(64), cells.spread(is_crowded, at)
        labels[crowded] += part_of(cell_of(grid, visibilities.uvw[at][crowded], finer))
        return labels

    return by_pointing(
        visibilities, visibilities.grouped(finer_keys) if is_crowded.any() else cells
    )


class Averager:
    """Weighted means of one band's samples over cells of uvw space.

    Attributes:
        uvw: (cell, 3) weighted centroids in the half-plane v ≥ 0, sorted along the uv plane.
        weight: (cell,) sums of the sets' own weights.
        own: the run of cells that this rank of the band's crew fits.
    """

    def __init__(self, visibilities: Visibilities, cells: Groups) -> None:
        self.visibilities, self.cells = visibilities, cells
        sums = np.zeros((len(self.cells), 4))
        for at in visibilities.spans():
            _add_positions(
                self.cells.labels[at], visibilities.uvw[at], visibilities.weight[at], sums
            )
        sums = visibilities.band_comm.sum(sums)
        self.weight, self.uvw = sums[:, 3].astype(np.float32), sums[:, :3] / sums[:, 3:]
        self.own = slice(
            *split_evenly(len(self.cells), visibilities.band_comm.size)[visibilities.band_comm.rank]
        )

    def mean(
        self, values: Complex64Array, weight: Float32Array
    ) -> tuple[Complex64Array, Float32Array]:
        """Return the (cell,) means of (sample,) values, and the sums of their weights."""
        visibilities, sums = self.visibilities, np.zeros((len(self.cells), 3))
        for at in visibilities.spans():
            _add_values(self.cells.labels[at], visibilities.uvw[at], values[at], weight[at], sums)
        sums = visibilities.band_comm.sum(sums)
        means = (sums[:, :2] / sums[:, 2:]).astype(np.float32).view(np.complex64)[:, 0]
        return means, sums[:, 2].astype(np.float32)


@kernel("void(i4[::1], f8[:,::1], f4[::1], f8[:,::1])")
def _add_positions(cells: Any, uvw: Float64Array, weight: Float32Array, sums: Float64Array) -> None:
    for sample, cell in enumerate(cells):
        signed = -weight[sample] if uvw[sample, 1] < 0 else weight[sample]
        for axis in range(3):
            sums[cell, axis] += signed * uvw[sample, axis]
        sums[cell, 3] += weight[sample]


@kernel("void(i4[::1], f8[:,::1], c8[::1], f4[::1], f8[:,::1])")
def _add_values(
    cells: Any, uvw: Float64Array, values: Complex64Array, weight: Float32Array, sums: Float64Array
) -> None:
    for sample, cell in enumerate(cells):
        share = np.float64(weight[sample])
        sums[cell, 0] += share * values[sample].real
        sums[cell, 1] += (-share if uvw[sample, 1] < 0 else share) * values[sample].imag
        sums[cell, 2] += share
