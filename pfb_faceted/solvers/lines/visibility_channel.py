"""A band of visibilities in a line cube."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.averaging import Cells
from pfb_faceted.operators.measurement.facet_cells import FacetCells
from pfb_faceted.operators.measurement.gridder import ACCURACY, COARSEST
from pfb_faceted.operators.measurement.uv_cells import beam_deviation, weighted_median
from pfb_faceted.operators.measurement.w_screens import TOLERANCE
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.components.waves import waves_of
from pfb_faceted.solvers.constants import DISAGREEMENT
from pfb_faceted.solvers.lines.channel import Channel, Fringe
from pfb_faceted.solvers.muffin.quadratic import Quadratic, quadratic_on_cells
from pfb_faceted.solvers.noise.band_data import BandData
from pfb_faceted.solvers.noise.robust_weights import OUTLYING
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.terms.least_squares import LeastSquares


class VisibilityChannel(Channel):
    """One of `problem.bands`, which this rank holds whole.

    Args:
        data: its (visibility,) values less the continuum's.
        learns_weights: whether any weight may be changed.

    Attributes:
        residual: the last (visibility,) one.
        count: the number of visibilities.
        weights: those with which it is imaged and fitted.
    """

    error = TOLERANCE

    def __init__(
        self, problem: Problem, index: int, data: Complex64Array, *, learns_weights: bool
    ) -> None:
        self._problem = problem
        self._visibilities = visibilities = problem.bands[index]
        self._operator = problem.operators[index]
        self._seed = problem.partition.assignment.bands[index]
        self._data = data
        self.grid = problem.grid
        self.shape = problem.grid.shape
        self.count = len(data)
        self._learns_weights = learns_weights
        self._band = BandData(problem.grid, visibilities)
        self.weights = self._band.weights
        self._cells = self._band.cells
        median = weighted_median(np.hypot(*self._cells.uvw.T[:2]), self._cells.weight)
        self.beam = beam_deviation(median * problem.grid.cell, problem.grid.shape)
        self._box_cells: FacetCells | None = None

    @property
    def highest(self) -> float:
        return float(self._cells.longest[:2].max()) * self.grid.cell

    def measure(self, plane: Float32Array) -> None:
        self._less_pixels = self._data
        if plane.any():
            self._less_pixels = self._operator.residual(self._data, Sky({0: plane}), ACCURACY)
        self.place(self.sources)
        self._weigh()

    def _subtract_sources(self) -> None:
        self.residual = self._less_pixels
        if len(self.sources):
            self.residual = self._operator.residual(self.residual, self.sky_of_sources(), ACCURACY)

    def sky_of_sources(self) -> Sky:
        """Return them as they are predicted. Only their stamps pass through the screens."""
        if self._operator.is_plain:
            return Sky({}, self.sources)
        return Sky({0: self.stamped()}, self.sources[self.sources.is_outside])

    def fringes(self) -> Iterator[tuple[Complex64Array, list[Fringe]]]:
        sources = self.sources
        effects = self._visibilities.effects
        pointings = effects and effects.pointings
        beams = self._operator.beams_towards(sources).astype(np.float32)
        if effects and pointings and effects.sensitivity is not None:
            is_inside = ~sources.is_outside
            pixels = np.rint(sources.positions[is_inside]).astype(int).T
            beams[:, is_inside] /= effects.sensitivity[*pixels] + np.finfo(np.float32).tiny
        for at in self._visibilities.spans():
            roots = np.sqrt(self.weights.weight[at] / np.float32(self._total_weight))
            uvw = self._visibilities.uvw[at]
            fringes = [waves_of(self.grid, shape, uvw) for shape in sources.shapes]
            for (waves, _), beam in zip(fringes, beams.T, strict=True):
                waves *= roots * (beam[pointings.labels[at]] if pointings else 1)
            yield roots * self.residual[at], fringes

    def power(self) -> float:
        """Return the residual's mean χ², with the given weights."""
        return self._visibilities.chi_square(self.residual) / self.count

    def sample(self, count: int) -> tuple[Float64Array, Complex64Array]:
        """Return the uvw and the weighted residuals of at most so many visibilities."""
        chosen = np.sort(np.random.default_rng(0).permutation(self.count)[:count])
        return self._visibilities.uvw[chosen], self.weights.weight[chosen] * self.residual[chosen]

    def _weigh(self) -> None:
        band = self._band
        band.weigh(self.residual, OUTLYING if self._learns_weights else np.inf)
        self._total_weight = band.total_weight
        self.noise = (band.misfit.band_variance / (2 * self._total_weight)) ** 0.5
        self.misfit = band.misfit.band_total / band.misfit.band_variance

    def image(self) -> Float32Array:
        weight = self.weights.weight
        image = self._operator.adjoint(lambda at: weight[at] * self.residual[at], COARSEST)
        return image / np.float32(self._total_weight)

    def noise_image(self) -> Float32Array:
        generator = np.random.default_rng(self._seed)

        def draws(at: slice) -> Complex64Array:
            deviations = np.sqrt(self.weights.weight[at] / np.float32(self._total_weight))
            parts = generator.standard_normal(2 * len(deviations), np.float32)
            return deviations * parts.view(np.complex64)

        column = self._visibilities.column(draws, np.complex64)
        return self._operator.adjoint(column.__getitem__, COARSEST)

    def psf(self) -> Float32Array:
        return self._operator.adjoint(self.weights.weight.__getitem__, COARSEST)

    def box_around(self, box: Box) -> Box:
        return box if self._operator.is_plain else self._problem.grid.box

    def fit(self, box: Box) -> Quadratic:
        grid = self._problem.grid
        self._box_cells = FacetCells(grid, box, self._cells) if self._operator.is_plain else None
        cells: Cells = self._box_cells or self._cells
        term = LeastSquares(grid.part(box)[0], cells, self._problem.nthreads)
        weight = self._cell_means()[1] / np.float32(self._total_weight)
        return quadratic_on_cells(term, cells, box.shape, weight, self.noise, self._seed)

    def set_target(self, fit: Quadratic, box: Box, part: Float32Array) -> None:
        fit.target[...] = self._cell_means()[0] + fit.operator.forward(part)

    def _cell_means(self) -> tuple[Complex64Array, Float32Array]:
        means = self._cells.mean(self.residual, self.weights.weight)
        return self._box_cells.mean(*means) if self._box_cells else means

    def learn_blocks(self) -> bool:
        if not self._learns_weights:
            return False
        before = self.weights.block_factors.copy()
        self.weights.learn_blocks(self._band.misfit)
        self._weigh()
        return _differ(before, self.weights.block_factors, self._band.misfit.counts)

    def learn_baseline_scans(self) -> bool:
        if not self._learns_weights:
            return False
        before = self.weights.baseline_scan_factors.copy()
        self._band.learn_baseline_scans(self._band.misfit.band_variance)
        after = self.weights.baseline_scan_factors
        if np.array_equal(before, after):
            return False
        # What counts is a baseline's share in the residual, not in the visibilities.
        powers = np.maximum(self._band.baseline_scans.total, self._band.baseline_scans.coherent)
        self._weigh()
        return _differ(before, after, powers * self._visibilities.baseline_scans.counts)

    def state_slices(self) -> Iterator[StateSlice]:
        weights = self.weights
        yield StateSlice("block_factors", (0,), weights.block_factors)
        yield StateSlice("block_levels", (0,), weights.levels)
        yield StateSlice("baseline_scan_factors", (0,), weights.baseline_scan_factors)


def _differ(before: np.ndarray, after: np.ndarray, shares: np.ndarray) -> bool:
    """Tell whether factors on the weights have changed enough to change the image."""
    changes = np.abs(after - before) / np.maximum(after, before)
    return bool(np.average(changes, weights=shares + 1e-300) > DISAGREEMENT)
