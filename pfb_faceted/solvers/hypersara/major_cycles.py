"""The default solver: exact major cycles around cheap primal-dual minor cycles."""

from collections.abc import Callable, Iterator

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.w_screens import TOLERANCE
from pfb_faceted.solvers import constants
from pfb_faceted.solvers.components.rendering import sum_of
from pfb_faceted.solvers.hypersara.band_fit import band_of
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.diffuse_sky import DiffuseSky, Patches, WholeImage
from pfb_faceted.solvers.hypersara.divergence import DivergenceGuard
from pfb_faceted.solvers.hypersara.learning import (
    learn_damping,
    learn_noise,
    learn_weights,
    variance_of,
)
from pfb_faceted.solvers.hypersara.patch import Patch
from pfb_faceted.solvers.hypersara.priors import Priors
from pfb_faceted.solvers.hypersara.residuals import ResidualOptions, compute_residuals
from pfb_faceted.solvers.hypersara.states import MajorCycleState, Schedule
from pfb_faceted.solvers.hypersara.step_size import settling_cycles
from pfb_faceted.solvers.noise.robust_weights import OUTLYING
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, Problem, is_large

# For the time left: a solve's exact residuals, and their share in a dense and a sparse one's time.
_USUAL_RESIDUALS = 9
_RESIDUALS_SHARE = (0.35, 0.9)


class MajorCycleSolver:
    """Minimises ½ Σ_l scale_l Σ weight |Φ_l x_l - y_l|² plus the priors, under the constraint.

    The scales make the weights inverse variances that sum to one in the mean band. A minor cycle
    replaces Φ with an approximate operator on averaged visibilities. Each major cycle corrects
    those data by the exact residual, once the model has changed enough for that to matter, and
    reweights the priors. On a large image the diffuse cube exists only on patches.

    In the first cycles, while the solve settles, it also learns the weights and the noise, refits
    the components and shortens the primal step. After that, for a tight tolerance, it corrects
    the gradient too, so that the fixed point is that of the exact problem.
    """

    state_type = MajorCycleState
    adapts_settling = True

    def __init__(self, problem: Problem, options: HyperSaraOptions, state: MajorCycleState) -> None:
        self.problem = problem
        self.options = options
        self.state = state
        self._iterations = options.iterations or constants.ITERATIONS
        self._most_cycles = options.cycles or constants.MOST_CYCLES
        self._tolerance = options.tolerance or constants.TOLERANCE
        if not state.iterations:
            state.is_sparse = self._may_be_sparse()
        self.bands = problem.per_band(lambda i: band_of(problem, i, is_sparse=state.is_sparse))
        self.diffuse = self._new_diffuse()
        self._of_data = problem.of_data_workers()
        self.compact = self._new_compact()
        self._divergence_guard = DivergenceGuard(
            state, self.diffuse.model_slices(), constants.DIVERGENCE, problem.partition.storage
        )
        if state.steps:
            self._prepare_to_resume()

    def _new_diffuse(self) -> DiffuseSky:
        kind = Patches if self.state.is_sparse else WholeImage
        return kind(self.problem, self.options, self.bands, self.state)

    def _new_compact(self) -> CompactSky:
        return CompactSky(self._of_data, self.bands, self.state, self.options)

    def _is_large(self) -> bool:
        return is_large(self.problem.grid.shape)

    def _may_be_sparse(self) -> bool:
        """A patch's cells know nothing of pointings, screens, reduced data or exact gradients."""
        problem = self.problem
        unsuited = problem.total(
            bool(band.reduction or (band.effects and band.effects.varies_between_visibilities))
            for band in problem.bands.values()
        )
        is_tight = self._tolerance < constants.EXACT_GRADIENT_BELOW
        return self._is_large() and not (unsuited or is_tight)

    @property
    def loop(self) -> PrimalDual:
        """The primal-dual iteration of the first patch, which on a small image is the only one."""
        return self.diffuse.patches[0].loop

    @property
    def priors(self) -> Priors:
        """That patch's priors."""
        return self.diffuse.patches[0].priors

    def advance(self) -> None:
        """Run one iteration of the minor cycle, after a major cycle if one is due."""
        state = self.state
        self.compact.adopt_old_points()
        if state.steps == 0:
            self._major_cycle()
        if not state.diverged:
            self._iterate()
        if state.finished and self.options.warm_start:
            self._finish()

    def _finish(self) -> None:
        """Remove the priors' bias from the bright knots, and estimate the components' errors."""
        for patch in self.diffuse.patches:
            patch.follow()
            if not (self.state.diverged or self._is_exact):
                patch.fit_knots()
        self.problem.per_band(lambda index: self.bands[index].view.weigh(self._variance(index)))
        self._on_data_workers(self.compact.store_errors)

    def _iterate(self) -> None:
        state = self.state
        state.steps += 1
        state.iterations += 1
        is_last = state.steps == self._iterations
        relaxation = 1.0 if is_last else 2 - constants.RELAXATION_MARGIN
        period = 1 if self._is_exact else constants.PRIOR_PERIOD
        for patch in self._active():
            patch.loop.step(relaxation, period, state.steps - 1)
        if is_last:
            self._end_cycle()

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.diffuse.state_slices()
        yield from self.problem.band_slices(self.bands)
        yield from self._divergence_guard.state_slices()
        yield from self.compact.state_slices()

    def planes(self) -> Float32Array:
        return self.diffuse.planes()

    def result(self, index: int, plane: Float32Array) -> BandResult:
        self.compact.forget_images()
        band = self.bands[index]
        renderer = self.compact.inside.renderer
        residual = None
        # The last residual's slope and accuracy still serve if the model has hardly changed.
        if (measured := self.diffuse.measured) and not self.state.is_residual_due:
            change = renderer.gridded(index, plane)
            change -= measured.renderer.gridded(index)
            measured.planes.subtract_from(change, self.problem.grid.box, index)
            direct = sum_of(renderer.at_edge(index), self.compact.outside_in(index))
            residual = band.residual_after(change, direct)
        # The model takes the plane's place, so that there is never a second cube.
        plane += renderer.written(index)
        return BandResult(plane, band.weights.weight, band.weights.report, residual=residual)

    @property
    def progress(self) -> float:
        state = self.state
        cycles = min(max(self._settling + 2, state.cycles + 2), self._most_cycles)
        # Setting up and writing the images each cost about as much as a residual.
        of_residuals = (1 + state.residuals) / (2 + max(_USUAL_RESIDUALS, state.residuals + 1))
        share = _RESIDUALS_SHARE[state.is_sparse]
        return share * of_residuals + (1 - share) * state.iterations / (self._iterations * cycles)

    @property
    def status(self) -> str:
        state = self.state
        if not state.history:
            return "cycle 1, finding the compact sources"
        return f"cycle {state.cycles + (state.steps > 0)}, misfit over noise {state.misfit:.4g}"

    @property
    def _settling(self) -> int:
        """The last settling cycle."""
        return min(self.state.settling_cycles, self._most_cycles - 1)

    @property
    def _is_exact(self) -> bool:
        """Whether the minor cycles' gradient is corrected by the exact operator."""
        is_tight = self._tolerance < constants.EXACT_GRADIENT_BELOW
        return is_tight and self.state.cycles > self._settling

    def _active(self) -> list[Patch]:
        """Return the patches that are not resting."""
        patches = enumerate(self.diffuse.patches)
        return [patch for number, patch in patches if number not in self.state.resting]

    def _scheduled(self) -> dict[int, tuple[Patch, Schedule]]:
        """Return those patches and their schedules, by number."""
        schedules = self.diffuse.schedules(self._most_cycles - 1)
        pairs = enumerate(zip(self.diffuse.patches, schedules, strict=True))
        return {number: pair for number, pair in pairs if number not in self.state.resting}

    def _prepare_to_resume(self) -> None:
        """Set up what the interrupted major cycle had, so that a checkpoint can fill it."""
        for patch, schedule in self._scheduled().values():
            patch.set_strengths_and_step(schedule)
        if self._is_exact and self.problem.partition.band_comm.is_root:
            for band in self.bands.values():
                band.fit.offset = np.zeros(self.problem.grid.shape, np.float32)

    def _variance(self, index: int) -> float:
        return variance_of(self.problem, self.state, index)

    def _chi2(self) -> float:
        return self.problem.total(band.chi2 for band in self.bands.values())

    def _major_cycle(self) -> None:
        state = self.state
        if self._needs_residual():
            self._exact_cycle()
        else:
            state.misfit_before = state.misfit
            for patch in self._active():
                patch.follow()
            self._fit_knots()
        if not state.diverged:
            for patch, schedule in self._scheduled().values():
                patch.begin_cycle(schedule)

    def _needs_residual(self) -> bool:
        """Tell whether this cycle needs a pass of the gridder, or can trust the minor cycles."""
        state = self.state
        is_learning = state.cycles < self._settling and not state.is_at_noise
        is_tight = self._tolerance < constants.EXACT_GRADIENT_BELOW
        is_due = state.cycles in (0, 1, self._settling) or state.is_residual_due
        return is_due or is_learning or is_tight

    def _exact_cycle(self) -> None:
        state = self.state
        problem = self.problem
        planes = self.planes()
        state.resting = []
        if state.cycles == 0:
            self._start(planes)
            self._adopt(planes)
        else:
            self._compute_residuals(planes)
            learn_damping(problem, self.bands, state)
        if self._has_diverged(is_last=state.cycles + 1 >= self._most_cycles):
            return
        if state.cycles:
            if state.cycles <= self._settling:
                self._on_data_workers(lambda: self.compact.lift_positivity(planes))
            if self.options.warm_start and state.cycles <= self._settling:
                self._on_data_workers(lambda: self.compact.refit(planes, self._measure))
            self._adopt(planes)
            self._fit_knots()
        state.drift = float(problem.partition.comm.gather(self.compact.inside.drift).max())
        if state.cycles <= self._settling:
            self._learn()
        chi_squares = (
            band.visibilities.count * band.misfit.band_total / self._variance(index)
            for index, band in self.bands.items()
        )
        state.record(problem.total(chi_squares) / problem.size)

    def _start(self, planes: Float32Array) -> None:
        """Put the first model into empty (own band, y, x) planes, and compute its residuals."""
        problem = self.problem
        self.compact.clear()
        if self.options.warm_start:
            self._on_data_workers(lambda: self.compact.search(planes, self._measure))
        if problem.start_and_mask.start:
            for index, plane in enumerate(planes):
                plane[...] = problem.start(index)
                if index in self.bands:
                    plane[...] = self.compact.without_components(index, plane)
        if problem.start_and_mask.start or not self.options.warm_start:
            self._compute_residuals(planes)
        self.state.has_first_model = bool(problem.total([float(planes.any())]))

    @property
    def _may_grow(self) -> bool:
        cycles = self.state.cycles
        has_time = cycles + constants.FIRST_REWEIGHTING < self._most_cycles
        return cycles == 0 or (cycles <= self._settling and has_time)

    def _adopt(self, planes: Float32Array) -> None:
        """Take (own band, y, x) planes as the diffuse model, with more patches if it needs them."""
        before = list(self.diffuse.patches)
        self.diffuse.adopt(planes, self.compact, may_grow=self._may_grow)
        if self.diffuse.patches != before:
            self._divergence_guard.watch(self.diffuse.model_slices())
            self.compact.keep_as_best()

    def _fit_knots(self) -> None:
        if self.options.warm_start and self.state.cycles <= self._settling:
            for patch in self._active():
                patch.fit_knots()

    def _on_data_workers(self, task: Callable[[], None]) -> None:
        """Do work on whole planes, and give the other ranks what it changes in the state."""
        partition = self.problem.partition
        if partition.own_bands:
            task()
        vars(self.state).update(partition.share(vars(self.state)))

    def _compute_residuals(self, planes: Float32Array) -> None:
        self._on_data_workers(lambda: self._measure(planes))

    def _measure(self, planes: Float32Array) -> None:
        state = self.state
        outlying = OUTLYING if self.options.learn_weights else np.inf
        state.slopes = compute_residuals(
            self._of_data,
            self.bands,
            self.compact,
            planes,
            ResidualOptions(outlying, self._is_exact, state.slopes, self._tries_slopes()),
        )
        self.diffuse.note_residual(planes, self.compact.inside.renderer)
        self.compact.inside.drift = 0.0
        state.is_residual_due = False
        state.residuals += 1
        self.problem.on_progress()

    def _tries_slopes(self) -> bool:
        """A slope costs a pass of the gridder, so a band without one is not tried in each cycle."""
        return self.state.cycles % 2 == 0 and self.state.cycles <= self._settling

    def _has_diverged(self, *, is_last: bool) -> bool:
        """Judge the last residuals, and go back to the best model if they have diverged."""
        tolerated = 0.0
        if not is_last:
            of_data = self.problem.total(band.chi2_of_data for band in self.bands.values())
            tolerated = constants.OSCILLATION * of_data
        if not self._judge(self._chi2(), tolerated):
            return False
        # The weights and the report must be those of the model that is kept.
        self._compute_residuals(self.planes())
        return True

    def _judge(self, chi2: float, tolerated: float = 0.0) -> bool:
        """Do `DivergenceGuard.has_diverged`, for the components as well as the diffuse cube."""
        if self._divergence_guard.has_diverged(chi2, tolerated):
            self.compact.restore_best()
        elif self._divergence_guard.is_best:
            self.compact.keep_as_best()
        return self.state.diverged

    def _learn(self) -> None:
        """Learn the noise, the schedules and the weights from the last residuals."""
        state = self.state
        learns_weights = self.options.learn_weights
        is_known = state.is_at_noise and not state.is_sparse
        learn_noise(self.problem, self.bands, state, learns_weights=learns_weights)
        # Outliers raise the first estimates of the noise, so the sky may prove brighter later.
        self.diffuse.learn_schedules(extends=self.adapts_settling and not is_known)
        if learns_weights and constants.FIRST_REWEIGHTING <= state.cycles < self._settling:
            learn_weights(self.problem, self.bands, state)

    def _end_cycle(self) -> None:
        state = self.state
        state.cycles += 1
        state.steps = 0
        squares = 0.0
        for number, (patch, schedule) in self._scheduled().items():
            change = patch.change()
            if not np.isfinite(change):
                state.is_residual_due = True
                self._judge(change)
                return
            chi2 = patch.chi2_of_change()
            squares += chi2
            if self._has_converged(schedule, change, chi2):
                state.resting.append(number)
        state.drift += squares**0.5
        if self.adapts_settling and not state.is_sparse and self._is_quiet(squares):
            least = settling_cycles(0.0, state.image_noise)
            state.settling_cycles = min(max(state.cycles, least), state.settling_cycles)
        error = TOLERANCE if state.damping == 1 else 1
        state.is_residual_due = not (error * state.drift) ** 2 <= self._insignificant_chi2
        misfit_change = abs(state.misfit - state.misfit_before)
        is_steady = misfit_change <= max(self._tolerance, 1e-4) * state.misfit
        state.converged = is_steady and state.cycles > self._settling and not self._active()
        state.finished = state.converged or state.cycles >= self._most_cycles
        if state.finished and self._may_have_diverged():
            self._compute_residuals(self.planes())
            self._has_diverged(is_last=True)

    def _has_converged(self, schedule: Schedule, change: float, chi2: float) -> bool:
        """Judge a patch by the relative change of its pixels in this cycle, and by its χ²."""
        # On a faint sky the last settling cycle moves so little that it can be judged too.
        is_faint = self.state.settling_cycles < constants.SETTLING_CYCLES or self.state.is_sparse
        is_small = change <= self._tolerance or chi2 <= self._unseen_chi2
        return is_small and schedule.age > schedule.settling + (not is_faint)

    def _is_quiet(self, chi2: float) -> bool:
        """Tell whether the settling can end: the residual is noise, and a cycle left it so."""
        return self.state.is_at_noise and chi2 <= self._unseen_chi2

    @property
    def _unseen_chi2(self) -> float:
        return self._insignificant_chi2 * (self._tolerance / constants.TOLERANCE) ** 2

    @property
    def _insignificant_chi2(self) -> float:
        """χ² of a change to the model's visibilities that the data can hardly see."""
        limit = max(constants.SIGNIFICANCE**2, 1e-4 * self.problem.size)
        return limit * self.state.calibration_noise_factor**2

    def _may_have_diverged(self) -> bool:
        """Bound χ² after the last cycle by the triangle inequality, which needs no gridding."""
        change = self.state.drift * max(self.state.variances) ** 0.5
        return self._divergence_guard.is_too_high((self._chi2() ** 0.5 + change) ** 2)
