"""One band's uv cells and learned weights, and the statistics of its last residual."""

from dataclasses import replace

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.averaging import Averager, small_cells
from pfb_faceted.solvers.noise.estimate import Misfit, NoiseMeter, StoredNoise
from pfb_faceted.solvers.noise.robust_weights import (
    MISCALIBRATED,
    BaselineScanStatistics,
    LearnedWeights,
)


class BandData:
    """What every solver on uv cells knows of a band. It is collective over the band communicator.

    Reduced data are uv cells already. Each counts as a baseline-scan, and none is weighed down.

    Attributes:
        cells: averages the visibilities for the minor cycles.
        misfit, baseline_scans: the statistics of the last residual.
    """

    misfit: Misfit
    baseline_scans: BaselineScanStatistics

    def __init__(self, grid: ImageGrid, visibilities: Visibilities) -> None:
        self.visibilities = visibilities
        self.weights = LearnedWeights(visibilities)
        self._is_reduced = bool(visibilities.reduction)
        groups = (
            visibilities.baseline_scans if self._is_reduced else small_cells(grid, visibilities)
        )
        self.cells = Averager(visibilities, groups)
        self._meter = (
            StoredNoise(visibilities)
            if self._is_reduced
            else NoiseMeter(grid, visibilities, self.cells)
        )

    def weigh(
        self, residual: Complex64Array, outlying: float
    ) -> tuple[Complex64Array, Float32Array]:
        """Set the weights and the statistics, and return the (cell,) means and their weights.

        The arguments are those of `LearnedWeights.apply`.
        """
        weights = self.weights
        meter = self._meter
        self.baseline_scans = weights.apply(residual, outlying)
        means = self.cells.mean(residual, weights.weight)
        if isinstance(meter, StoredNoise):
            self.misfit = meter.unreduced(meter.measure(residual, weights.weight))
        else:
            known = means if meter.cells is self.cells else None
            self.misfit = meter.measure(residual, weights.weight, known)
        weights.report[...] = self.misfit.report(weights.block_factors)
        return means

    def scale_noise(self, factor: float) -> None:
        """Correct the thermal variance in `misfit` and in the weights' report."""
        self.misfit = replace(self.misfit, thermal_variance=factor * self.misfit.thermal_variance)
        self.weights.report[...] = self.misfit.report(self.weights.block_factors)

    def learn_baseline_scans(self, noise: float) -> None:
        """Weigh down the bad ones, given the thermal noise as the mean of weight · |noise|²."""
        if not self._is_reduced:
            self.weights.learn_baseline_scans(self.baseline_scans, noise)

    def is_at_noise(self) -> bool:
        """Tell whether the last residual leaves nothing to learn about the weights."""
        return not self._is_reduced and self.weights.are_settled(self.misfit, self.baseline_scans)

    @property
    def total_weight(self) -> float:
        """The sum of the learned weights."""
        return float(self.baseline_scans.weight.sum())

    def coherent_variance(self, factors: Float64Array) -> float:
        """Return the variance of a visibility that each baseline's mean residual in a scan implies.

        Those means set the image's errors. The worst are capped, because they will soon be weighed
        down. On a bright sky they are also the short baselines, which converge last.

        Args:
            factors: (baseline-scan,) the shares of the variances that are not yet accounted for.
        """
        coherent = self.baseline_scans.coherent * self.weights.baseline_scan_factors * factors
        typical = np.median(coherent) / np.log(2)
        if self._is_reduced:
            return float(typical)
        capped = np.minimum(coherent, MISCALIBRATED * typical)
        return float(np.average(capped, weights=self.baseline_scans.weight))
