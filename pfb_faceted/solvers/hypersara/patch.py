"""The diffuse cube on one box of the image, with its priors and its minor cycles."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers import constants
from pfb_faceted.solvers.components.band_view import beam_of, residual_images
from pfb_faceted.solvers.components.gathering import Gathered, Gatherer
from pfb_faceted.solvers.components.lobes import Lobes
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.cell_fit import CellFit
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.debias import debias
from pfb_faceted.solvers.hypersara.empty_sky_penalty import EmptySkyPenalty
from pfb_faceted.solvers.hypersara.knots import fit_knots
from pfb_faceted.solvers.hypersara.priors import Priors
from pfb_faceted.solvers.hypersara.states import MajorCycleState, Schedule
from pfb_faceted.solvers.hypersara.step_size import shrinkage_per_step
from pfb_faceted.solvers.hypersara.waking import Flags
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem
from pfb_faceted.terms.constraint import Constraint
from pfb_faceted.terms.data import DataTerm


class Emission(Protocol):
    """What the diffuse pixels may hold. A method's `problem` is that of one patch.

    Attributes:
        has_knots: whether one factor on all the planes can fit a bright knot.
    """

    has_knots: bool

    @property
    def is_large(self) -> bool:
        """Whether the image is so large that patches are worth their cost."""

    @property
    def has_room(self) -> bool:
        """Whether any pixel may have flux."""

    def asked(self, bands: Mapping[int, Band], compact: CompactSky) -> Flags:
        """Return the squares that need a patch. Collective over the data workers."""

    def constraint(self, problem: Problem) -> Constraint:
        """Return a new term on a patch's pixels."""

    def bound(self, problem: Problem, constraint: Constraint) -> None:
        """Bring that term's bounds up to date."""

    def magnitudes(self, planes: Float32Array) -> Float32Array:
        """Return the brightness of (own band, y, x) planes, by which the empty sky is told."""


class Patch:
    """All the sub-cube's ranks share the work, and every method is collective.

    Args:
        problem: the whole one, or its `part` on the box.
        fits: one for each of `problem.bands`.
        state: the solver's, which is only read.

    Attributes:
        box: the patch's pixels in the image.
    """

    def __init__(
        self,
        problem: Problem,
        options: HyperSaraOptions,
        fits: Mapping[int, CellFit],
        state: MajorCycleState,
        emission: Emission,
    ) -> None:
        partition = problem.partition
        self.problem = problem
        self.box = partition.box
        self.fits = fits
        self._options = options
        self._state = state
        self._emission = emission
        self._views = {index: fit.view for index, fit in fits.items()}
        self._of_data = problem.of_data_workers()
        self._beam = beam_of(problem, self._views)
        self._allowed = problem.allowed_anywhere()
        self.priors = Priors(partition, options)
        self._empty_sky = EmptySkyPenalty(problem, problem.per_band(lambda i: fits[i].median_uv()))
        data = DataTerm(partition, {index: fit.term for index, fit in fits.items()})
        constraint = emission.constraint(problem)
        shares = [data.step_share, *(term.step_share for term in self.priors.terms)]
        self.loop = PrimalDual(data, self.priors.terms, constraint, shares, primal_step=1.0)
        self._before = partition.new_planes()

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.loop.state_slices()
        yield from self.problem.partition.plane_slices("before", self._before)
        yield from self.problem.band_slices(self.fits)

    def planes(self) -> Float32Array:
        """Return the model in this rank's bands, as (own band, y, x). It must not be changed."""
        return self.loop.model

    def replace(self, planes: Float32Array) -> None:
        """Take other (own band, y, x) planes as the model."""
        self.loop.replace(planes)

    def follow(self) -> None:
        """Give the views the residuals that the minor cycles have reached."""
        planes = self.planes()
        self.problem.per_band(lambda i: self.fits[i].follow(planes[i], self._variance(i)))

    def fit_knots(self) -> None:
        """Fit the bright knots to the views' residuals, free of the priors."""
        if not (self._emission.has_knots and self.problem.partition.own_bands):
            return
        planes = self.problem.partition.storage.copy(self.planes())
        factor = self._state.calibration_noise_factor
        found = 0
        while found < constants.SEARCH_STEPS // 4:
            _, mean = residual_images(self._of_data, self._views, self._beam, self._allowed)
            if not fit_knots(self._of_data, self._views, mean, planes, factor):
                break
            found += 1
        if found:
            self.replace(planes)

    def debias(self) -> None:
        """Give back the flux that the priors have taken, as far as the views' residuals show it."""
        if self._emission.has_knots and self.problem.partition.own_bands:
            planes = self.problem.partition.storage.copy(self.planes())
            width = FWHM_PER_SIGMA * max(self._beam, 1)
            debias(self._of_data, self._views, self._precisions(), planes, width)
            self.replace(planes)

    def gather(self, components: Components, highest: float, lobes: Lobes) -> list[Gathered]:
        """Give up the islands that are Gaussians. It is collective over the data workers alone."""
        planes = self.problem.partition.storage.copy(self.planes())
        _, mean = residual_images(self._of_data, self._views, self._beam, self._allowed, lobes)
        gatherer = Gatherer(self._of_data, self._views, self._precisions(), planes, mean)
        found = list(gatherer.gather(components, highest))
        self.replace(planes)
        return found

    def _precisions(self) -> dict[int, float]:
        """Return the factors that make each view's natural weights inverse variances."""
        factor = self._state.calibration_noise_factor
        return {index: 2 / (factor**2 * self._variance(index)) for index in self.fits}

    def model_error(self, bands: Mapping[int, Band]) -> float:
        """Return the rms by which the pixels must move to fit the views' residuals."""
        squares = self.problem.total(
            fit.mean_square_update(bands[i].errors.factors.min()) for i, fit in self.fits.items()
        )
        return float((squares / self.problem.total([len(self.fits)])) ** 0.5)

    def begin_cycle(self, schedule: Schedule) -> None:
        """Set the minor cycles' data from the views' residuals, and then the step and weights."""
        planes = self.planes()
        self.problem.per_band(lambda index: self.fits[index].set_target(planes[index]))
        self.set_strengths_and_step(schedule)
        self._reweight(planes, schedule)
        self._before[...] = planes

    def set_strengths_and_step(self, schedule: Schedule) -> None:
        """Set the terms' weights in the objective, and the primal step, from the noise."""
        state = self._state
        # The priors are fixed and the data's weight follows the noise, so the duals stay valid.
        scale = 2 * state.damping * state.image_noise**2 * state.prior_unit / state.effective_noise
        for index, fit in self.fits.items():
            fit.term.scale = scale / self._variance(index)
        self._emission.bound(self.problem, self.loop.constraint)
        self.priors.set_strength(constants.STRENGTH * state.prior_unit)
        shrinkage = shrinkage_per_step(
            settled=min(schedule.age / schedule.settling, 1) if schedule.settling else 0.5,
            model_error=schedule.model_error,
            noise=state.effective_noise,
            nband=self.problem.partition.nband,
        )
        strength = sum(term.strength for term in self.priors.terms)
        self.loop.primal_step = shrinkage * state.effective_noise / strength

    def change(self) -> float:
        """Return ‖X - earlier‖ / ‖X‖, for the model with which the cycle began."""
        return self.loop.change_from(self._before)

    def is_still(self) -> bool:
        """Tell whether this cycle has changed the bands' mean image by far less than its noise."""
        partition = self.problem.partition
        motion = 0.0
        if partition.own_bands:
            now, then = (self._emission.magnitudes(e).sum(0) for e in (self.planes(), self._before))
            change = now - then
            seen = ndimage.gaussian_filter(self._of_data.partition.sum_planes(change), self._beam)
            motion = float(seen.std()) * max(2 * np.pi * self._beam**2, 1) / partition.nband**0.5
        return bool(
            constants.MARGINAL * partition.comm.gather(motion).max() < self._state.effective_noise
        )

    def chi2_of_change(self) -> float:
        """Return χ² of the change to the model's visibilities in this cycle."""
        planes = self.planes()
        return self._total_chi2(
            self.problem.per_band(lambda index: self.fits[index].chi2_of_change(planes[index]))
        )

    def _variance(self, index: int) -> float:
        return self._state.variances[self.problem.partition.own_bands[index]]

    def _total_chi2(self, sums: Mapping[int, float]) -> float:
        return self.problem.total(each / self._variance(index) for index, each in sums.items())

    def _reweight(self, planes: Float32Array, schedule: Schedule) -> None:
        """Recompute the weights of the priors and of the l1 norm, if that is due."""
        options = self._options
        noise = self._state.effective_noise
        allowed = np.inf if options.reweights is None else options.reweights
        # The weights of a first model count as one reweighting.
        is_first = schedule.age == 0 and schedule.has_first_model and allowed > 0
        first = constants.FIRST_REWEIGHTING
        left = allowed - schedule.has_first_model
        is_due = first <= schedule.age < first + left
        if is_first or is_due:
            self.priors.reweight(self.loop.model, noise)
        if len(planes) and (is_due or (schedule.age < first and left > 0)):
            state = self._state
            shares = {
                index: 2 * state.image_noise**2 * fit.total_weight / self._variance(index)
                for index, fit in self.fits.items()
            }
            # At first only the errors count, so that emission which is under the noise can grow.
            share = 1 if is_due else max(1 - state.error_level**-2, 0) ** 0.5
            weight = np.zeros(1, np.float32)
            if share:
                weight = self._empty_sky.l1_weight(self._emission.magnitudes(planes), shares, noise)
            self.loop.constraint.l1_weight[...] = (
                options.regularisation * share * state.prior_unit / noise * weight
            )
