"""Noise and calibration errors, measured on residuals. A set's weights seldom give them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from pfb_faceted.geometry import Complex, Double, ImageGrid, Single
from pfb_faceted.operators.averaging import Averager, small_cells
from pfb_faceted.operators.gridder import ACCURACY
from pfb_faceted.operators.jit import kernel
from pfb_faceted.samples import Samples

# Differences enough to give the noise to 5 %.
_ENOUGH = 100
# The share of an unfitted sky's power that lies in the differences within cells.
_LEAK = 0.05
# A block's noise is pooled with the band's as if that were measured on so many differences.
POOLED = 2


@dataclass(frozen=True)
class Misfit:
    """Means of weight · |residual|² in each block, which agree when the residual is white noise.

    Attributes:
        total: over the samples as they are.
        scatter: over their differences within small uv cells. No image can fit those, so
            overfitting does not lower it and unfitted sky hardly raises it: the thermal noise.
        freedom: the number of independent differences behind `scatter`.
        counts: the number of samples behind `total`.
        weight: their mean weight.
    """

    total: Double
    scatter: Double
    freedom: Double
    counts: Double
    weight: Double

    @property
    def band_total(self) -> float:
        return float(np.average(self.total, weights=self.counts))

    @property
    def band_scatter(self) -> float:
        return float(np.average(self.scatter, weights=self.freedom + 1e-9 * self.counts))

    @property
    def margin(self) -> Double:
        """A factor of two standard deviations of `scatter`."""
        return 1 + 2 / np.sqrt(np.maximum(self.freedom, 1e-6))

    @property
    def variance(self) -> Double:
        """The noise: `total`, which is the more precise, as far as `scatter` bears it out."""
        return np.clip(self.total, self.scatter / self.margin, self.scatter * self.margin)

    def report(self, factors: Double) -> Double:
        """Return (block, 3) facts: the rms of a sample's real part from noise, that from whatever
        else is left in the residual, and the given factors on the weights."""
        powers = [self.variance, np.maximum(self.total - self.variance, 0)]
        return np.column_stack([*np.sqrt(np.divide(powers, 2 * self.weight)), factors])


class NoiseMeter:
    """Measures residuals of `samples`, in `cells` or in coarser ones if those hold too few."""

    def __init__(self, grid: ImageGrid, samples: Samples, cells: Averager | None = None) -> None:
        self.samples, self.cells = samples, cells or Averager(samples, small_cells(grid, samples))
        enough, coarseness = min(_ENOUGH, samples.count // 2), 1
        while samples.count - len(self.cells.weight) < enough and coarseness < 1e9:
            coarseness *= 2
            self.cells = Averager(samples, small_cells(grid, samples, coarseness))

    def measure(
        self, residual: Complex, weight: Single, means: tuple[Complex, Single] | None = None
    ) -> Misfit:
        """`means` may give what `cells.mean` would return."""
        samples, blocks = self.samples, self.samples.blocks
        means, sums = means or self.cells.mean(residual, weight), np.zeros((len(blocks), 4))
        for at in samples.spans():
            columns = samples.uvw[at], residual[at], weight[at]
            _add_squares(blocks.labels[at], self.cells.cells.labels[at], *columns, *means, sums)
        squares, differences, freedom, weights = samples.crew.sum(sums).T
        total = squares / blocks.counts
        scatter = np.where(freedom > 0.25, differences / np.maximum(freedom, 0.25), total)
        typical = weights / blocks.counts
        total, scatter = (np.maximum(each, ACCURACY**2 * typical) for each in (total, scatter))
        return Misfit(total, scatter, freedom, blocks.counts, typical)


class StoredNoise:
    """The meter of reduced data, whose noise was measured within their cells before averaging."""

    def __init__(self, samples: Samples) -> None:
        assert samples.reduction
        self.samples, self._reduction = samples, samples.reduction

    def measure(self, residual: Complex, weight: Single) -> Misfit:
        samples, blocks = self.samples, self.samples.blocks
        total = blocks.sum(weight * np.square(np.abs(residual), dtype=float)) / blocks.counts
        weights, unit = blocks.sum(weight), samples.unit**2 * samples.weight_unit
        scatter = self._reduction.variances / unit * weights / blocks.sum(samples.weight)
        typical = weights / blocks.counts
        total, scatter = (np.maximum(each, ACCURACY**2 * typical) for each in (total, scatter))
        return Misfit(total, scatter, self._reduction.freedom, blocks.counts, typical)

    def unreduced(self, misfit: Misfit) -> Misfit:
        """Return what `NoiseMeter` would give for the original samples.

        That includes the unfitted sky in its scatter, which usefully lengthens the first steps.
        """
        counts = self._reduction.counts
        total = misfit.scatter + (misfit.total - misfit.scatter) * misfit.counts / counts
        weight = misfit.weight * misfit.counts / counts
        scatter = misfit.scatter + _LEAK * np.maximum(total - misfit.scatter, 0)
        return Misfit(total, scatter, misfit.freedom, counts, weight)


@kernel("void(i4[::1], i4[::1], f8[:,::1], c8[::1], f4[::1], c8[::1], f4[::1], f8[:,::1])")
def _add_squares(
    blocks: Any,
    cells: Any,
    uvw: Double,
    residual: Complex,
    weight: Single,
    means: Complex,
    cell_weights: Single,
    sums: Double,
) -> None:
    for sample, cell in enumerate(cells):
        share, row = np.float64(weight[sample]), sums[blocks[sample]]
        real, imaginary = np.float64(residual[sample].real), np.float64(residual[sample].imag)
        if uvw[sample, 1] < 0:
            imaginary = -imaginary
        row[0] += share * (real**2 + imaginary**2)
        row[1] += share * ((real - means[cell].real) ** 2 + (imaginary - means[cell].imag) ** 2)
        row[2] += max(1 - share / cell_weights[cell], 0)
        row[3] += share


def noise_bound(variance: Any, count: Any, freedom: Any = np.inf) -> Any:
    """Return the norm of `count` values of noise plus two standard deviations.

    The error of a variance that was measured with so many degrees of `freedom` counts too.
    """
    return np.sqrt(variance * (count + 2 * np.sqrt(count + count**2 / (freedom + POOLED))))


def chi_factor(bands: int) -> float:
    """Return the mean plus the standard deviation of the norm of `bands` unit Gaussians."""
    mean = np.sqrt(2) * np.exp(gammaln((bands + 1) / 2) - gammaln(bands / 2))
    return float(mean + np.sqrt(bands - mean**2))
