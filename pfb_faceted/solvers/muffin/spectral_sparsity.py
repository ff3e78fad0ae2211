"""Sparsity of each pixel's spectrum: Σ_n γ_n ‖DCT xⁿ‖₁, held by the tiles' owners."""

import numpy as np
from scipy import fft

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.threads import strips
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.muffin.l1_dual_step import BY_SPECTRAL, saturate
from pfb_faceted.terms.base import Step

# Voxels in a task, which stay in the cache between the two transforms.
_TASK = 2**17


class SpectralSparsity:
    """The transform is the orthonormal DCT-II.

    Args:
        shares: the (y, x) α_n of this rank's tile.

    Attributes:
        dual: (coefficient, order, y, x) on that tile.
    """

    def __init__(self, partition: Partition, orders: int, shares: Float32Array) -> None:
        self._partition, self._shares = partition, shares
        self.dual = np.zeros((partition.nband, orders, *shares.shape), np.float32)

    def update(
        self, cube: Float32Array, gradient: Float32Array, step: Step, strength: float
    ) -> None:
        """As `Term.update` on (own band, order, y, x) cubes, but `gradient` is replaced."""
        partition, radii = self._partition, np.full(len(self.dual), strength, np.float32)
        tile = partition.to_tile(cube)
        target = gradient if tile is cube else tile

        def run(span: tuple[int, int]) -> None:
            rows = slice(*span)
            dual, values = self.dual[:, :, rows], fft.dct(tile[:, :, rows], axis=0, norm="ortho")
            numbers = step.size, step.relaxation, BY_SPECTRAL
            saturate(dual, values, radii, self._shares[rows], *numbers)
            target[:, :, rows] = fft.idct(dual, axis=0, norm="ortho")

        if tile.size:
            partition.threads.map(run, strips(tile.shape[2], max(_TASK // tile[:, :, 0].size, 1)))
        partition.to_planes(target, gradient)
