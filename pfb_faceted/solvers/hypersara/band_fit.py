"""One band in the fast solver: its samples, their averaged stand-in and their weights."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, ImageGrid, IndexArray
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.averaging import Averager, small_cells
from pfb_faceted.operators.measurement.gridder import ACCURACY, accuracy_for
from pfb_faceted.operators.measurement.uv_cells import weighted_median
from pfb_faceted.solvers.components.finder import SourceFitter
from pfb_faceted.solvers.noise.estimate import Misfit, NoiseMeter, StoredNoise
from pfb_faceted.solvers.noise.robust_weights import (
    MISCALIBRATED,
    BaselineScanStatistics,
    LearnedWeights,
)
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.terms.least_squares import LeastSquares


class Band:
    """A major cycle calls `measure`, perhaps `refit`, and then `aim`.

    Attributes:
        misfit, baseline_scans: what the last `measure` found.
        residual: that of this rank's cells.
    """

    misfit: Misfit
    baseline_scans: BaselineScanStatistics
    residual: Complex64Array

    def __init__(self, problem: Problem, index: int) -> None:
        self.visibilities, self.gridder = problem.bands[index], problem.gridders[index]
        self.cells = self._average(problem.grid)
        self.weights = LearnedWeights(self.visibilities)
        self.fit = LeastSquares(problem.grid, self.cells, problem.nthreads)
        self.sources = SourceFitter(problem.grid, self.fit, self.cells)
        # `power` at the last `measure`, at its greatest, which is that of the data, and before.
        self.powers = np.zeros(3)
        self._aimed = np.zeros_like(self.fit.target)

    def _average(self, grid: ImageGrid) -> Averager:
        cells = Averager(self.visibilities, small_cells(grid, self.visibilities))
        self._meter = NoiseMeter(grid, self.visibilities, cells)
        return cells

    def _misfit(
        self, residual: Complex64Array, means: tuple[Complex64Array, Float32Array]
    ) -> Misfit:
        known = means if self._meter.cells is self.cells else None
        return self._meter.measure(residual, self.weights.weight, known)

    def learn_baseline_scans(self, noise: float) -> None:
        self.weights.learn_baseline_scans(self.baseline_scans, noise)

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.weights.state_slices()
        yield StateSlice("aimed", (self.fit.own.start,), self._aimed)
        yield StateSlice("powers", (0,), self.powers)
        yield StateSlice("points", (0, 0), self.sources.points)

    def with_points(self, plane: Float32Array) -> Float32Array:
        """Return a plane of the model together with the points between its pixels."""
        if self.sources.points[:, 0].any():
            plane = plane.copy()
            self.sources.kernel.add(self.sources.points, plane)
        return plane

    def measure(self, plane: Float32Array, outlying: float, *, gradient: bool) -> None:
        """Take the exact residual and, if asked, what its exact gradient adds to the quick one."""
        fit, weight = self.fit, self.weights.weight
        self.gridder.accuracy = ACCURACY if gradient else accuracy_for(*self.powers[:2])
        residual = self.gridder.residual(self.visibilities.vis, self.with_points(plane))
        self.baseline_scans = self.weights.apply(residual, outlying)
        self.powers[:] = self.power, max(self.powers[1], self.power), self.powers[0]
        means = self.cells.mean(residual, weight)
        self.misfit = self._misfit(residual, means)
        self.weights.report[...] = self.misfit.report(self.weights.block_factors)
        self.residual, fit.weight[...] = means[0][fit.own], means[1][fit.own]
        if gradient:
            offset = -self.gridder.image(lambda at: weight[at] * residual[at])
            fit.operator.add_adjoint(fit.weight * self.residual, offset)
            offset = self.visibilities.band_comm.sum_image(offset)
            fit.offset = offset if self.visibilities.band_comm.is_root else None

    def refit(
        self, peaks: IndexArray, plane: Float32Array, *, is_smooth: bool
    ) -> tuple[Float32Array, float]:
        """See `SourceFitter.refit`."""
        return self.sources.refit(
            peaks, plane, self.residual, self.misfit.band_variance, is_smooth=is_smooth
        )

    def aim(self, plane: Float32Array) -> None:
        """Set the stand-in's data so that `plane` leaves the present residual."""
        self._aimed[...] = self.fit.operator.forward(plane)
        self.fit.target[...] = self._aimed + self.residual

    def moved(self, plane: Float32Array) -> float:
        """Return Σ weight |change|² of the model's visibilities since `aim`."""
        change = np.abs(self.fit.operator.forward(plane) - self._aimed)
        return float(
            self.visibilities.band_comm.sum(self.fit.weight @ np.square(change, dtype=float))
        )

    def unfitted(self) -> float:
        """Return the mean square of the pixels that would fit the residual at the least cost."""
        squares = (self.fit.metric * self.fit.trust) @ np.square(np.abs(self.residual), dtype=float)
        return (
            float(self.visibilities.band_comm.sum(squares))
            / np.prod(self.sources.grid.shape).item()
        )

    def median_uv(self) -> float:
        """Return the uv distance within which half the weight lies."""
        return weighted_median(np.hypot(*self.cells.uvw.T[:2]), self.cells.weight)

    def source_images(self) -> Float32Array:
        return self.sources.images(self.residual)

    @property
    def source_precision(self) -> float:
        """The inverse variance of the first of `source_images`."""
        return 1 / (self.sources.variance * self.misfit.band_variance)

    @property
    def total_weight(self) -> float:
        return float(self.baseline_scans.weight.sum())

    @property
    def power(self) -> float:
        """χ² with the outliers capped, but no track weighed down."""
        return float(self.baseline_scans.total @ self.visibilities.baseline_scans.counts)

    @property
    def coherent(self) -> float:
        """The variance that the tracks' mean residuals imply, which sets the image's errors.

        The worst tracks are capped, as their weights soon will be. On a bright sky they are also
        the short baselines, on which the iteration itself has not yet settled.
        """
        coherent = self.baseline_scans.coherent * self.weights.baseline_scan_factors
        capped = np.minimum(coherent, MISCALIBRATED * np.median(coherent) / np.log(2))
        return float(np.average(capped, weights=self.baseline_scans.weight))


class _ReducedBand(Band):
    """Its samples are cells already, and each stands in for a track. None is distrusted."""

    def _average(self, grid: ImageGrid) -> Averager:
        self._noise = StoredNoise(self.visibilities)
        return Averager(self.visibilities, self.visibilities.baseline_scans)

    def _misfit(
        self, residual: Complex64Array, means: tuple[Complex64Array, Float32Array]
    ) -> Misfit:
        return self._noise.unreduced(self._noise.measure(residual, self.weights.weight))

    def learn_baseline_scans(self, noise: float) -> None:
        pass

    @property
    def coherent(self) -> float:
        return float(np.median(self.baseline_scans.coherent) / np.log(2))


def band_of(problem: Problem, index: int) -> Band:
    return (_ReducedBand if problem.bands[index].reduction else Band)(problem, index)
