"""The noise level, measured on residuals. A set's weights give it only up to a factor."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from pfb_faceted.geometry import Complex, Double, ImageGrid
from pfb_faceted.operators.averaging import Averager
from pfb_faceted.operators.gridder import ACCURACY
from pfb_faceted.samples import Samples

# Differences enough to give the noise to 5 %.
_ENOUGH = 100


@dataclass(frozen=True)
class Misfit:
    """Three means of weight · |residual|², which agree when the residual is white noise.

    Attributes:
        total: over the samples as they are.
        scatter: over their differences within small uv cells. No image can fit those, so
            overfitting does not lower it and unfitted sky hardly raises it: the thermal noise.
        coherent: over sums along each baseline's track, which calibration errors dominate.
    """

    total: float
    scatter: float
    coherent: float


class NoiseMeter:
    """Measures residuals of `samples`, whose values are of order one.

    Args:
        cells: those of the minor cycles. Without them, each block is measured on its own.

    Attributes:
        freedom: each block's share of the independent differences behind `Misfit.scatter`.
    """

    def __init__(self, grid: ImageGrid, samples: Samples, cells: Averager | None = None) -> None:
        self.samples, by_block = samples, cells is None
        coarseness, counts = 1, samples.blocks.counts
        self.cells = cells or Averager(grid, samples, by_block=True)
        while True:
            groups = self.cells.cells
            self.freedom = samples.blocks.sum(groups.spread(1 - 1 / groups.counts))
            have, want = (self.freedom, counts) if by_block else (self.freedom.sum(), counts.sum())
            if np.all(have + 1e-6 >= np.minimum(_ENOUGH, want // 2)) or coarseness > 1e9:
                break
            coarseness *= 2
            self.cells = Averager(grid, samples, coarseness, by_block=by_block)
        self._floor = ACCURACY**2 * samples.total_weight / samples.count

    def measure(self, residual: Complex) -> Misfit:
        samples = self.samples
        total = scatter = samples.chi_square(residual) / samples.count
        if freedom := self.freedom.sum():
            scatter = samples.chi_square(self.cells.deviations(residual)) / freedom
        tracks = np.abs(samples.tracks.sum(samples.weight * residual))
        return Misfit(total, max(scatter, self._floor), tracks @ tracks / samples.total_weight)

    def block_variances(self, residual: Complex) -> Double:
        """Return `Misfit.scatter` of each block."""
        blocks, weight = self.samples.blocks, self.samples.weight
        total = blocks.sum(weight * np.abs(residual) ** 2) / blocks.counts
        scatter = blocks.sum(weight * np.abs(self.cells.deviations(residual)) ** 2)
        variances = np.where(self.freedom > 0, scatter / np.maximum(self.freedom, 1), total)
        return np.maximum(variances, self._floor)

    def bounds(self, variances: Double) -> Double:
        """Return each ε: two standard deviations above the noise's norm, counting its error."""
        count = self.samples.blocks.counts
        spread = np.sqrt(count + count**2 / np.maximum(self.freedom, 1))
        return np.sqrt(variances * (count + 2 * spread))


def chi_factor(bands: int) -> float:
    """Return the mean plus the standard deviation of the norm of `bands` unit Gaussians."""
    mean = np.sqrt(2) * np.exp(gammaln((bands + 1) / 2) - gammaln(bands / 2))
    return float(mean + np.sqrt(bands - mean**2))
