"""The default solver: exact major cycles around cheap primal-dual minor cycles."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers import constants
from pfb_faceted.solvers.hypersara.band_fit import band_of
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.divergence import DivergenceGuard
from pfb_faceted.solvers.hypersara.empty_sky_penalty import EmptySkyPenalty
from pfb_faceted.solvers.hypersara.priors import Priors
from pfb_faceted.solvers.hypersara.residuals import ResidualOptions, compute_residuals
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.hypersara.step_size import settling_cycles, shrinkage_per_step
from pfb_faceted.solvers.noise.robust_weights import OUTLYING
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, Problem
from pfb_faceted.terms.constraint import Constraint
from pfb_faceted.terms.data import DataTerm


class MajorCycleSolver:
    """Minimises ½ Σ_l scale_l Σ weight |Φ_l x_l - y_l|² plus the priors, under the constraint.

    The scales make the weights inverse variances that sum to one in the mean band. A minor cycle
    replaces Φ with an approximate operator on averaged visibilities. Each major cycle corrects
    those data by the exact residual, and reweights the priors.

    In the first cycles, while the solve settles, it also learns the weights and the noise, refits
    the components and shortens the primal step. After that, for a tight tolerance, it corrects
    the gradient too, so that the fixed point is that of the exact problem.
    """

    state_type = MajorCycleState
    extends_settling = True

    def __init__(self, problem: Problem, options: HyperSaraOptions, state: MajorCycleState) -> None:
        partition = problem.partition
        self.problem = problem
        self.options = options
        self.state = state
        self.bands = problem.per_band(lambda index: band_of(problem, index))
        self.priors = Priors(partition, options)
        medians = problem.per_band(lambda index: self.bands[index].median_uv())
        self._empty_sky = EmptySkyPenalty(problem, medians)
        data = DataTerm(partition, {index: band.fit for index, band in self.bands.items()})
        constraint = Constraint(partition, problem.allowed_tile(), options.lower_bound)
        shares = [data.step_share, *(term.step_share for term in self.priors.terms)]
        self.loop = PrimalDual(data, self.priors.terms, constraint, shares, primal_step=1.0)
        self._before = np.zeros_like(partition.halo.interior(self.loop.model))
        reach = options.outside_reach if options.warm_start else 0.0
        self.compact = CompactSky(problem, self.bands, state, reach)
        self._divergence_guard = DivergenceGuard(
            state, self.loop.model_slices(), constants.DIVERGENCE
        )
        self._iterations = options.iterations or constants.ITERATIONS
        self._most_cycles = options.cycles or constants.MOST_CYCLES
        self._tolerance = options.tolerance or constants.TOLERANCE
        if state.steps:
            self._prepare_to_resume()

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
        planes = self._planes()
        self.problem.per_band(
            lambda index: self.bands[index].follow(planes[index], self._variance(index))
        )
        if not (self.state.diverged or self._is_exact):
            self._change_planes(planes, self.compact.debias)
        self.compact.store_errors()

    def _iterate(self) -> None:
        state = self.state
        state.steps += 1
        state.iterations += 1
        is_last = state.steps == self._iterations
        relaxation = 1.0 if is_last else 2 - constants.RELAXATION_MARGIN
        period = 1 if self._is_exact else constants.PRIOR_PERIOD
        self.loop.step(relaxation, period, state.steps - 1)
        if is_last:
            self._end_cycle()

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.loop.state_slices()
        yield from self.problem.partition.state_slices("before", self._before)
        yield from self.problem.band_slices(self.bands)
        yield from self._divergence_guard.state_slices()
        yield from self.compact.state_slices()

    def result(self, index: int, plane: Float32Array) -> BandResult:
        weights = self.bands[index].weights
        model = plane + self.compact.inside.renderer.written(index)
        return BandResult(model, weights.weight, weights.report)

    @property
    def progress(self) -> float:
        expected = min(max(self._settling + 3, self.state.cycles + 2), self._most_cycles)
        return self.state.iterations / (self._iterations * expected)

    @property
    def status(self) -> str:
        state = self.state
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

    def _prepare_to_resume(self) -> None:
        """Set up what the interrupted major cycle had, so that a checkpoint can fill it."""
        self._set_strengths_and_step()
        if self._is_exact and self.problem.partition.band_comm.is_root:
            for band in self.bands.values():
                band.fit.offset = np.zeros(self.problem.grid.shape, np.float32)

    def _planes(self) -> Float32Array:
        """Return the model in this rank's bands, as (own band, y, x)."""
        return self.problem.partition.planes(self.loop.model)

    def _variance(self, index: int) -> float:
        return self.state.variances[self.problem.partition.own_bands[index]]

    def _chi2(self) -> float:
        return self.problem.total(band.chi2 for band in self.bands.values())

    def _major_cycle(self) -> None:
        state = self.state
        problem = self.problem
        if state.cycles == 0:
            planes = self._start()
        else:
            planes = self._planes()
            self._compute_residuals(planes)
        if self._has_diverged(is_last=state.cycles + 1 >= self._most_cycles):
            return
        if self.options.warm_start and 0 < state.cycles <= self._settling:
            refit = partial(self.compact.refit, measure=self._compute_residuals)
            planes = self._change_planes(planes, refit)
        if state.cycles <= self._settling:
            self._learn_noise()
            self._learn_weights()
        problem.per_band(lambda index: self.bands[index].set_minor_cycle_data(planes[index]))
        self._set_strengths_and_step()
        self._reweight(planes)
        chi_squares = (
            band.visibilities.count * band.misfit.band_total / self._variance(index)
            for index, band in self.bands.items()
        )
        state.record(problem.total(chi_squares) / problem.size)
        self._before[...] = problem.partition.halo.interior(self.loop.model)

    def _start(self) -> Float32Array:
        """Set the first model, compute its residuals, and return its (own band, y, x) planes."""
        problem = self.problem
        planes = np.zeros((len(problem.partition.own_bands), *problem.grid.shape), np.float32)
        self.compact.clear()
        if self.options.warm_start:
            self.compact.search(planes, self._compute_residuals)
        if problem.start_and_mask.start:
            for index, plane in enumerate(planes):
                plane[...] = problem.start(index)
                if index in self.bands:
                    plane[...] = self.compact.without_components(index, plane)
        if problem.start_and_mask.start or not self.options.warm_start:
            self._compute_residuals(planes)
        self.state.has_first_model = bool(problem.total([float(planes.any())]))
        self.loop.add_planes(planes)
        return planes

    def _change_planes(
        self, planes: Float32Array, change: Callable[[Float32Array], None]
    ) -> Float32Array:
        """Let a function change the model's (own band, y, x) planes, and return the new ones."""
        changed = planes.copy()
        change(changed)
        changed -= planes
        self.loop.add_planes(changed)
        return self._planes()

    def _compute_residuals(self, planes: Float32Array) -> None:
        state = self.state
        outlying = OUTLYING if self.options.learn_weights else np.inf
        # A slope costs a pass of the gridder, so a band without one is not tried in every cycle.
        is_trial = state.cycles % 2 == 0 and state.cycles <= self._settling
        state.slopes = compute_residuals(
            self.problem,
            self.bands,
            self.compact,
            planes,
            ResidualOptions(outlying, self._is_exact, state.slopes, is_trial),
        )

    def _has_diverged(self, *, is_last: bool) -> bool:
        """Judge the last residuals, and go back to the best model if they have diverged."""
        tolerated = 0.0
        if not is_last:
            of_data = self.problem.total(band.chi2_of_data for band in self.bands.values())
            tolerated = constants.OSCILLATION * of_data
        if not self._judge(self._chi2(), tolerated):
            return False
        # The weights and the report must be those of the model that is kept.
        self._compute_residuals(self._planes())
        return True

    def _judge(self, chi2: float, tolerated: float = 0.0) -> bool:
        """Do `DivergenceGuard.has_diverged`, for the components as well as the diffuse cube."""
        if self._divergence_guard.has_diverged(chi2, tolerated):
            self.compact.restore_best()
        elif self._divergence_guard.is_best:
            self.compact.keep_as_best()
        return self.state.diverged

    def _learn_noise(self) -> None:
        """Estimate the thermal noise and the calibration errors from the residuals."""
        state = self.state
        problem = self.problem
        bands = self.bands
        state.variances = problem.every_band({i: b.misfit.band_variance for i, b in bands.items()})
        precisions = {i: 2 * band.total_weight / self._variance(i) for i, band in bands.items()}
        state.noise = problem.every_band({i: each**-0.5 for i, each in precisions.items()})
        count = problem.total([len(bands)])
        state.image_noise = (problem.total(precisions.values()) / count) ** -0.5
        if state.cycles == 0:
            squares = problem.total(band.mean_square_update() for band in bands.values())
            state.initial_model_error = (squares / count) ** 0.5
        # Outliers raise the first estimates of the noise, so the sky may prove brighter later.
        needed = settling_cycles(state.initial_model_error, state.image_noise)
        if state.cycles == 0 or (self.extends_settling and needed > state.settling_cycles):
            state.settling_cycles = needed
        if state.cycles >= constants.FIRST_REWEIGHTING + 2:
            excess = problem.total(
                b.coherent_variance / self._variance(i) for i, b in bands.items()
            )
            state.calibration_noise_factor = max(excess / count, 1) ** 0.5

    def _learn_weights(self) -> None:
        """Set the weights of the next residuals, for each block and each baseline in a scan."""
        cycles = self.state.cycles
        is_due = constants.FIRST_REWEIGHTING <= cycles < self._settling
        if not (self.options.learn_weights and is_due):
            return
        now = self._chi2()
        before = self.problem.total(band.chi2_previous for band in self.bands.values())
        ratio = constants.STEADY
        is_steady = before < ratio * now < ratio**2 * before
        for index, band in self.bands.items():
            band.weights.learn_blocks(band.misfit)
            if is_steady and cycles > constants.FIRST_REWEIGHTING:
                band.learn_baseline_scans(self._variance(index))

    def _set_strengths_and_step(self) -> None:
        """Set the terms' weights in the objective, and the primal step, from the noise."""
        state = self.state
        for index, band in self.bands.items():
            band.fit.scale = 2 * state.image_noise**2 / self._variance(index)
        self.priors.set_strength(constants.STRENGTH * state.effective_noise)
        shrinkage = shrinkage_per_step(
            settled=min(state.cycles / self._settling, 1) if self._settling else 0.5,
            model_error=state.initial_model_error,
            image_noise=state.image_noise,
            calibration_noise_factor=state.calibration_noise_factor,
            nband=self.problem.partition.nband,
        )
        strength = sum(term.strength for term in self.priors.terms)
        self.loop.primal_step = shrinkage * state.effective_noise / strength

    def _reweight(self, planes: Float32Array) -> None:
        """Recompute the weights of the priors and of the l1 norm, if that is due."""
        state = self.state
        allowed = np.inf if self.options.reweights is None else self.options.reweights
        # The weights of a first model count as one reweighting.
        is_first = state.cycles == 0 and state.has_first_model and allowed > 0
        first = constants.FIRST_REWEIGHTING
        is_due = first <= state.cycles < first + allowed - state.has_first_model
        if is_first or is_due:
            self.priors.reweight(self.loop.model, state.effective_noise)
        if is_due:
            shares = {i: band.fit.scale * band.total_weight for i, band in self.bands.items()}
            sky = planes if self.options.lower_bound == 0 else np.abs(planes)
            l1_weight = self._empty_sky.l1_weight(sky, shares, state.effective_noise)
            self.loop.constraint.l1_weight[...] = self.options.regularisation * l1_weight

    def _end_cycle(self) -> None:
        state = self.state
        state.cycles += 1
        state.steps = 0
        change = self.loop.change_from(self._before)
        if not np.isfinite(change):
            self._judge(change)
            return
        misfit_change = abs(state.misfit - state.misfit_before)
        is_steady = misfit_change <= max(self._tolerance, 1e-4) * state.misfit
        # On a faint sky the last settling cycle moves so little that it can be judged too.
        is_faint = state.settling_cycles < constants.SETTLING_CYCLES
        if is_steady and state.cycles > self._settling + (not is_faint):
            state.converged = change <= self._tolerance or self._is_change_insignificant()
        state.finished = state.converged or state.cycles >= self._most_cycles
        if state.finished and self._may_have_diverged():
            self._compute_residuals(self._planes())
            self._has_diverged(is_last=True)

    def _may_have_diverged(self) -> bool:
        """Bound χ² after the last cycle by the triangle inequality, which needs no gridding."""
        change = self.problem.total(self._chi2_of_change().values())
        return self._divergence_guard.is_too_high((self._chi2() ** 0.5 + change**0.5) ** 2)

    def _chi2_of_change(self) -> dict[int, float]:
        """Return each band's Σ weight |change|² of the model's visibilities in this cycle."""
        planes = self._planes()
        return self.problem.per_band(lambda index: self.bands[index].chi2_of_change(planes[index]))

    def _is_change_insignificant(self) -> bool:
        """Tell whether the last cycle hardly changed the model's visibilities."""
        changes = self._chi2_of_change().items()
        total = self.problem.total(chi2 / self._variance(index) for index, chi2 in changes)
        limit = max(constants.SIGNIFICANCE**2, 1e-4 * self.problem.size)
        limit *= (self._tolerance / constants.TOLERANCE) ** 2
        return total <= limit * self.state.calibration_noise_factor**2
