"""One band in the major-cycle solver: its visibilities, their uv cells and their weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, ImageGrid
from pfb_faceted.core.groups import Column
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.averaging import Averager, small_cells
from pfb_faceted.operators.measurement.gridder import ACCURACY, COARSEST, accuracy_for
from pfb_faceted.operators.measurement.uv_cells import weighted_median
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.hypersara.in_band_spectra import BandTrend, Slope, subtract_slope
from pfb_faceted.solvers.noise.estimate import Misfit, NoiseMeter, StoredNoise
from pfb_faceted.solvers.noise.robust_weights import (
    MISCALIBRATED,
    BaselineScanStatistics,
    LearnedWeights,
)
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.terms.least_squares import LeastSquares


@dataclass(frozen=True)
class BandSky:
    """One band's whole model.

    Attributes:
        plane: (y, x) the diffuse emission and the components' stamps.
        at_edge, outside: the visibilities of the components that have no stamp in it.
        trend: if given, the slope of the spectrum within the band is fitted and subtracted.
        has_components: whether `plane` holds any.
    """

    plane: Float32Array
    at_edge: Column | None = None
    outside: Column | None = None
    trend: BandTrend | None = None
    has_components: bool = False


class Band:
    """A major cycle calls `compute_residual`, and then `set_minor_cycle_data`.

    A `plane` is the band's (y, x) diffuse model.

    Attributes:
        cells: averages the visibilities for the minor cycles.
        fit: the minor cycles' data term on those cells.
        misfit, baseline_scans: the statistics of the last residual.
        view: its means in those cells, which follow the components as they are fitted.
    """

    misfit: Misfit
    baseline_scans: BaselineScanStatistics

    def __init__(self, problem: Problem, index: int) -> None:
        self.visibilities = problem.bands[index]
        self.gridder = problem.gridders[index]
        self.cells = self._average(problem.grid)
        self.weights = LearnedWeights(self.visibilities)
        self.fit = LeastSquares(problem.grid, self.cells, problem.nthreads)
        self.view = BandView(problem.grid, self.fit, self.cells)
        self._pixels = problem.grid.ny * problem.grid.nx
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
        # The names are those of the checkpoint format.
        yield StateSlice("aimed", (self.fit.own.start,), self._predicted)
        yield StateSlice("powers", (0,), self._chi2s[None].view(float))

    def reset(self) -> None:
        """Forget which baselines were weighed down."""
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

    def accuracy(self, *, has_components: bool = False) -> float:
        """Return the gridder's accuracy that the next residual needs.

        The errors of a compact source's visibilities add up, and go straight into its fit.
        """
        accuracy = accuracy_for(self.chi2, self.chi2_of_data)
        return min(accuracy, COARSEST / 10) if has_components else accuracy

    def compute_residual(
        self, sky: BandSky, outlying: float, *, gradient: bool
    ) -> tuple[Complex64Array, Slope | None]:
        """Return a model's exact (visibility,) residual and any fitted slope; keep its statistics.

        Args:
            outlying: the χ² of a visibility, over that of its fellows, from which it is weighed
                down.
            gradient: whether also to find what the exact gradient adds to the approximate one.
        """
        fit = self.fit
        visibilities = self.visibilities
        weight = self.weights.weight
        if not self.chi2_of_data and sky.plane.any():
            # The first residual is not that of an empty model, so it says nothing of the data.
            self._chi2s["of_data"] = self.visibilities.chi_square(self.visibilities.vis)
        accuracy = self.accuracy(has_components=sky.has_components)
        self.gridder.accuracy = ACCURACY if gradient else accuracy
        data = visibilities.vis
        if outside := sky.outside:
            data = visibilities.column(lambda at: visibilities.vis[at] - outside(at), np.complex64)
        residual = self.gridder.residual(data, sky.plane)
        if sky.at_edge:
            for at in visibilities.spans():
                residual[at] -= sky.at_edge(at)
        slope = None
        if sky.trend:
            self.gridder.accuracy = ACCURACY if gradient else self.accuracy()
            slope = subtract_slope(visibilities, self.gridder, sky.trend, data, residual, weight)
        del data
        self.baseline_scans = self.weights.apply(residual, outlying)
        self._chi2s["previous"] = self.chi2
        self._chi2s["now"] = self.baseline_scans.total @ self.visibilities.baseline_scans.counts
        self._chi2s["of_data"] = max(self.chi2_of_data, self.chi2)
        means = self.cells.mean(residual, weight)
        self.misfit = self._misfit(residual, means)
        self.weights.report[...] = self.misfit.report(self.weights.block_factors)
        cell_residual, cell_weight = means
        self.view.residual = cell_residual[fit.own]
        fit.weight[...] = cell_weight[fit.own]
        self.view.weigh(self.misfit.band_variance)
        if gradient:
            offset = -self.gridder.image(lambda at: weight[at] * residual[at])
            fit.operator.add_adjoint(fit.weight * self.view.residual, offset)
            offset = self.visibilities.band_comm.sum_image(offset)
            fit.offset = offset if self.visibilities.band_comm.is_root else None
        return residual, slope

    def exchange(self, old: Column | None, new: Column | None) -> None:
        """Update the cells' residual for `new` model visibilities in place of `old` ones."""

        def change(at: slice) -> Any:
            return (new(at) if new else 0) - (old(at) if old else 0)

        values = self.visibilities.column(change, np.complex64)
        self.view.residual -= self.cells.mean(values, self.weights.weight)[0][self.fit.own]

    def set_minor_cycle_data(self, plane: Float32Array) -> None:
        """Set the cells' data so that `plane` leaves the present residual."""
        self._predicted[...] = self.fit.operator.forward(plane)
        self.fit.target[...] = self._predicted + self.view.residual

    def follow(self, plane: Float32Array, variance: float) -> None:
        """Give `view` the residual that the minor cycles have reached, under that thermal noise."""
        self.view.residual = self.fit.target - self.fit.operator.forward(plane)
        self.view.weigh(variance)

    def chi2_of_change(self, plane: Float32Array) -> float:
        """Return Σ weight |change|² of the model's visibilities since the major cycle."""
        change = np.abs(self.fit.operator.forward(plane) - self._predicted)
        return float(
            self.visibilities.band_comm.sum(self.fit.weight @ np.square(change, dtype=float))
        )

    def mean_square_update(self) -> float:
        """Return the mean square of the pixels that would fit the residual at the least cost."""
        powers = np.square(np.abs(self.view.residual), dtype=float)
        squares = (self.fit.metric * self.fit.trust) @ powers
        return float(self.visibilities.band_comm.sum(squares)) / self._pixels

    def median_uv(self) -> float:
        """Return the uv distance within which half the weight lies."""
        return weighted_median(np.hypot(*self.cells.uvw.T[:2]), self.cells.weight)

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
