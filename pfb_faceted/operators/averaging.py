"""Averaging samples that see nearly the same thing, which bounds the cost of a minor cycle."""

import numpy as np

from pfb_faceted.geometry import Complex, ImageGrid, split_evenly
from pfb_faceted.groups import Groups
from pfb_faceted.operators.uv_cells import cell_of, is_mirrored
from pfb_faceted.samples import Samples

# Cells across 1 / field. Crowded cells are cut finer: with their weight, the differences
# between their samples still constrain the image.
_OVERSAMPLING = 3
_CROWDED = 8
_REFINEMENT = 4
# The w-term's phase at the corner, in radians, across a cell.
_W_PHASE = 1.0
_LAYERS = 2**20


class Averager:
    """Weighted means of one band's samples over small cells of uvw space.

    Args:
        coarseness: the cells' width over the one that the minor cycles use.
        by_block: whether to keep the samples of different blocks apart.

    Attributes:
        uvw: (cell, 3) weighted centroids in the half-plane v ≥ 0, sorted along the uv plane.
        weight: (cell,) sums of the samples' weights.
        own: the run of cells that this rank of the band's crew fits.
    """

    def __init__(
        self, grid: ImageGrid, samples: Samples, coarseness: float = 1, *, by_block: bool = False
    ) -> None:
        self.samples, crew = samples, samples.crew
        self._mirrored = is_mirrored(samples.uvw)
        sign = np.where(self._mirrored, -1.0, 1.0)
        oversampling, layers = _OVERSAMPLING / coarseness, grid.w_phase(1) / _W_PHASE / coarseness
        layer = np.rint(sign * samples.uvw[:, 2] * layers).astype(np.intp) + _LAYERS // 2
        cells = Groups(cell_of(grid, samples.uvw, oversampling) * _LAYERS + layer % _LAYERS, crew)
        crowded = cells.spread(cells.counts > _CROWDED * cells.counts.mean())
        parts = Groups(cell_of(grid, samples.uvw[crowded], oversampling * _REFINEMENT), crew)
        keys = cells.labels.astype(np.intp) * max(len(parts), 1)
        keys[crowded] += parts.labels
        self.cells = Groups(keys, crew)
        if by_block:
            keys = self.cells.labels.astype(np.intp) * len(samples.blocks) + samples.blocks.labels
            self.cells = Groups(keys, crew)
        self.weight = self.cells.sum(samples.weight)
        sums = [self.cells.sum(sign * samples.weight * axis) for axis in samples.uvw.T]
        self.uvw = np.stack(sums, axis=1) / self.weight[:, None]
        self.own = slice(*split_evenly(len(self.cells), crew.size)[crew.rank])

    def mean(self, values: Complex) -> Complex:
        """Return the (cell,) means of (sample,) values."""
        sums = self.cells.sum(self.samples.weight * self._oriented(values))
        return (sums / self.weight).astype(np.complex64)

    def deviations(self, values: Complex) -> Complex:
        """Return each value less the mean of its cell."""
        return self._oriented(values) - self.cells.spread(self.mean(values))

    def _oriented(self, values: Complex) -> Complex:
        return np.where(self._mirrored, values.conj(), values)
