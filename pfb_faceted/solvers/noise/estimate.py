"""Noise and calibration errors, measured on residuals, since an MS's weights seldom give them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.measurement.averaging import Averager, small_cells
from pfb_faceted.operators.measurement.gridder import ACCURACY

# This many degrees of freedom give the noise rms to 5 %.
_ENOUGH = 100
# The fraction of an unfitted sky's power that appears as scatter within uv cells.
_LEAK = 0.05
# The degrees of freedom that the band's noise counts for, when it is pooled with a block's.
POOLED = 2


@dataclass(frozen=True)
class Misfit:
    """Means of weight · |residual|² in each block, which agree when the residual is white noise.

    All attributes are (block,) float64, in the units of the `Visibilities`.

    Attributes:
        total: the mean over the visibilities.
        thermal_variance: the mean from the scatter within small uv cells. No image can fit that,
            so overfitting does not lower it and unfitted sky hardly raises it.
        degrees_of_freedom: those of `thermal_variance`.
        counts: the number of visibilities.
        weight: their mean weight.
        model: Σ weight · |model|².
        gain: the real factor on the model that fits the block's data best.
    """

    total: Float64Array
    thermal_variance: Float64Array
    degrees_of_freedom: Float64Array
    counts: Float64Array
    weight: Float64Array
    model: Float64Array
    gain: Float64Array

    @property
    def band_total(self) -> float:
        """The mean of `total` over the band."""
        return float(np.average(self.total, weights=self.counts))

    @property
    def band_variance(self) -> float:
        """The mean of `thermal_variance` over the band, weighted by its degrees of freedom."""
        weights = self.degrees_of_freedom + 1e-9 * self.counts
        return float(np.average(self.thermal_variance, weights=weights))

    @property
    def margin(self) -> Float64Array:
        """One plus twice the relative standard error of `thermal_variance`."""
        return 1 + 2 / np.sqrt(np.maximum(self.degrees_of_freedom, 1e-6))

    @property
    def variance(self) -> Float64Array:
        """The noise: the more precise `total`, kept within `margin` of `thermal_variance`."""
        lowest = self.thermal_variance / self.margin
        highest = self.thermal_variance * self.margin
        return np.clip(self.total, lowest, highest)

    def report(self, factors: Float64Array) -> Float64Array:
        """Return a (block, 3) table, given the (block,) `factors` on the weights.

        Its columns are the rms of a visibility's real part due to noise, the rms due to the rest
        of the residual, and `factors`.
        """
        excess = np.maximum(self.total - self.variance, 0)
        noise_rms = np.sqrt(self.variance / (2 * self.weight))
        excess_rms = np.sqrt(excess / (2 * self.weight))
        return np.column_stack([noise_rms, excess_rms, factors])


class NoiseMeter:
    """Measures the noise of one band from the scatter of its residuals within uv cells.

    Args:
        grid: the image, whose field of view sets the size of the cells.
        visibilities: the band.
        cells: cells to reuse. Coarser ones replace them if too few visibilities share a cell.
    """

    def __init__(
        self, grid: ImageGrid, visibilities: Visibilities, cells: Averager | None = None
    ) -> None:
        self.visibilities = visibilities
        self.cells = cells or Averager(visibilities, small_cells(grid, visibilities))
        enough = min(_ENOUGH, visibilities.count // 2)
        coarseness = 1
        while visibilities.count - len(self.cells.weight) < enough and coarseness < 1e9:
            coarseness *= 2
            self.cells = Averager(visibilities, small_cells(grid, visibilities, coarseness))

    def measure(
        self,
        residual: Complex64Array,
        weight: Float32Array,
        means: tuple[Complex64Array, Float32Array] | None = None,
    ) -> Misfit:
        """Return the misfit of each block. Collective over the band communicator.

        Args:
            residual: (visibility,) complex64.
            weight: (visibility,) float32.
            means: the result of `cells.mean(residual, weight)`, if it is already known.
        """
        visibilities = self.visibilities
        blocks = visibilities.blocks
        cell_means, cell_weights = means or self.cells.mean(residual, weight)
        sums = np.zeros((len(blocks), 6))
        for at in visibilities.spans():
            _add_squares(
                blocks.labels[at],
                self.cells.cells.labels[at],
                visibilities.uvw[at],
                visibilities.vis[at],
                residual[at],
                weight[at],
                cell_means,
                cell_weights,
                sums,
            )
        columns = visibilities.band_comm.sum(sums).T
        squares, differences, degrees_of_freedom, weights, model, products = columns
        total = squares / blocks.counts
        thermal_variance = np.where(
            degrees_of_freedom > 0.25, differences / np.maximum(degrees_of_freedom, 0.25), total
        )
        mean_weight = weights / blocks.counts
        # Even noiseless data cannot be fitted beyond the gridder's accuracy.
        floor = ACCURACY**2 * mean_weight
        total = np.maximum(total, floor)
        thermal_variance = np.maximum(thermal_variance, floor)
        gain = 1 + products / np.maximum(model, 1e-300)
        return Misfit(
            total, thermal_variance, degrees_of_freedom, blocks.counts, mean_weight, model, gain
        )


class StoredNoise:
    """Replaces `NoiseMeter` for reduced data, whose noise was measured before the averaging."""

    def __init__(self, visibilities: Visibilities) -> None:
        assert visibilities.reduction
        self.visibilities = visibilities
        self._reduction = visibilities.reduction

    def measure(self, residual: Complex64Array, weight: Float32Array) -> Misfit:
        """Return the misfit of each block, for a (visibility,) residual and weight."""
        visibilities = self.visibilities
        blocks = visibilities.blocks
        total = blocks.sum(weight * np.square(np.abs(residual), dtype=float)) / blocks.counts
        weights = blocks.sum(weight)
        unit = visibilities.unit**2 * visibilities.weight_unit
        thermal_variance = (
            self._reduction.variances / unit * weights / blocks.sum(visibilities.weight)
        )
        mean_weight = weights / blocks.counts
        floor = ACCURACY**2 * mean_weight
        total = np.maximum(total, floor)
        thermal_variance = np.maximum(thermal_variance, floor)
        degrees_of_freedom = self._reduction.degrees_of_freedom
        predicted = (visibilities.vis - residual).astype(complex)
        model = blocks.sum(weight * np.abs(predicted) ** 2)
        gain = 1 + blocks.sum(weight * (predicted.conj() * residual).real) / np.maximum(
            model, 1e-300
        )
        return Misfit(
            total, thermal_variance, degrees_of_freedom, blocks.counts, mean_weight, model, gain
        )

    def unreduced(self, misfit: Misfit) -> Misfit:
        """Return what `NoiseMeter` would give for the visibilities before their reduction.

        Its `thermal_variance` includes some unfitted sky, which usefully lengthens the first steps.
        """
        counts = self._reduction.counts
        excess = misfit.total - misfit.thermal_variance
        total = misfit.thermal_variance + excess * misfit.counts / counts
        weight = misfit.weight * misfit.counts / counts
        unfitted = np.maximum(total - misfit.thermal_variance, 0)
        thermal_variance = misfit.thermal_variance + _LEAK * unfitted
        return replace(
            misfit, total=total, thermal_variance=thermal_variance, counts=counts, weight=weight
        )


@kernel("void(i4[::1], i4[::1], f8[:,::1], c8[::1], c8[::1], f4[::1], c8[::1], f4[::1], f8[:,::1])")
def _add_squares(
    blocks: Any,
    cells: Any,
    uvw: Float64Array,
    data: Complex64Array,
    residual: Complex64Array,
    weight: Float32Array,
    means: Complex64Array,
    cell_weights: Float32Array,
    sums: Float64Array,
) -> None:
    """Add each visibility to its block's row of the (block, 6) `sums`.

    The columns are Σ w |residual|², Σ w |residual - its cell's mean|², the degrees of freedom of
    the latter, Σ w, Σ w |model|² and Σ w Re(model* · residual).
    """
    for sample, cell in enumerate(cells):
        share = np.float64(weight[sample])
        row = sums[blocks[sample]]
        real = np.float64(residual[sample].real)
        imaginary = np.float64(residual[sample].imag)
        model_real = data[sample].real - real
        model_imaginary = data[sample].imag - imaginary
        row[4] += share * (model_real**2 + model_imaginary**2)
        row[5] += share * (model_real * real + model_imaginary * imaginary)
        # The cells cover v ≥ 0, so a visibility in the other half plane enters conjugated.
        if uvw[sample, 1] < 0:
            imaginary = -imaginary
        row[0] += share * (real**2 + imaginary**2)
        row[1] += share * ((real - means[cell].real) ** 2 + (imaginary - means[cell].imag) ** 2)
        row[2] += max(1 - share / cell_weights[cell], 0)
        row[3] += share


def noise_bound(variance: Any, count: Any, degrees_of_freedom: Any = np.inf) -> Any:
    """Return the l2 bound on noise: the root of χ²'s mean plus two standard deviations.

    The arguments are scalars, or arrays that broadcast together.

    Args:
        variance: the mean of weight · |noise|².
        count: the number of visibilities.
        degrees_of_freedom: those with which `variance` was measured; its error widens the bound.
    """
    deviation = np.sqrt(count + count**2 / (degrees_of_freedom + POOLED))
    return np.sqrt(variance * (count + 2 * deviation))
