"""A model of the line in bins of bands, which is subtracted before the continuum is fitted."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Float32Array, IndexArray


@dataclass(frozen=True)
class BinnedLine:
    """The voxels that hold flux, in a cube with a plane for each bin.

    Attributes:
        bins: the bands of each bin, in ascending order.
        shape: that of a (y, x) plane.
        voxels: (voxel,) ascending indices into the flattened (bin, y, x) cube.
        fluxes: (voxel,) in Jy/pixel, as the primary beam leaves them.
    """

    bins: list[list[int]]
    shape: tuple[int, int]
    voxels: IndexArray
    fluxes: Float32Array

    def plane(self, at: int) -> Float32Array:
        """Return the (y, x) model of one bin."""
        plane = np.zeros(self.shape, np.float32)
        first, stop = np.searchsorted(self.voxels, [at * plane.size, (at + 1) * plane.size])
        plane.reshape(-1)[self.voxels[first:stop] - at * plane.size] = self.fluxes[first:stop]
        return plane

    def bin_of_bands(self, nband: int) -> IndexArray:
        """Return the (band,) bin of each band of the cube, or -1 for a band in none."""
        bins = np.full(nband, -1)
        for at, bands in enumerate(self.bins):
            bins[bands] = at
        return bins
