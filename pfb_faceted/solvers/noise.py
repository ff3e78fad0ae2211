"""The noise level, measured on residuals. A set's weights give it only up to a factor."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from pfb_faceted.geometry import Complex, ImageGrid
from pfb_faceted.operators.averaging import Averager
from pfb_faceted.operators.gridder import ACCURACY
from pfb_faceted.operators.uv_cells import sum_by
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

    Attributes:
        freedom: the number of independent differences behind `Misfit.scatter`.
    """

    def __init__(self, grid: ImageGrid, samples: Samples, cells: Averager | None = None) -> None:
        self.samples = samples
        self.cells, coarseness = cells or Averager(grid, samples), 1
        while self.freedom < min(_ENOUGH, len(samples) // 2) and coarseness < 1e9:
            coarseness *= 2
            self.cells = Averager(grid, samples, coarseness)
        self._floor = ACCURACY**2 * samples.total_weight / len(samples)

    @property
    def freedom(self) -> int:
        return len(self.samples) - len(self.cells.weight)

    def measure(self, residual: Complex) -> Misfit:
        samples = self.samples
        total = scatter = samples.chi_square(residual) / len(samples)
        if self.freedom:
            scatter = samples.chi_square(self.cells.deviations(residual)) / self.freedom
        tracks = np.abs(sum_by(samples.track, samples.weight * residual))
        return Misfit(total, max(scatter, self._floor), tracks @ tracks / samples.total_weight)

    def bound(self, variance: float) -> float:
        """Return ε: two standard deviations above the noise's norm, counting `variance`'s error."""
        count = len(self.samples)
        return float(
            np.sqrt(variance * (count + 2 * np.sqrt(count + count**2 / max(self.freedom, 1))))
        )


def chi_factor(bands: int) -> float:
    """Return the mean plus the standard deviation of the norm of `bands` unit Gaussians."""
    mean = np.sqrt(2) * np.exp(gammaln((bands + 1) / 2) - gammaln(bands / 2))
    return float(mean + np.sqrt(bands - mean**2))
