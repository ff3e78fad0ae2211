"""One band's data in the minor cycles of one box."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, ImageGrid
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.averaging import Cells
from pfb_faceted.operators.measurement.uv_cells import weighted_median
from pfb_faceted.solvers.components.band_view import CellView
from pfb_faceted.terms.least_squares import LeastSquares


class CellFit:
    """A `plane` is the band's (y, x) diffuse model on `grid`. The sums are collective.

    Attributes:
        term: the minor cycles' data term.
        view: the residual in this rank's cells, which follows any change to the sky.
    """

    def __init__(self, grid: ImageGrid, cells: Cells, nthreads: int) -> None:
        self.cells = cells
        self.term = LeastSquares(grid, cells, nthreads)
        self.view = CellView(grid, cells, self.term)
        self._pixels = grid.ny * grid.nx
        self._predicted = np.zeros_like(self.term.target)

    def state_slices(self) -> Iterator[StateSlice]:
        yield StateSlice("predicted", (self.term.own.start,), self._predicted)

    def set_target(self, plane: Float32Array) -> None:
        """Set the cells' data so that `plane` leaves the present residual."""
        self._predicted[...] = self.term.operator.forward(plane)
        self.term.target[...] = self._predicted + self.view.residual

    def follow(self, plane: Float32Array, variance: float) -> None:
        """Give `view` the residual that the minor cycles have reached, under that thermal noise."""
        self.view.residual = self.term.target - self.term.operator.forward(plane)
        self.view.weigh(variance)

    def chi2_of_change(self, plane: Float32Array) -> float:
        """Return Σ weight |change|² of the model's visibilities since `set_target`."""
        return self._chi2(self.term.operator.forward(plane) - self._predicted)

    def mean_square_update(self, least: float) -> float:
        """Return the mean square of the pixels that would fit the residual at the least cost.

        Args:
            least: the factor on a cell's weight under which it counts for less, as outliers must.
        """
        weight = self.term.metric * self.term.trust(least)
        return self._chi2(self.view.residual, weight) / self._pixels

    def median_uv(self) -> float:
        """Return the uv distance within which half the weight lies."""
        return weighted_median(np.hypot(*self.cells.uvw.T[:2]), self.cells.weight)

    @property
    def total_weight(self) -> float:
        return float(self.cells.band_comm.sum(self.term.weight.sum(dtype=float)))

    def _chi2(self, values: Complex64Array, weight: Float32Array | None = None) -> float:
        weight = self.term.weight if weight is None else weight
        return float(self.cells.band_comm.sum(weight @ np.square(np.abs(values), dtype=float)))
