"""Sparsity of each pixel's spectrum: Σ_n γ_n ‖DCT xⁿ‖₁, held by the tiles' owners."""

import numpy as np
from scipy import fft

from pfb_faceted.geometry import Single
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.terms.base import Step
from pfb_faceted.terms.saturation import BY_SPECTRAL, saturate
from pfb_faceted.threads import strips

# Voxels in a task, which stay in the cache between the two transforms.
_TASK = 2**17


class SpectralSparsity:
    """The transform is the orthonormal DCT-II.

    Args:
        shares: the (y, x) α_n of this rank's tile.

    Attributes:
        dual: (coefficient, order, y, x) on that tile.
    """

    def __init__(self, layout: Layout, orders: int, shares: Single) -> None:
        self._layout, self._shares = layout, shares
        self.dual = np.zeros((layout.nband, orders, *shares.shape), np.float32)

    def update(self, cube: Single, pull: Single, step: Step, strength: float) -> None:
        """As `Term.update` on (own band, order, y, x) cubes, but `pull` is replaced."""
        layout, radii = self._layout, np.full(len(self.dual), strength, np.float32)
        tile = layout.to_tile(cube)
        target = pull if tile is cube else tile

        def run(span: tuple[int, int]) -> None:
            rows = slice(*span)
            dual, values = self.dual[:, :, rows], fft.dct(tile[:, :, rows], axis=0, norm="ortho")
            numbers = step.size, step.relaxation, BY_SPECTRAL
            saturate(dual, values, radii, self._shares[rows], *numbers)
            target[:, :, rows] = fft.idct(dual, axis=0, norm="ortho")

        if tile.size:
            layout.threads.map(run, strips(tile.shape[2], max(_TASK // tile[:, :, 0].size, 1)))
        layout.to_planes(target, pull)
