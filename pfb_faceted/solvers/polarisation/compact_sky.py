"""When the polarised solver measures, refits and saves its components."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.core.groups import Column
from pfb_faceted.operators.measurement.gridder import COARSEST
from pfb_faceted.solvers.components.catalogue import Components
from pfb_faceted.solvers.components.direct import DirectComponent, waves_of
from pfb_faceted.solvers.components.rendering import direct_column, sum_of
from pfb_faceted.solvers.constants import FIRST_REWEIGHTING, SEARCH_STEPS, SIGNIFICANCE
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky, Measure
from pfb_faceted.solvers.polarisation.fitter import PolarisedFitter, chi2_bar
from pfb_faceted.solvers.polarisation.guide import Guide, PolarisedState
from pfb_faceted.solvers.polarisation.in_band import InBand
from pfb_faceted.solvers.polarisation.sub_bands import SubBands
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem


class PolarisedCompactSky(CompactSky):
    """The components of I, in the image and outside it, and the spectra within the bands.

    Args:
        count: the parameters: two for Q and U, and otherwise one.
    """

    inside: PolarisedFitter
    _state: PolarisedState

    def __init__(
        self,
        problem: Problem,
        bands: Mapping[int, Band],
        state: PolarisedState,
        options: HyperSaraOptions,
        guide: Guide,
        count: int,
    ) -> None:
        super().__init__(problem, bands, state, replace(options, outside_reach=0.0))
        self._guide = guide
        self._count = count
        self._sub_bands = SubBands(problem, count)
        self.inside = PolarisedFitter(problem, self._views, guide, self._sub_bands, count)
        self._in_band: dict[int, Complex64Array | None] = {}
        self._orders: list[int] = []
        own = len(problem.partition.own_bands)
        self._order_steps = np.zeros((own, self.inside.spectra.shape[2], len(guide.components)))
        # For each source outside, the steps of its flux and its slope, and the flux's variance.
        self._outside_steps = np.zeros((own, 3, len(guide.outside)))
        self._load()
        self._load_spectra()

    def _load_spectra(self) -> None:
        if self._state.spectra and self._problem.partition.own_bands:
            self.inside.spectra = np.reshape(self._state.spectra, self.inside.spectra.shape)

    def clear(self) -> None:
        state = self._state
        planes = self._problem.partition.nband
        shapes = self._guide.components.shapes
        state.components = Components(shapes, np.zeros((len(shapes), planes))).rows()
        state.outside = [[*shape, *[0.0] * 2 * planes] for shape in self._guide.outside.tolist()]
        self._load()

    def prepare_residual(self, planes: Float32Array) -> None:
        """Predict the terms within the bands, for (own plane, y, x) diffuse planes."""
        problem = self._problem
        inside = self.inside
        state = self._state
        self._in_band = {}
        # A rotation that is not yet known could lie in any order; later only the model's count.
        is_seen = np.abs(inside.spectra).max(axis=(0, 1), initial=0) > inside.thermal_noise
        is_early = not state.residuals or state.cycles == FIRST_REWEIGHTING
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

    def outside_in(self, index: int) -> Column | None:
        """Return the visibilities that no plane holds. This is not collective."""
        outside = [each for each in self._outside_components() if each.fluxes.any()]
        in_band = self._in_band.get(index)
        direct = direct_column(self._problem, index, outside)
        return sum_of(direct, None if in_band is None else in_band.__getitem__)

    def _outside_components(self) -> list[DirectComponent]:
        return list(map(DirectComponent.from_row, self._state.outside))

    def note_residual(self, index: int, residual: np.ndarray) -> None:
        if self._state.cycles > self._state.settling_cycles:
            return
        band = self._bands[index]
        visibilities = band.visibilities
        labels = band.cells.cells.labels

        def weight(at: slice) -> Float32Array:
            return band.view.factors[labels[at]] * band.weights.weight[at]

        self._order_steps[index] = np.nan
        has_order = self._sub_bands.has_order[self._problem.partition.own_bands[index]]
        orders = [order for order in self._orders if has_order[order]]
        total = visibilities.total(weight) if orders or self._state.outside else 1.0
        band.gridder.accuracy = COARSEST
        for order in orders:

            def values(at: slice, order: int = order) -> Complex64Array:
                return weight(at) * self._sub_bands.polynomial(index, order, at) * residual[at]

            image = visibilities.band_comm.sum_image(band.gridder.image(values)) / np.float32(total)
            self._order_steps[index, order - 1] = self.inside.flux_steps(
                index, image, is_mean=False
            )
        for number, shape in enumerate(self._guide.outside):
            sums = np.zeros(4)
            for at in visibilities.spans():
                waves = waves_of(self._problem.grid, shape, visibilities.uvw[at])[0]
                offsets = (
                    0 if visibilities.channel_offsets is None else visibilities.channel_offsets[at]
                )
                matched = weight(at) * (waves.conj() * residual[at]).real
                power = weight(at) * np.abs(waves) ** 2
                terms = matched, matched * offsets, power, power * offsets**2
                sums += [np.sum(each, dtype=float) for each in terms]
            flux, slope, power, spread = visibilities.band_comm.sum(sums).tolist()
            variance = total / power / band.view.precision
            self._outside_steps[index, :, number] = (
                flux / power,
                slope / (spread or np.inf),
                variance,
            )

    def search(self, planes: Float32Array, measure: Measure) -> None:
        measure(planes)
        for _ in range(FIRST_REWEIGHTING):
            self._fit(SEARCH_STEPS // 2)
            outside = (each.fluxes.any() for each in self._outside_components())
            if not (self.inside.components.fluxes.any() or any(outside)):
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
        state = self._state
        outside = state.outside
        self._store()
        state.outside = outside
        state.spectra = inside.spectra.reshape(
            len(inside.spectra), inside.spectra[:1].size
        ).tolist()
        state.rotation = [row.tolist() if np.isfinite(row).all() else [] for row in inside.rotation]
        state.errors = inside.errors.tolist()

    def _refit_outside(self) -> None:
        if not self._state.outside:
            return
        problem = self._problem
        steps = problem.partition.every_band(self._outside_steps, self._outside_steps.shape[1:])
        before = {index: self.outside_in(index) for index in self._bands}
        rows = []
        for old, (flux, slope, variance) in zip(self._outside_components(), steps.T, strict=True):
            fluxes = old.fluxes + flux
            chi2 = np.sum(fluxes**2 / np.where(variance > 0, variance, np.inf))
            is_kept = chi2 > chi2_bar(int(np.count_nonzero(variance)), SIGNIFICANCE)
            rows.append(
                DirectComponent(old.shape, is_kept * fluxes, is_kept * (old.slopes + slope)).row()
            )
        self._state.outside = rows
        problem.per_band(lambda i: self._bands[i].exchange(before[i], self.outside_in(i)))
        self.inside.forget_images()

    def store_errors(self) -> None:
        """Each fit has stored them."""
