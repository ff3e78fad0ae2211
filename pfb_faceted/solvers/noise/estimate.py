"""Noise and calibration errors, measured on residuals. A set's weights seldom give them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.measurement.averaging import Averager, small_cells
from pfb_faceted.operators.measurement.gridder import ACCURACY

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
        thermal_variance: over their differences within small uv cells. No image can fit those, so
            overfitting does not lower it and unfitted sky hardly raises it: the thermal noise.
        degrees_of_freedom: the number of independent differences behind `thermal_variance`.
        counts: the number of samples behind `total`.
        weight: their mean weight.
    """

    total: Float64Array
    thermal_variance: Float64Array
    degrees_of_freedom: Float64Array
    counts: Float64Array
    weight: Float64Array

    @property
    def band_total(self) -> float:
        return float(np.average(self.total, weights=self.counts))

    @property
    def band_variance(self) -> float:
        return float(
            np.average(self.thermal_variance, weights=self.degrees_of_freedom + 1e-9 * self.counts)
        )

    @property
    def margin(self) -> Float64Array:
        """A factor of two standard deviations of `thermal_variance`."""
        return 1 + 2 / np.sqrt(np.maximum(self.degrees_of_freedom, 1e-6))

    @property
    def variance(self) -> Float64Array:
        """The noise: `total`, which is the more precise, as far as `thermal_variance`
        bears it out."""
        return np.clip(
            self.total, self.thermal_variance / self.margin, self.thermal_variance * self.margin
        )

    def report(self, factors: Float64Array) -> Float64Array:
        """Return (block, 3) facts: the rms of a sample's real part from noise, that from whatever
        else is left in the residual, and the given factors on the weights."""
        powers = [self.variance, np.maximum(self.total - self.variance, 0)]
        return np.column_stack([*np.sqrt(np.divide(powers, 2 * self.weight)), factors])


class NoiseMeter:
    """Measures residuals of `visibilities`, in `cells` or in coarser ones if those hold too few."""

    def __init__(
        self, grid: ImageGrid, visibilities: Visibilities, cells: Averager | None = None
    ) -> None:
        self.visibilities, self.cells = (
            visibilities,
            cells or Averager(visibilities, small_cells(grid, visibilities)),
        )
        enough, coarseness = min(_ENOUGH, visibilities.count // 2), 1
        while visibilities.count - len(self.cells.weight) < enough and coarseness < 1e9:
            coarseness *= 2
            self.cells = Averager(visibilities, small_cells(grid, visibilities, coarseness))

    def measure(
        self,
        residual: Complex64Array,
        weight: Float32Array,
        means: tuple[Complex64Array, Float32Array] | None = None,
    ) -> Misfit:
        """`means` may give what `cells.mean` would return."""
        visibilities, blocks = self.visibilities, self.visibilities.blocks
        means, sums = means or self.cells.mean(residual, weight), np.zeros((len(blocks), 4))
        for at in visibilities.spans():
            columns = visibilities.uvw[at], residual[at], weight[at]
            _add_squares(blocks.labels[at], self.cells.cells.labels[at], *columns, *means, sums)
        squares, differences, degrees_of_freedom, weights = visibilities.band_comm.sum(sums).T
        total = squares / blocks.counts
        thermal_variance = np.where(
            degrees_of_freedom > 0.25, differences / np.maximum(degrees_of_freedom, 0.25), total
        )
        typical = weights / blocks.counts
        total, thermal_variance = (
            np.maximum(each, ACCURACY**2 * typical) for each in (total, thermal_variance)
        )
        return Misfit(total, thermal_variance, degrees_of_freedom, blocks.counts, typical)


class StoredNoise:
    """The meter of reduced data, whose noise was measured within their cells before averaging."""

    def __init__(self, visibilities: Visibilities) -> None:
        assert visibilities.reduction
        self.visibilities, self._reduction = visibilities, visibilities.reduction

    def measure(self, residual: Complex64Array, weight: Float32Array) -> Misfit:
        visibilities, blocks = self.visibilities, self.visibilities.blocks
        total = blocks.sum(weight * np.square(np.abs(residual), dtype=float)) / blocks.counts
        weights, unit = blocks.sum(weight), visibilities.unit**2 * visibilities.weight_unit
        thermal_variance = (
            self._reduction.variances / unit * weights / blocks.sum(visibilities.weight)
        )
        typical = weights / blocks.counts
        total, thermal_variance = (
            np.maximum(each, ACCURACY**2 * typical) for each in (total, thermal_variance)
        )
        return Misfit(
            total, thermal_variance, self._reduction.degrees_of_freedom, blocks.counts, typical
        )

    def unreduced(self, misfit: Misfit) -> Misfit:
        """Return what `NoiseMeter` would give for the original samples.

        That includes the unfitted sky in its scatter, which usefully lengthens the first steps.
        """
        counts = self._reduction.counts
        total = (
            misfit.thermal_variance
            + (misfit.total - misfit.thermal_variance) * misfit.counts / counts
        )
        weight = misfit.weight * misfit.counts / counts
        thermal_variance = misfit.thermal_variance + _LEAK * np.maximum(
            total - misfit.thermal_variance, 0
        )
        return Misfit(total, thermal_variance, misfit.degrees_of_freedom, counts, weight)


@kernel("void(i4[::1], i4[::1], f8[:,::1], c8[::1], f4[::1], c8[::1], f4[::1], f8[:,::1])")
def _add_squares(
    blocks: Any,
    cells: Any,
    uvw: Float64Array,
    residual: Complex64Array,
    weight: Float32Array,
    means: Complex64Array,
    cell_weights: Float32Array,
    sums: Float64Array,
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


def noise_bound(variance: Any, count: Any, degrees_of_freedom: Any = np.inf) -> Any:
    """Return the norm of `count` values of noise plus two standard deviations.

    The error of a variance that was measured with so many degrees of `degrees_of_freedom`
        counts too.
    """
    return np.sqrt(
        variance * (count + 2 * np.sqrt(count + count**2 / (degrees_of_freedom + POOLED)))
    )


def chi_factor(bands: int) -> float:
    """Return the mean plus the standard deviation of the norm of `bands` unit Gaussians."""
    mean = np.sqrt(2) * np.exp(gammaln((bands + 1) / 2) - gammaln(bands / 2))
    return float(mean + np.sqrt(bands - mean**2))
