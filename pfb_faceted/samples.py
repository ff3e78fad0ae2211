"""The visibilities of one band, as every layer sees them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.geometry import Complex, Double, Single


@dataclass(frozen=True)
class Samples:
    """Unflagged Stokes I samples of one band, stored block after block.

    Attributes:
        uvw: (sample, 3) coordinates in wavelengths.
        vis: (sample,) values in Jy.
        weight: (sample,) positive weights: inverse variances up to a factor.
        track: (sample,) a label shared by the samples of one baseline in one scan, whose
            calibration errors are alike.
        block_sizes: the length of each data block, which is one window of one set.
    """

    uvw: Double
    vis: Complex
    weight: Single
    track: NDArray[np.int32]
    block_sizes: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.vis)

    @property
    def blocks(self) -> list[slice]:
        return [slice(*edges) for edges in pairwise(np.cumsum((0, *self.block_sizes)))]

    def block(self, span: slice) -> "Samples":
        """Return a view of one of `blocks`."""
        arrays = self.uvw[span], self.vis[span], self.weight[span], self.track[span]
        return Samples(*arrays, (span.stop - span.start,))

    @property
    def total_weight(self) -> float:
        return float(self.weight.sum(dtype=np.float64))

    def chi_square(self, residual: Complex) -> float:
        """Return Σ weight |residual|²."""
        return float(np.dot(self.weight, np.square(np.abs(residual), dtype=np.float64)))
