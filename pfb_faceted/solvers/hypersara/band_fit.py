"""One band in the major-cycle solver: its visibilities, their uv cells and their weights."""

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
    """A major cycle calls `compute_residual`, perhaps `refit`, and then `set_minor_cycle_data`.

    Every `plane` is the band's whole (y, x) model, in the problem's flux unit.

    Attributes:
        cells: averages the visibilities for the minor cycles.
        fit: the minor cycles' data term on those cells.
        misfit, baseline_scans: the statistics of the last residual.
        residual: its (cell,) means, in this rank's cells.
    """

    misfit: Misfit
    baseline_scans: BaselineScanStatistics
    residual: Complex64Array

    def __init__(self, problem: Problem, index: int) -> None:
        self.visibilities = problem.bands[index]
        self.gridder = problem.gridders[index]
        self.cells = self._average(problem.grid)
        self.weights = LearnedWeights(self.visibilities)
        self.fit = LeastSquares(problem.grid, self.cells, problem.nthreads)
        self.sources = SourceFitter(problem.grid, self.fit, self.cells)
        self._chi2s = np.zeros((), [("now", float), ("of_data", float), ("previous", float)])
        self._predicted = np.zeros_like(self.fit.target)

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
        yield from self.sources.state_slices()
        # The names are those of the checkpoint format.
        yield StateSlice("aimed", (self.fit.own.start,), self._predicted)
        yield StateSlice("powers", (0,), self._chi2s[None].view(float))

    def reset(self) -> None:
        """Forget the sources, and which baselines were weighed down for not fitting them."""
        self.sources.points[...] = 0
        self.weights.baseline_scan_factors[...] = 1

    @property
    def chi2(self) -> float:
        """χ² of the last residual, with outliers capped but no baseline weighed down."""
        return float(self._chi2s["now"])

    @property
    def chi2_previous(self) -> float:
        """That of the residual before."""
        return float(self._chi2s["previous"])

    @property
    def chi2_of_data(self) -> float:
        """That of an empty model, or any greater one since."""
        return float(self._chi2s["of_data"])

    @property
    def accuracy(self) -> float:
        """The gridder's accuracy that the next residual needs."""
        return accuracy_for(self.chi2, self.chi2_of_data)

    def with_points(self, plane: Float32Array) -> Float32Array:
        """Return a plane of the model together with the points between its pixels."""
        if self.sources.points[:, 0].any():
            plane = plane.copy()
            self.sources.kernel.add(self.sources.points, plane)
        return plane

    def compute_residual(self, plane: Float32Array, outlying: float, *, gradient: bool) -> None:
        """Take the exact residual of a model, and its statistics.

        Args:
            outlying: the χ² of a visibility, over that of its fellows, from which it is weighed
                down.
            gradient: whether also to find what the exact gradient adds to the approximate one.
        """
        fit = self.fit
        weight = self.weights.weight
        sky = self.with_points(plane)
        if not self.chi2_of_data and sky.any():
            # The first residual is not that of an empty model, so it says nothing of the data.
            self._chi2s["of_data"] = self.visibilities.chi_square(self.visibilities.vis)
        self.gridder.accuracy = ACCURACY if gradient else self.accuracy
        residual = self.gridder.residual(self.visibilities.vis, sky)
        self.baseline_scans = self.weights.apply(residual, outlying)
        self._chi2s["previous"] = self.chi2
        self._chi2s["now"] = self.baseline_scans.total @ self.visibilities.baseline_scans.counts
        self._chi2s["of_data"] = max(self.chi2_of_data, self.chi2)
        means = self.cells.mean(residual, weight)
        self.misfit = self._misfit(residual, means)
        self.weights.report[...] = self.misfit.report(self.weights.block_factors)
        cell_residual, cell_weight = means
        self.residual = cell_residual[fit.own]
        fit.weight[...] = cell_weight[fit.own]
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

    def set_minor_cycle_data(self, plane: Float32Array) -> None:
        """Set the cells' data so that `plane` leaves the present residual."""
        self._predicted[...] = self.fit.operator.forward(plane)
        self.fit.target[...] = self._predicted + self.residual

    def chi2_of_change(self, plane: Float32Array) -> float:
        """Return Σ weight |change|² of the model's visibilities since the major cycle."""
        change = np.abs(self.fit.operator.forward(plane) - self._predicted)
        return float(
            self.visibilities.band_comm.sum(self.fit.weight @ np.square(change, dtype=float))
        )

    def mean_square_update(self) -> float:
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
    def coherent_variance(self) -> float:
        """The variance of a visibility that each baseline's mean residual in a scan implies.

        Those means set the image's errors. The worst are capped, because they will soon be weighed
        down. On a bright sky they are also the short baselines, which converge last.
        """
        coherent = self.baseline_scans.coherent * self.weights.baseline_scan_factors
        capped = np.minimum(coherent, MISCALIBRATED * np.median(coherent) / np.log(2))
        return float(np.average(capped, weights=self.baseline_scans.weight))


class _ReducedBand(Band):
    """Its data are uv cells already. Each counts as a baseline-scan, and none is weighed down."""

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
    def coherent_variance(self) -> float:
        return float(np.median(self.baseline_scans.coherent) / np.log(2))


def band_of(problem: Problem, index: int) -> Band:
    return (_ReducedBand if problem.bands[index].reduction else Band)(problem, index)
