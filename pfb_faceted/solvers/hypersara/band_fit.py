"""One band in the major-cycle solver: its visibilities, their uv cells and their weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.core.groups import Column
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.gridder import ACCURACY, COARSEST, ERROR_SHARE, accuracy_for
from pfb_faceted.operators.measurement.w_screens import TOLERANCE
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.components.band_view import BandView, ImageView
from pfb_faceted.solvers.hypersara.cell_fit import CellFit
from pfb_faceted.solvers.hypersara.in_band_spectra import (
    BandTrend,
    Slope,
    subtract_slope,
)
from pfb_faceted.solvers.noise.antenna_errors import AntennaErrors, CountedErrors
from pfb_faceted.solvers.noise.band_data import BandData
from pfb_faceted.solvers.noise.robust_weights import (
    OUTLYING,
)
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.terms.least_squares import LeastSquares

# The rms error of taking each visibility for its cell's centroid, for a sky that fills the field.
_ERROR_OF_CELLS = 0.15


@dataclass(frozen=True)
class ResidualTerms:
    """What a residual needs besides the sky in the image.

    Attributes:
        outside: the visibilities of any more sky, which has no share in the slope.
        trend: if given, the slope of the spectrum within the band is fitted and subtracted.
        has_components: whether the sky holds any.
        outlying: the χ² of a visibility, over that of its fellows, from which it is weighed down.
        gradient: whether also to find what the exact gradient adds to the approximate one.
        antenna_errors: the last ones, if they are to be measured and to lower the weights.
    """

    outside: Column | None = None
    trend: BandTrend | None = None
    has_components: bool = False
    outlying: float = OUTLYING
    gradient: bool = False
    antenna_errors: AntennaErrors | None = None


class Band(BandData):
    """Takes the exact residuals.

    Args:
        is_sparse: whether the minor cycles work on patches, which have their own cells.

    Attributes:
        cell_fit: the cells' fit on the whole image, unless it is sparse.
        residual: the last (visibility,) one, if this process has taken any.
        chi2_of_move: if it is sparse, Σ weight |change|² of the cells since the one before.
        errors: those of the antennas in it, which lower the cells' weights.
        view: its means in the cells, which follow the components as they are fitted.
    """

    def __init__(self, problem: Problem, index: int, *, is_sparse: bool = False) -> None:
        super().__init__(problem.grid, problem.bands[index])
        self.operator = problem.operators[index]
        self.cell_fit = None if is_sparse else CellFit(problem.grid, self.cells, problem.nthreads)
        self.view: BandView = (
            self.cell_fit.view
            if self.cell_fit
            else ImageView(self.operator, self.cells, problem.partition.storage, problem.nthreads)
        )
        self.residual: Complex64Array | None = None
        self.chi2_of_move = 0.0
        self._outside: Column | None = None
        self.errors = CountedErrors(problem.grid, self)
        self._chi2s = np.zeros((), [("now", float), ("of_data", float), ("previous", float)])

    @property
    def fit(self) -> LeastSquares:
        """The minor cycles' data term on the whole image."""
        assert self.cell_fit
        return self.cell_fit.term

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.weights.state_slices()
        if not self.cell_fit:
            yield StateSlice("cell_weight", (self.cells.own.start,), self.view.natural)
            yield StateSlice("cell_residual", (self.cells.own.start,), self.view.residual)
        yield StateSlice("chi2", (0,), self._chi2s[None].view(float))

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
        self, sky: Sky, terms: ResidualTerms
    ) -> tuple[Complex64Array, Slope | None]:
        """Return a sky's exact (visibility,) residual and any fitted slope; keep its statistics."""
        self.residual = None
        own = self.cells.own
        visibilities = self.visibilities
        weight = self.weights.weight
        if not self.chi2_of_data and sky.model.any():
            # The first residual is not that of an empty model, so it says nothing of the data.
            self._chi2s["of_data"] = self.visibilities.chi_square(self.visibilities.vis)
        accuracy = (
            ACCURACY if terms.gradient else self.accuracy(has_components=terms.has_components)
        )
        data = visibilities.vis
        if outside := terms.outside:
            data = visibilities.column(lambda at: visibilities.vis[at] - outside(at), np.complex64)
        residual = self.operator.residual(data, sky, accuracy)
        slope = None
        if terms.trend:
            local = self._slope_visibilities(terms.trend.local_slope, is_exact=terms.gradient)
            slope = subtract_slope(visibilities, terms.trend, local, data, residual, weight)
            del local
        del data
        cell_residual, cell_weight = self.weigh(residual, terms.outlying)
        if terms.antenna_errors and self.errors.learn(terms.antenna_errors):
            cell_residual, cell_weight = self.cells.mean(residual, self.errors.weight())
        self._chi2s["previous"] = self.chi2
        self._chi2s["now"] = self.baseline_scans.total @ self.visibilities.baseline_scans.counts
        self._chi2s["of_data"] = max(self.chi2_of_data, self.chi2)
        if not self.cell_fit:
            moved = np.square(np.abs(cell_residual[own] - self.view.residual))
            self.chi2_of_move = float(visibilities.band_comm.sum(cell_weight[own] @ moved))
        self.view.set_residual(cell_residual[own])
        self.view.natural[...] = cell_weight[own]
        self.view.weigh(self.misfit.band_variance)
        if terms.gradient:
            fit = self.fit
            offset = -self.operator.adjoint(lambda at: weight[at] * residual[at], accuracy)
            fit.operator.add_adjoint(fit.weight * self.view.residual, offset)
            offset = self.visibilities.band_comm.sum_image(offset)
            fit.offset = offset if self.visibilities.band_comm.is_root else None
        self.residual = residual
        self._outside = terms.outside
        return residual, slope

    @property
    def cell_level(self) -> float:
        """The variance of the last residual's image under Briggs's weights, over the noise's."""
        view = self.view
        weight = view.briggs_factors[self.cells.own].astype(float) ** 2 * view.natural
        power = (weight * view.natural) @ np.square(np.abs(view.residual), dtype=float)
        power, total = self.visibilities.band_comm.sum([power, weight.sum()])
        return float(power / total / self.misfit.band_variance)

    def _slope_visibilities(self, slope: Float32Array, *, is_exact: bool) -> Complex64Array:
        """Return the term that a (y, x) slope adds, as roughly as the last residual allows."""
        visibilities = self.visibilities
        offsets = visibilities.channel_offsets
        assert offsets is not None
        weight = self.weights.weight
        spread = visibilities.total(lambda at: weight[at] * offsets[at] ** 2)
        spread /= visibilities.total(weight.__getitem__)
        # Spectral indices differ by less than one, so this bounds the term's χ².
        size = spread * self.chi2_of_data
        in_cells = None
        if self.cell_fit and not is_exact:
            in_cells = visibilities.band_comm.concatenate(self.fit.operator.forward(slope))
            size = spread * float(self.cells.weight @ np.square(np.abs(in_cells), dtype=float))
        allowed = ERROR_SHARE * np.sqrt(self.chi2 / (size + 1e-300))
        if in_cells is not None and allowed > _ERROR_OF_CELLS:
            return visibilities.column(
                lambda at: offsets[at] * self.cells.spread(in_cells, at), np.complex64
            )
        accuracy = np.clip(allowed, 10 * ACCURACY, 10 * ACCURACY if is_exact else TOLERANCE)
        return self.operator.predict(Sky({1: slope}), float(accuracy))

    def residual_after(self, change: Sky, outside: Column | None) -> Complex64Array | None:
        """Give up the last residual, updated for a small change to the sky in the image since.

        Args:
            outside: as in `ResidualTerms`, now.
        """
        residual = self.residual
        if residual is None:
            return None
        self.residual = None
        moved = self.operator.predict(change, COARSEST)
        before = self._outside
        for at in self.visibilities.spans():
            residual[at] -= moved[at]
            residual[at] -= (outside(at) if outside else 0) - (before(at) if before else 0)
        return residual

    def exchange(self, old: Column | None, new: Column | None) -> None:
        """Update the cells' residual for `new` model visibilities in place of `old` ones."""

        def change(at: slice) -> Any:
            return (new(at) if new else 0) - (old(at) if old else 0)

        values = self.visibilities.column(change, np.complex64)
        moved = self.cells.mean(values, self.weights.weight)[0][self.cells.own]
        self.view.set_residual(self.view.residual - moved)
