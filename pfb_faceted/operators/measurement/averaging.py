"""Averaging visibilities that are close in uvw, which bounds the cost of a minor cycle."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import (
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
    split_evenly,
)
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import Footprint, Visibilities
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.measurement.uv_cells import by_pointing, cell_of, is_mirrored, part_of

# Cells across 1 / field. Crowded cells are cut finer: with their weight, the differences
# between their visibilities still constrain the image.
_OVERSAMPLING = 3
_CROWDED = 8
_REFINEMENT = 4
# The w-term's phase at the corner, in radians, across a cell.
_W_PHASE = 1.0
_LAYERS = 2**14
# With more visibilities than pixels, the cells dominate the cost, and are this much wider in uv
# and deeper in w. That loses up to a tenth of the sensitivity at the field's edge.
_WIDER = 1.5
_DEEPER = 2.0
# So few visibilities cost little in any case.
_CHEAP = 2**18


def small_cells(grid: ImageGrid, visibilities: Visibilities, coarseness: float = 1) -> Groups:
    """Return the uvw cells of the minor cycles, widened by the factor `coarseness`."""
    is_costly = visibilities.count > max(grid.ny * grid.nx, _CHEAP)
    oversampling, layers = cell_sizes(grid, is_costly=is_costly)
    finer = _OVERSAMPLING * _REFINEMENT / coarseness
    return cut(grid, visibilities, oversampling / coarseness, finer, layers / coarseness)


def cell_sizes(grid: ImageGrid, *, is_costly: bool) -> tuple[float, float]:
    """Return the cells across 1 / field of view, and the w-layers in a wavelength."""
    layers = grid.w_phase(1) / _W_PHASE
    return (_OVERSAMPLING / _WIDER, layers / _DEEPER) if is_costly else (_OVERSAMPLING, layers)


def cut(
    grid: ImageGrid, visibilities: Visibilities, oversampling: float, finer: float, layers: float
) -> Groups:
    """Group visibilities into cells of uvw space. Each pointing's cells are consecutive.

    Args:
        oversampling: the number of cells across 1 / field of view, as in `cell_of`.
        finer: the oversampling with which crowded cells are split again.
        layers: the number of w-layers per wavelength.
    """

    def keys(at: slice) -> IndexArray:
        uvw = visibilities.uvw[at]
        depth = np.rint(np.where(is_mirrored(uvw), -layers, layers) * uvw[:, 2])
        layer = depth.clip(1 - _LAYERS // 2, _LAYERS // 2 - 1).astype(np.intp)
        return cell_of(grid, uvw, oversampling) * _LAYERS + layer

    cells = visibilities.grouped(keys)
    is_crowded = cells.counts > _CROWDED * cells.counts.mean()

    def finer_keys(at: slice) -> IndexArray:
        labels = cells.labels[at] * np.intp(64)
        crowded = cells.spread(is_crowded, at)
        labels[crowded] += part_of(cell_of(grid, visibilities.uvw[at][crowded], finer))
        return labels

    refined = visibilities.grouped(finer_keys) if is_crowded.any() else cells
    return by_pointing(visibilities, refined)


class Cells(Protocol):
    """Cells of uvw space, which the ranks of `band_comm` share.

    Attributes:
        uvw: (cell, 3) float64 weighted centroids in wavelengths, in the half-plane v ≥ 0 and
            sorted along the uv plane.
        weight: (cell,) float32 sums of the visibilities' given weights.
        own: the cells that this rank fits.
    """

    uvw: Float64Array
    weight: Float32Array
    own: slice
    band_comm: Communicator

    @property
    def pointings(self) -> list[tuple[slice, Footprint]]:
        """The cells and the footprint of each pointing, if there are several."""


class Averager:
    """Weighted means of one band's visibilities over `Cells`."""

    def __init__(self, visibilities: Visibilities, cells: Groups) -> None:
        self.visibilities = visibilities
        self.cells = cells
        sums = np.zeros((len(self.cells), 4))
        for at in visibilities.spans():
            _add_positions(
                self.cells.labels[at], visibilities.uvw[at], visibilities.weight[at], sums
            )
        sums = visibilities.band_comm.sum(sums)
        weight = sums[:, 3]
        self.weight = weight.astype(np.float32)
        self.uvw = sums[:, :3] / weight[:, None]
        self.band_comm = visibilities.band_comm
        self.own = slice(*split_evenly(len(self.cells), self.band_comm.size)[self.band_comm.rank])

    @cached_property
    def longest(self) -> Float64Array:
        """The cells' greatest |u|, |v| and |w|."""
        return np.array([np.abs(axis).max() for axis in self.uvw.T])

    @cached_property
    def pointings(self) -> list[tuple[slice, Footprint]]:
        """The cells and the footprint of each pointing of a mosaic. The first use is collective."""
        effects = self.visibilities.effects
        if not (effects and effects.pointings):
            return []
        numbers = np.rint(self.cells.sum(effects.pointings.labels) / self.cells.counts)
        edges = np.searchsorted(numbers, np.arange(len(effects.footprints) + 1)).tolist()
        return list(zip(map(slice, edges, edges[1:]), effects.footprints, strict=True))

    def mean(
        self, values: Complex64Array, weight: Float32Array
    ) -> tuple[Complex64Array, Float32Array]:
        """Return the (cell,) weighted means and sums of weights, over the band communicator.

        Args:
            values: (visibility,) complex64. Those with v < 0 count as their conjugates.
            weight: (visibility,) float32.
        """
        visibilities = self.visibilities
        sums = np.zeros((len(self.cells), 3))
        for at in visibilities.spans():
            _add_values(self.cells.labels[at], visibilities.uvw[at], values[at], weight[at], sums)
        sums = visibilities.band_comm.sum(sums)
        cell_weight = sums[:, 2]
        real_and_imaginary = (sums[:, :2] / cell_weight[:, None]).astype(np.float32)
        means = real_and_imaginary.view(np.complex64)[:, 0]
        return means, cell_weight.astype(np.float32)

    def spread(self, values: Complex64Array, at: slice) -> Complex64Array:
        """Return for each visibility in `at` the (cell,) value of its cell."""
        spread = self.cells.spread(values, at)
        return np.conjugate(spread, out=spread, where=is_mirrored(self.visibilities.uvw[at]))


@kernel("void(i4[::1], f8[:,::1], f4[::1], f8[:,::1])")
def _add_positions(cells: Any, uvw: Float64Array, weight: Float32Array, sums: Float64Array) -> None:
    """Add weight · (u, v, w, 1), with uvw mirrored to v ≥ 0, to the (cell, 4) sums."""
    for sample, cell in enumerate(cells):
        signed = -weight[sample] if uvw[sample, 1] < 0 else weight[sample]
        for axis in range(3):
            sums[cell, axis] += signed * uvw[sample, axis]
        sums[cell, 3] += weight[sample]


@kernel("void(i4[::1], f8[:,::1], c8[::1], f4[::1], f8[:,::1])")
def _add_values(
    cells: Any, uvw: Float64Array, values: Complex64Array, weight: Float32Array, sums: Float64Array
) -> None:
    """Add weight · (real, imaginary, 1), conjugated where v < 0, to the (cell, 3) sums."""
    for sample, cell in enumerate(cells):
        share = np.float64(weight[sample])
        sums[cell, 0] += share * values[sample].real
        sums[cell, 1] += (-share if uvw[sample, 1] < 0 else share) * values[sample].imag
        sums[cell, 2] += share
