"""When the default solver seeks, refits and saves its components."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import astuple

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.groups import Column
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers.components.catalogue import Components
from pfb_faceted.solvers.components.direct import DirectComponent, as_components
from pfb_faceted.solvers.components.fitter import ComponentFitter
from pfb_faceted.solvers.components.old_points import OldPoints
from pfb_faceted.solvers.components.outside import OutsideFitter
from pfb_faceted.solvers.components.rendering import direct_column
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
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.hypersara.troughs import troughs_of
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem

# Takes the exact residuals of (own band, y, x) diffuse planes and the components.
Measure = Callable[[Float32Array], None]


class CompactSky:
    """The components of a sub-cube, in the image and outside it. Every method is collective.

    Args:
        options: say how far outside sources are sought, and where flux may be negative.
    """

    def __init__(
        self,
        problem: Problem,
        bands: Mapping[int, Band],
        state: MajorCycleState,
        options: HyperSaraOptions,
    ) -> None:
        reach = options.outside_reach if options.warm_start else 0.0
        self._options = options
        self._problem = problem
        self._bands = bands
        self._state = state
        self._views = {index: band.view for index, band in bands.items()}
        self.inside = ComponentFitter(problem, self._views)
        # Reduced data have averaged such a source away, and each pointing sees its own flux of it.
        unsuited = problem.total(
            bool(band.reduction or (band.effects and band.effects.pointings))
            for band in problem.bands.values()
        )
        is_wider = 2 * reach > min(problem.grid.shape) * problem.grid.cell
        self._outside = OutsideFitter(problem, reach) if is_wider and not unsuited else None
        self._samples: dict[int, list[Sample]] = {}
        self._old_points = OldPoints(problem) if state.peaks else None
        self._load()

    def state_slices(self) -> Iterator[StateSlice]:
        if self._old_points:
            yield from self._old_points.state_slices()

    def adopt_old_points(self) -> None:
        """Make components of the points that a checkpoint of format 1 has filled in, if any."""
        if self._old_points:
            self._state.components = self._old_points.components().rows()
            self._state.has_first_model = True
            self._state.peaks = []
            self._old_points = None
            self._load()
            self.keep_as_best()

    @property
    def is_empty(self) -> bool:
        return not (len(self.inside.components) or self._state.outside)

    def outside_in(self, index: int) -> Column | None:
        """Return the visibilities of the sources outside in one band. This is not collective."""
        components = self._outside.components if self._outside else []
        return direct_column(self._problem, index, components)

    def note_residual(self, index: int, residual: np.ndarray) -> None:
        """Take what is needed of a band's new (visibility,) residual. This is not collective."""
        if self._outside:
            band = self._bands[index]
            cells = band.cells.cells.labels
            self._samples[index] = self._outside.sampler.take(
                index, residual, band.weights.weight, cells, band.view.briggs_factors
            )

    def forget_images(self) -> None:
        """Free the residual images, which are due to be replaced. This is not collective."""
        self.inside.forget_images()
        for view in self._views.values():
            view.forget_image()

    def clear(self) -> None:
        """Go back to no components."""
        self._state.components = []
        self._state.outside = []
        self._state.extended = []
        self._load()
        if self._outside:
            self._outside.has_waiting = True

    def search(self, planes: Float32Array, measure: Measure) -> None:
        """Find the components of an empty model; put those that prove extended into the planes.

        The bands are left with the exact residuals of the result.
        """
        inside = self.inside
        measure(planes)
        for number in range(SETTLING_CYCLES - FIRST_REWEIGHTING):
            self._fit_outside(
                planes, measure, may_search=bool(self._outside and self._outside.has_waiting)
            )
            self.lift_positivity(planes)
            noise = inside.residual_image().thermal_noise
            is_finished = not inside.fit(planes, SEARCH_STEPS)
            if inside.split():
                inside.fit(planes, SEARCH_STEPS)
            if number or is_finished:
                inside.hand_back(planes)
            self._store()
            if self.is_empty and not self._state.extended:
                return
            chi2 = self._chi2()
            measure(planes)
            # What is left is then diffuse, or so faint that the next cycles will find it.
            if number and chi2 < STEADY * self._chi2():
                return
            # Unfitted sky and outliers raise the estimate of the noise, and so hide sources.
            if is_finished and noise < STEADY * inside.residual_image().thermal_noise:
                return

    def refit(self, planes: Float32Array, measure: Measure) -> None:
        """Refit after an exact residual, and trade flux with (own band, y, x) diffuse planes."""
        # The last search comes just before any baseline can be weighed down for what it finds.
        may_search = self._state.cycles in (1, FIRST_REWEIGHTING + 1)
        self._fit_outside(planes, measure, may_search=may_search)
        self.inside.take_over(planes)
        self.inside.fit(planes, SEARCH_STEPS // 4)
        self.inside.hand_back(planes, is_strict=self._state.cycles >= FIRST_REWEIGHTING)
        self._store()

    def lift_positivity(self, planes: Float32Array) -> None:
        """Allow negative flux where the residual demands it, and give the solve time for that."""
        if not self._options.lifts_positivity:
            return
        state = self._state
        if boxes := troughs_of(self._problem, self.inside, planes):
            self._problem.signed.boxes += boxes
            state.signed = [list(astuple(box)) for box in self._problem.signed.boxes]
            state.settling_cycles = max(state.settling_cycles, state.cycles + FIRST_REWEIGHTING)

    def without_components(self, index: int, start: Float32Array) -> Float32Array:
        """Return a user's (y, x) model, less the pixels that the components would count twice."""
        compact = ndimage.maximum_filter(np.abs(self.inside.renderer.stamped(index)), 3)
        return np.where(compact > start / 2, np.float32(0), start)

    def keep_as_best(self) -> None:
        """Note the components that go with the diffuse cube which divergence would restore."""
        self._state.best_components = self._state.components
        self._state.best_outside = self._state.outside

    def restore_best(self) -> None:
        self._state.components = self._state.best_components
        self._state.outside = self._state.best_outside
        self._load()

    def store_errors(self) -> None:
        """Put the components' standard errors into the state."""
        problem = self._problem
        state = self._state
        beam_variance = self.inside.beam**2
        errors = errors_of(problem, self._views, self.inside.components, beam_variance)
        if self._outside:
            outside = as_components(self._outside.components, problem.partition.nband)
            # They were fitted to a sample of the visibilities.
            factor = max(problem.size / SEARCH_SIDE**2, 1) ** 0.5
            errors = np.vstack(
                [errors, factor * errors_of(problem, self._views, outside, beam_variance)]
            )
        state.errors = (state.calibration_noise_factor * errors).tolist()

    def _fit_outside(self, planes: Float32Array, measure: Measure, *, may_search: bool) -> None:
        outside = self._outside
        if not outside:
            return
        before = {index: self.outside_in(index) for index in self._bands}
        had_any = bool(outside.components)
        samples = self._joined_samples(len(outside.sampler.counts) if may_search else 1)
        outside.refit(samples)
        if may_search and outside.search(samples):
            # Each was fitted amid the sidelobes of those that were found after it.
            outside.refit(samples[:1])
            self._store()
            measure(planes)
        elif had_any:
            self._problem.per_band(lambda i: self._bands[i].exchange(before[i], self.outside_in(i)))
            self.inside.forget_images()

    def _chi2(self) -> float:
        return self._problem.total(band.chi2 for band in self._bands.values())

    def _joined_samples(self, levels: int) -> list[Sample]:
        own = [self._samples[index] for index in self._bands]
        return [Sample.joined([band[level] for band in own]) for level in range(levels)]

    def _store(self) -> None:
        state = self._state
        state.components = self.inside.components.rows()
        state.extended = self.inside.extended.tolist()
        state.component_noise = self.inside.thermal_noise
        state.outside = [each.row() for each in self._outside.components] if self._outside else []
        # A resumed solve then renders them just as this one does.
        self.inside.replace(self.inside.components)

    def _load(self) -> None:
        state = self._state
        self._problem.signed.boxes = [Box(*row) for row in state.signed]
        if self._options.lower_bound != 0:
            self._problem.signed.boxes = [self._problem.grid.box]
        self.inside.thermal_noise = state.component_noise
        self.inside.extended = np.reshape(state.extended, (-1, 2))
        self.inside.replace(Components.from_rows(state.components, self._problem.partition.nband))
        if self._outside:
            self._outside.components = list(map(DirectComponent.from_row, state.outside))
