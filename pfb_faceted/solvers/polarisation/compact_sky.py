"""When the polarised solver measures, refits and saves its components."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.core.groups import Column
from pfb_faceted.operators.measurement.gridder import COARSEST
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.rendering import sum_of
from pfb_faceted.solvers.constants import FIRST_REWEIGHTING, SEARCH_STEPS, SIGNIFICANCE
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky, Measure
from pfb_faceted.solvers.polarisation.finder import Finder
from pfb_faceted.solvers.polarisation.fitter import PolarisedFitter
from pfb_faceted.solvers.polarisation.guide import Guide, PolarisedState
from pfb_faceted.solvers.polarisation.in_band import InBand
from pfb_faceted.solvers.polarisation.outside import OutsideSources
from pfb_faceted.solvers.polarisation.sub_bands import SubBands
from pfb_faceted.solvers.problem import Problem


class PolarisedComponents(CompactSky):
    """The components of I, in the image and outside it, any that lack I, and their spectra.

    Args:
        count: the parameters: two for Q and U, and otherwise one.
    """

    inside: PolarisedFitter
    state: PolarisedState
    fits_slopes = False

    def __init__(
        self,
        problem: Problem,
        bands: Mapping[int, Band],
        state: PolarisedState,
        guide: Guide,
        count: int,
    ) -> None:
        self._guide = guide
        self._count = count
        self._sub_bands = SubBands(problem, count)
        self._views = {index: band.view for index, band in bands.items()}
        fitter = PolarisedFitter(problem, self._views, guide, self._sub_bands, count)
        super().__init__(problem, bands, state, fitter)
        problem.signed.boxes = [problem.grid.box]
        self._in_band: dict[int, Complex64Array | None] = {}
        self._orders: list[int] = []
        own = len(problem.partition.own_bands)
        outside_orders = self._sources_outside().terms.shape[2]
        self._outside_steps = np.zeros((own, 2, len(guide.outside), outside_orders))
        known = Components.from_rows(state.components, problem.partition.nband)
        self._take(known if state.components else self._unpolarised())
        self.load()
        self._load_spectra()

    def _unpolarised(self) -> Components:
        shapes = self._guide.components.shapes
        return Components(shapes, np.zeros((len(shapes), self.problem.partition.nband)))

    def _take(self, components: Components) -> None:
        self.inside.take(components)
        self._are_new = True
        own = len(self.problem.partition.own_bands)
        self._order_steps = np.zeros((own, self.inside.spectra.shape[2], len(components)))

    def _load_spectra(self) -> None:
        if self.state.spectra and self.problem.partition.own_bands:
            self.inside.spectra = np.reshape(self.state.spectra, self.inside.spectra.shape)

    def _sources_outside(self) -> OutsideSources:
        return OutsideSources(self.problem, self._sub_bands, self.state)

    def clear(self) -> None:
        state = self.state
        planes = self.problem.partition.nband
        state.components = self._unpolarised().rows()
        state.outside = [[*shape, *[0.0] * 2 * planes] for shape in self._guide.outside.tolist()]
        state.outside_spectra = []
        self.load()

    def before_residuals(self, planes: Float32Array) -> None:
        """Predict the terms within the bands, for (own plane, y, x) diffuse planes."""
        problem = self.problem
        inside = self.inside
        state = self.state
        self._in_band = {}
        # A rotation that is not yet known could lie in any order; later only the model's count.
        is_seen = np.abs(inside.spectra).max(axis=(0, 1), initial=0) > inside.thermal_noise
        is_early = (self._are_new and not state.cycles) or state.cycles == FIRST_REWEIGHTING
        self._are_new = False
        is_wanted = (is_seen | is_early) & bool(len(inside.components))
        self._orders = (1 + np.flatnonzero(is_wanted)).tolist()
        if state.residuals and len(is_seen):
            in_band = InBand(
                problem,
                self._sub_bands,
                self._count,
                planes,
                self._guide.index,
                inside.stamps,
                inside.spectra,
            )
            area = 2 * np.pi * inside.beam**2
            self._in_band = problem.per_band(
                lambda index: in_band.visibilities(index, inside.thermal_noise, area)
            )

    def after_residuals(self) -> None:
        for index, band in self.bands.items() if self._count == 2 else ():
            if index % 2 == 0 and index + 1 in self.bands:
                _share_noise(band, self.bands[index + 1])

    def outside_in(self, index: int) -> Column | None:
        in_band = self._in_band.get(index)
        direct = self.problem.operators[index].direct(self._sources_outside().in_plane(index))
        return sum_of(direct, None if in_band is None else in_band.__getitem__)

    def note_residual(self, index: int, residual: np.ndarray) -> None:
        if self.state.cycles > self.state.settling_cycles:
            return
        band = self.bands[index]
        visibilities = band.visibilities
        labels = band.cells.cells.labels

        def weight(at: slice) -> Float32Array:
            return band.view.factors[labels[at]] * band.weights.weight[at]

        self._order_steps[index] = np.nan
        has_order = self._sub_bands.has_order[self.problem.partition.own_bands[index]]
        orders = [order for order in self._orders if has_order[order]]
        total = visibilities.total(weight) if orders else 1.0
        for order in orders:

            def values(at: slice, order: int = order) -> Complex64Array:
                return weight(at) * self._sub_bands.polynomial(index, order, at) * residual[at]

            image = band.operator.adjoint(values, COARSEST)
            image = visibilities.band_comm.sum_image(image) / np.float32(total)
            self._order_steps[index, order - 1] = self.inside.flux_steps(
                index, image, is_mean=False
            )
        if self.state.outside:
            precision = band.view.precision
            steps = self._sources_outside().steps(index, residual, weight, precision)
            self._outside_steps[index] = steps

    def search(self, planes: Float32Array, measure: Measure) -> None:
        measure(planes)
        self._fit_and_measure(planes, measure)
        finder = Finder(self.problem, self._views, self._guide, self._count)
        if not finder.beyond_intensity(*self.inside.images()).pixels.any():
            return
        known = len(self._guide.components)
        for number in range(SEARCH_STEPS // 4):
            finder.replace(self.inside.components[known:])
            finder.forget_images()
            is_finished = not finder.fit(planes, SEARCH_STEPS)
            if is_finished or number:
                finder.keep_compact()
            if not finder.drift:
                return
            self._take(self.inside.components[:known] + finder.components)
            self._store_fit()
            measure(planes)
            self._fit_and_measure(planes, measure)
            if is_finished:
                return

    def _fit_and_measure(self, planes: Float32Array, measure: Measure) -> None:
        for _ in range(FIRST_REWEIGHTING):
            self._fit(SEARCH_STEPS // 2)
            if not (self.inside.components.fluxes.any() or self._sources_outside().terms.any()):
                return
            measure(planes)

    def refit(self, planes: Float32Array, measure: Measure) -> None:
        self._fit(SEARCH_STEPS // 4)

    def _fit(self, most_steps: int) -> None:
        self._refit_outside()
        inside = self.inside
        inside.note_orders(self._order_steps)
        inside.fit_spectra(most_steps)
        inside.images()
        self._store_fit()

    def _store_fit(self) -> None:
        inside, state = self.inside, self.state
        self.store()
        state.spectra = inside.spectra.reshape(
            len(inside.spectra), inside.spectra[:1].size
        ).tolist()
        state.rotation = [row.tolist() if np.isfinite(row).all() else [] for row in inside.rotation]
        state.errors = inside.errors.tolist()
        state.linear = inside.linear.tolist()

    def _refit_outside(self) -> None:
        if not self.state.outside:
            return
        problem = self.problem
        steps = problem.partition.every_band(self._outside_steps, self._outside_steps.shape[1:])
        before = {index: self.outside_in(index) for index in self.bands}
        sources = self._sources_outside()
        sources.move(steps)
        sources.store(self.state)
        problem.per_band(lambda i: self.bands[i].exchange(before[i], self.outside_in(i)))
        self.inside.forget_images()


def _share_noise(of_q: Band, of_u: Band) -> None:
    """Give Q and U of a band one thermal noise, unless their data say that it differs.

    Two estimates would differ by chance, and then the result would depend on the zero of the angle.
    """
    pair = of_q, of_u
    variances = np.array([band.misfit.band_variance for band in pair])
    freedom = np.array([band.misfit.degrees_of_freedom.sum() for band in pair]) + 1e-9
    if abs(np.log(variances[0] / variances[1])) > SIGNIFICANCE * np.sqrt(np.sum(1 / freedom)):
        return
    pooled = float(np.average(variances, weights=freedom))
    for band, variance in zip(pair, variances, strict=True):
        scaled = band.misfit.thermal_variance * pooled / variance
        band.misfit = replace(band.misfit, thermal_variance=scaled)
        band.view.weigh(pooled)
