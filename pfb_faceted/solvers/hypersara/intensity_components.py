"""Seeking, refitting and saving the components of Stokes I."""

from collections.abc import Mapping
from dataclasses import astuple

import numpy as np

from pfb_faceted.core.geometry import Box, Float32Array, Float64Array
from pfb_faceted.core.groups import Column
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.fitter import ComponentFitter
from pfb_faceted.solvers.components.outside import OutsideFitter
from pfb_faceted.solvers.components.rendering import highest_frequency
from pfb_faceted.solvers.components.sampling import Sample
from pfb_faceted.solvers.components.uncertainties import errors_of
from pfb_faceted.solvers.constants import (
    FIRST_REWEIGHTING,
    SEARCH_SIDE,
    SEARCH_STEPS,
    SETTLING_CYCLES,
    STEADY,
)
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky, Gather, Measure
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.hypersara.troughs import troughs_of
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem


class IntensityComponents(CompactSky):
    """Finds its own components, and trades flux with the diffuse sky.

    Args:
        options: say how far outside sources are sought, and where flux may be negative.
    """

    fits_slopes = True

    def __init__(
        self,
        problem: Problem,
        bands: Mapping[int, Band],
        state: MajorCycleState,
        options: HyperSaraOptions,
    ) -> None:
        reach = options.outside_reach if options.warm_start else 0.0
        self._options = options
        self._views = {index: band.view for index, band in bands.items()}
        super().__init__(problem, bands, state, ComponentFitter(problem, self._views))
        unsuited = problem.total(not each.sees_outside for each in problem.operators.values())
        is_wider = 2 * reach > min(problem.grid.shape) * problem.grid.cell
        self._outside = OutsideFitter(problem, reach) if is_wider and not unsuited else None
        self._samples: dict[int, list[Sample]] = {}
        self.load()

    @property
    def is_empty(self) -> bool:
        return not (len(self.inside.components) or self.state.outside)

    def outside_in(self, index: int) -> Column | None:
        if not self._outside:
            return None
        plane = self.problem.partition.own_bands[index]
        return self.problem.operators[index].direct(self._outside.components.in_plane(plane))

    def note_residual(self, index: int, residual: np.ndarray) -> None:
        if self._outside:
            band = self.bands[index]
            cells = band.cells.cells.labels
            self._samples[index] = self._outside.sampler.take(
                index, residual, band.weights.weight, cells, band.view.briggs_factors
            )

    def after_residuals(self) -> None:
        shares = {index: band.errors.worst_artefact for index, band in self.bands.items()}
        self.inside.artefacts = max(self.problem.every_band(shares))

    def clear(self) -> None:
        self.state.components = []
        self.state.outside = []
        self.state.extended = []
        self.load()
        if self._outside:
            self._outside.has_waiting = True

    def search(self, planes: Float32Array, measure: Measure) -> None:
        """Find the components, and put those that prove extended into the planes."""
        inside = self.inside
        measure(planes)
        for number in range(SETTLING_CYCLES - FIRST_REWEIGHTING):
            self._fit_outside(
                planes, measure, may_search=bool(self._outside and self._outside.has_waiting)
            )
            if not number or self.state.outside:
                self.lift_positivity(planes)
            noise = inside.residual_image().thermal_noise
            is_finished = not inside.fit(planes, SEARCH_STEPS)
            if inside.split():
                inside.fit(planes, SEARCH_STEPS)
            if number:
                inside.hand_back(planes)
            self.store()
            if self.is_empty and not self.state.extended:
                return
            chi2 = self._chi2()
            measure(planes)
            if not number and self._has_dropped_artefacts():
                measure(planes)
                continue
            # A trough shows only once the brighter peaks are gone.
            if self._has_lifted(planes):
                continue
            # What is left is then diffuse, or so faint that the next cycles will find it.
            has_stalled = number and chi2 < STEADY * self._chi2()
            # Unfitted sky and outliers raise the estimate of the noise, and so hide sources.
            is_finished &= noise < STEADY * inside.residual_image().thermal_noise
            if is_finished and not number:
                inside.hand_back(planes)
                self.store()
            if has_stalled or is_finished:
                return

    def _has_dropped_artefacts(self) -> bool:
        """Drop what the first fit may have made of the antennas' errors, before they were known."""
        has_dropped = bool(self.inside.artefacts) and self.inside.keep_brightest()
        self.store()
        return has_dropped

    def refit(self, planes: Float32Array, measure: Measure) -> None:
        # The last search comes just before any baseline can be weighed down for what it finds.
        may_search = self.state.cycles in (1, FIRST_REWEIGHTING + 1)
        self._fit_outside(planes, measure, may_search=may_search)
        self.inside.take_over(planes)
        self.inside.fit(planes, SEARCH_STEPS // 4)
        self.inside.hand_back(planes, is_strict=self.state.cycles >= FIRST_REWEIGHTING)
        self.store()

    def lift_positivity(self, planes: Float32Array) -> None:
        """Allow negative flux where the residual demands it, and give the solve time for that."""
        self._has_lifted(planes)

    def _has_lifted(self, planes: Float32Array) -> bool:
        state = self.state
        lifts = self._options.lifts_positivity
        if boxes := troughs_of(self.problem, self.inside, planes) if lifts else []:
            self.problem.signed.boxes += boxes
            state.signed = [list(astuple(box)) for box in self.problem.signed.boxes]
            state.settling_cycles = max(state.settling_cycles, state.cycles + FIRST_REWEIGHTING)
        return bool(boxes)

    def conclude(self, gather: Gather) -> None:
        """Estimate the standard errors, and then take in the resolved sources."""
        state = self.state
        inside = self.inside
        components = inside.components
        errors = self._errors()
        found = gather(components, highest_frequency(self.problem), inside.lobes)
        is_kept = np.ones(len(components), bool)
        for each in found:
            is_kept[each.members] = False
        inside.replace(sum((each.component for each in found), components[is_kept]))
        self.store()
        own, of_outside = np.split(errors, [len(components)])
        state.errors = np.vstack(
            [own[is_kept], *(each.errors for each in found), of_outside]
        ).tolist()

    def _errors(self) -> Float64Array:
        """Return `errors_of` the components and of the sources outside."""
        problem = self.problem
        inside = self.inside
        mean = inside.residual_image()
        beam = mean.covariance
        # The rms around a source has few beams, and counts only where it is clearly raised.
        local = mean.surroundings(inside.components.positions)
        noises = np.where(local > STEADY**0.5 * mean.noise, local, mean.noise)
        # The errors of the antennas' gains are alike in all the bands, and have long tails.
        of_antennas = max(1 - (self.state.thermal_noise / self.state.image_noise) ** 2, 0)
        least = np.sqrt(1 + of_antennas * (STEADY**2 * problem.partition.nband - 1))
        errors = errors_of(problem, self._views, inside.components, beam)
        # The model has hidden some of them, but hardly half of their rms.
        factors = np.minimum(least, 2 * local / mean.thermal_noise)
        errors *= np.maximum(noises / mean.thermal_noise, factors)[:, None]
        if self._outside:
            outside = self._outside.components
            # They were fitted to a sample of the visibilities.
            factor = (
                max(problem.size / SEARCH_SIDE**2, 1) ** 0.5 * self.state.calibration_noise_factor
            )
            errors = np.vstack([errors, factor * errors_of(problem, self._views, outside, beam)])
        return errors

    def _fit_outside(self, planes: Float32Array, measure: Measure, *, may_search: bool) -> None:
        outside = self._outside
        if not outside:
            return
        before = {index: self.outside_in(index) for index in self.bands}
        had_any = len(outside.components)
        samples = self._joined_samples(len(outside.sampler.counts) if may_search else 1)
        noise = self.problem.total(view.precision for view in self._views.values()) ** -0.5
        if outside.fit(
            samples,
            self.inside.components,
            noise * bool(self.inside.artefacts),
            may_search=may_search,
        ):
            self.store()
            measure(planes)
        elif had_any:
            self.problem.per_band(lambda i: self.bands[i].exchange(before[i], self.outside_in(i)))
            self.inside.forget_images()

    def _chi2(self) -> float:
        return self.problem.total(band.chi2 for band in self.bands.values())

    def _joined_samples(self, levels: int) -> list[Sample]:
        own = [self._samples[index] for index in self.bands]
        return [Sample.joined([band[level] for band in own]) for level in range(levels)]

    def store(self) -> None:
        super().store()
        self.state.outside = self._outside.components.rows() if self._outside else []

    def load(self) -> None:
        state = self.state
        self.problem.signed.boxes = [Box(*row) for row in state.signed]
        if self._options.lower_bound != 0:
            self.problem.signed.boxes = [self.problem.grid.box]
        super().load()
        if self._outside:
            nband = self.problem.partition.nband
            self._outside.components = Components.from_rows(state.outside, nband, is_outside=True)
