"""Sparsity of each pixel's spectrum: Σ_n γ_n ‖DCT xⁿ‖₁. Each rank handles its own tile."""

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
        partition: which tile this rank holds.
        orders: 1, or 3 with the derivatives; see `l1_dual_step`.
        shares: the (y, x) float32 factors α_n on the l1 weight, on that tile.

    Attributes:
        dual: (coefficient, order, y, x) float32, on that tile.
    """

    def __init__(self, partition: Partition, orders: int, shares: Float32Array) -> None:
        self._partition = partition
        self._shares = shares
        self.dual = np.zeros((partition.nband, orders, *shares.shape), np.float32)

    def update(
        self, cube: Float32Array, gradient: Float32Array, step: Step, strength: float
    ) -> None:
        """Take the dual step at `cube`, and overwrite `gradient` with DCT† dual. Collective.

        Args:
            cube: the (own band, order, y, x) float32 model.
            gradient: of the same shape and dtype.
            step: the dual step size and over-relaxation.
            strength: the l1 weight γ.
        """
        partition = self._partition
        radii = np.full(len(self.dual), strength, np.float32)
        tile = partition.to_tile(cube)
        target = gradient if tile is cube else tile

        def run(span: tuple[int, int]) -> None:
            rows = slice(*span)
            dual = self.dual[:, :, rows]
            values = fft.dct(tile[:, :, rows], axis=0, norm="ortho")
            shares = self._shares[rows]
            saturate(dual, values, radii, shares, step.size, step.relaxation, BY_SPECTRAL)
            target[:, :, rows] = fft.idct(dual, axis=0, norm="ortho")

        if tile.size:
            rows_per_task = max(_TASK // tile[:, :, 0].size, 1)
            partition.threads.map(run, strips(tile.shape[2], rows_per_task))
        partition.to_planes(target, gradient)
