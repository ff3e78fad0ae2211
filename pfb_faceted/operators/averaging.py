"""Averaging samples that see nearly the same thing, which bounds the cost of a minor cycle."""

import numpy as np

from pfb_faceted.geometry import Complex, ImageGrid
from pfb_faceted.operators.uv_cells import cell_of, compact, is_mirrored, sum_by
from pfb_faceted.samples import Samples

# Cells across 1 / field. Crowded cells are cut finer: with their weight, the differences
# between their samples still constrain the image.
_OVERSAMPLING = 3
_CROWDED = 8
_REFINEMENT = 4
# The w-term's phase at the corner, in radians, across a cell.
_W_PHASE = 1.0


class Averager:
    """Weighted means of one band's samples over small cells of uvw space.

    Args:
        coarseness: the cells' width over the one that the minor cycles use.

    Attributes:
        uvw: (cell, 3) weighted centroids in the half-plane v ≥ 0, sorted along the uv plane.
        weight: (cell,) sums of the samples' weights.
    """

    def __init__(self, grid: ImageGrid, samples: Samples, coarseness: float = 1) -> None:
        self.samples = samples
        self._mirrored = is_mirrored(samples.uvw)
        sign = np.where(self._mirrored, -1.0, 1.0)
        oversampling, layers = _OVERSAMPLING / coarseness, grid.w_phase(1) / _W_PHASE / coarseness
        layer = np.rint(sign * samples.uvw[:, 2] * layers).astype(np.intp)
        layer -= layer.min()
        cells = compact(cell_of(grid, samples.uvw, oversampling) * (layer.max() + 1) + layer)
        counts = np.bincount(cells)
        crowded = counts[cells] > _CROWDED * counts.mean()
        parts = compact(cell_of(grid, samples.uvw[crowded], oversampling * _REFINEMENT))
        cells *= parts.max(initial=0) + 1
        cells[crowded] += parts
        self.cells = compact(cells).astype(np.int32)
        self.weight = np.bincount(self.cells, samples.weight).astype(float)
        sums = [np.bincount(self.cells, sign * samples.weight * axis) for axis in samples.uvw.T]
        self.uvw = np.stack(sums, axis=1) / self.weight[:, None]

    def mean(self, values: Complex) -> Complex:
        """Return the (cell,) means of (sample,) values."""
        sums = sum_by(self.cells, self.samples.weight * self._oriented(values))
        return (sums / self.weight).astype(np.complex64)

    def deviations(self, values: Complex) -> Complex:
        """Return each value less the mean of its cell."""
        return self._oriented(values) - self.mean(values)[self.cells]

    def _oriented(self, values: Complex) -> Complex:
        return np.where(self._mirrored, values.conj(), values)
