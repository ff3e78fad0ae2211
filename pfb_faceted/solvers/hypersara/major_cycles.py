"""The default solver: exact major cycles around cheap primal-dual minor cycles."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers.hypersara.band_fit import band_of
from pfb_faceted.solvers.hypersara.divergence import DivergenceGuard
from pfb_faceted.solvers.hypersara.empty_sky_penalty import EmptySkyPenalty
from pfb_faceted.solvers.hypersara.priors import Priors
from pfb_faceted.solvers.hypersara.warm_start import adopt, find_sources, refit_sources
from pfb_faceted.solvers.noise.robust_weights import OUTLYING
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, Problem, SolverState
from pfb_faceted.terms.data import DataTerm

MOST_CYCLES, ITERATIONS, TOLERANCE = 20, 24, 5e-3
# The priors' weight, over the noise of the natural dirty image.
STRENGTH = 0.35
# What the priors may take from a pixel in one iteration, over that noise. It falls from the
# first figure, which fills the gaps in the uv plane quickly, to the second, which lets the
# short baselines settle.
FIRST_THRESHOLD, LAST_THRESHOLD = 1.0, 0.03
# Both are lower in proportion if the pixels have less far to go than this many times the noise.
# On a faint or sparse sky it is the duals that have the longer way.
FAR = 0.5
# If they have farther to go, the two rise by these powers of the excess. They are for so many
# bands, and go as the root of the number, since the joint prior shares its take among the bands.
FIRST_POWER, LAST_POWER, NOMINAL_BANDS = 0.4, 0.2, 4
SETTLING_CYCLES = 7
# The cycles from which the model, the blocks' residuals and the tracks' residuals mean something.
# Before them, the residuals are unfitted sky and say nothing of the calibration.
FIRST_REWEIGHT, FIRST_TRACK_WEIGHTS, FIRST_ERROR_ESTIMATE = 2, 3, 4
# Nor do the tracks' while χ² still moves by this factor in a cycle.
STEADY = 1.5
RELAXATION = 1.5
# Iterations for each update of the priors, whose duals change far more slowly than the data's.
PRIOR_PERIOD = 4
LOW_RANK_SHARE = 0.5
# The quick gradient is good enough for any tolerance above this.
EXACT_GRADIENT_BELOW = 1e-3
# A change that moves χ² by less than this cannot be seen in the data.
UNSEEN = 25.0
# Divergence is this many times the least χ², unless that is under this share of the data's own.
DIVERGED, SWING = 10.0, 1e-2


class MajorCycleSolver:
    """Minimises ½ Σ_l scale_l Σ weight |Φ_l x_l - y_l|² plus the priors, over X ≥ 0.

    The scales make the weights inverse variances that sum to one in the mean band. A minor cycle
    replaces Φ with a quick operator on averaged samples. Each major cycle corrects its data by
    the exact residual, and reweights. While the solve settles, it also learns the weights and the
    noise, refits the bright sources and shortens the primal step. After that, for a tight
    tolerance, it corrects the gradient too, so that the fixed point is that of the exact problem.
    """

    def __init__(self, problem: Problem, options: HyperSaraOptions, state: SolverState) -> None:
        self.problem, self.options, self.state, partition = (
            problem,
            options,
            state,
            problem.partition,
        )
        self.bands = problem.per_band(lambda index: band_of(problem, index))
        self.priors = Priors(partition, options)
        self._empty_sky = EmptySkyPenalty(
            problem, problem.per_band(lambda i: self.bands[i].median_uv())
        )
        data = DataTerm(partition, {index: band.fit for index, band in self.bands.items()})
        shares = [1.0, 1.0, LOW_RANK_SHARE][: 1 + len(self.priors.terms)]
        self.loop = PrimalDual(data, self.priors.terms, shares, 1.0, problem.allowed_tile())
        self._before = np.zeros_like(partition.halo.interior(self.loop.model))
        points = [
            state_slice
            for state_slice in problem.band_slices(self.bands)
            if state_slice.name.endswith("points")
        ]
        self._divergence_guard = DivergenceGuard(
            state, [*self.loop.model_slices(), *points], DIVERGED
        )
        self._iterations = options.iterations or ITERATIONS
        self._most_cycles, self._tolerance = (
            options.cycles or MOST_CYCLES,
            options.tolerance or TOLERANCE,
        )
        self._settling = min(SETTLING_CYCLES, self._most_cycles - 1)
        if state.steps:
            self._balance()
            for band in (
                self.bands.values() if self._is_exact and partition.band_comm.is_root else ()
            ):
                band.fit.offset = np.zeros(problem.grid.shape, np.float32)

    def advance(self) -> None:
        state = self.state
        if state.steps == 0:
            self._major_cycle()
        if state.diverged:
            return
        state.steps, state.iterations = state.steps + 1, state.iterations + 1
        relaxation = RELAXATION if state.steps < self._iterations else 1.0
        self.loop.step(relaxation, 1 if self._is_exact else PRIOR_PERIOD, state.steps - 1)
        if state.steps == self._iterations:
            self._end_cycle()

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.loop.state_slices()
        yield from self.problem.partition.state_slices("before", self._before)
        yield from self.problem.band_slices(self.bands)
        yield from self._divergence_guard.state_slices()

    def result(self, index: int, plane: Float32Array) -> BandResult:
        band = self.bands[index]
        return BandResult(band.with_points(plane), band.weights.weight, band.weights.report)

    @property
    def _is_exact(self) -> bool:
        return self.state.cycles > self._settling and self._tolerance < EXACT_GRADIENT_BELOW

    def _major_cycle(self) -> None:
        state, problem, partition = self.state, self.problem, self.problem.partition
        if state.cycles == 0:
            planes = self._start()
        else:
            self._measure(planes := partition.planes(self.loop.model))
        power, signal = (problem.total(b.powers[i] for b in self.bands.values()) for i in (0, 1))
        if self._divergence_guard.has_diverged(
            power, SWING * signal * (state.cycles + 1 < self._most_cycles)
        ):
            # The weights and the report must be those of the iterate that is kept.
            self._measure(partition.planes(self.loop.model))
            return
        if state.cycles <= self._settling:
            self._learn()
        if state.peaks and 0 < state.cycles <= self._settling:
            changes, peaks = np.zeros_like(planes), np.array(state.peaks)
            refit_sources(problem, self.bands, peaks, planes, changes, is_smooth=True)
            self.loop.add_planes(changes)
            planes = partition.planes(self.loop.model)
        problem.per_band(lambda index: self.bands[index].aim(planes[index]))
        self._balance()
        self._reweight(planes)
        chi_squares = (
            band.visibilities.count * band.misfit.band_total / self._variance(index)
            for index, band in self.bands.items()
        )
        state.record(problem.total(chi_squares) / problem.size)
        self._before[...] = partition.halo.interior(self.loop.model)

    def _start(self) -> Float32Array:
        """Set the first model, measure its residual, and return its planes."""
        problem = self.problem
        planes = np.zeros((len(problem.partition.own_bands), *problem.grid.shape), np.float32)
        if self.options.warm_start:
            self.state.peaks = find_sources(problem, self.bands, planes, self._measure).tolist()
        for index, plane in enumerate(planes if problem.start_and_mask.start else ()):
            adopt(problem.start(index), plane, self.bands.get(index))
        if self.state.peaks or problem.start_and_mask.start or not self.options.warm_start:
            self._measure(planes)
            self.loop.add_planes(planes)
        return planes

    def _measure(self, planes: Float32Array) -> None:
        limit, exact = OUTLYING if self.options.learn_weights else np.inf, self._is_exact
        self.problem.per_band(lambda i: self.bands[i].measure(planes[i], limit, gradient=exact))

    def _variance(self, index: int) -> float:
        return self.state.variances[self.problem.partition.own_bands[index]]

    def _learn(self) -> None:
        """Take the noise, the calibration errors and the next weights from the residuals."""
        state, problem, bands = self.state, self.problem, self.bands
        state.variances = problem.every_band({i: b.misfit.band_variance for i, b in bands.items()})
        precisions = {i: 2 * band.total_weight / self._variance(i) for i, band in bands.items()}
        state.noise = problem.every_band({i: each**-0.5 for i, each in precisions.items()})
        count = problem.total([len(bands)])
        state.level = (problem.total(precisions.values()) / count) ** -0.5
        if state.cycles == 0:
            state.distance = (problem.total(b.unfitted() for b in bands.values()) / count) ** 0.5
        if state.cycles >= FIRST_ERROR_ESTIMATE:
            excess = problem.total(band.coherent / self._variance(i) for i, band in bands.items())
            state.error_level = max(excess / count, 1) ** 0.5
        if not self.options.learn_weights or not FIRST_REWEIGHT <= state.cycles < self._settling:
            return
        now, before = (problem.total(b.powers[i] for b in bands.values()) for i in (0, 2))
        is_steady = before < STEADY * now < STEADY**2 * before
        for index, band in bands.items():
            band.weights.learn_blocks(band.misfit)
            if state.cycles >= FIRST_TRACK_WEIGHTS and is_steady:
                band.learn_baseline_scans(self._variance(index))

    def _balance(self) -> None:
        """Set the terms' weights and the primal step from the noise."""
        state, level = self.state, self.state.level * self.state.error_level
        for index, band in self.bands.items():
            band.fit.scale = 2 * state.level**2 / self._variance(index)
        self.priors.set_strength(STRENGTH * level)
        strength = sum(term.strength for term in self.priors.terms)
        self.loop.primal_step = self._threshold() * level / strength

    def _threshold(self) -> float:
        state = self.state
        settled = min(state.cycles / self._settling, 1) if self._settling else 0.5
        far, power = state.distance / (FAR * state.level), FIRST_POWER
        power += (LAST_POWER - FIRST_POWER) * settled
        factor = min(max(far, 0.02), max(far / state.error_level, 1) ** power)
        factor *= (self.problem.partition.nband / NOMINAL_BANDS) ** 0.5
        return factor * FIRST_THRESHOLD * (LAST_THRESHOLD / FIRST_THRESHOLD) ** settled

    def _reweight(self, planes: Float32Array) -> None:
        state, level = self.state, self.state.level * self.state.error_level
        allowed = np.inf if self.options.reweights is None else self.options.reweights
        is_due = FIRST_REWEIGHT <= state.cycles < FIRST_REWEIGHT + allowed
        if is_due or (state.cycles == 0 and allowed):
            self.priors.reweight(self.loop.model, level)
        if is_due:
            shares = {i: band.fit.scale * band.total_weight for i, band in self.bands.items()}
            l1_weight = self._empty_sky.l1_weight(planes, shares, level)
            self.loop.l1_weight[...] = self.options.regularisation * l1_weight

    def _end_cycle(self) -> None:
        state, tolerance = self.state, self._tolerance
        state.cycles, state.steps = state.cycles + 1, 0
        if not np.isfinite(change := self.loop.change_from(self._before)):
            self._divergence_guard.has_diverged(change)
            return
        is_steady = abs(state.misfit - state.misfit_before) <= max(tolerance, 1e-4) * state.misfit
        if state.cycles > self._settling + 1 and is_steady:
            state.converged = change <= tolerance or self._is_unseen()
        state.finished = state.converged or state.cycles >= self._most_cycles

    def _is_unseen(self) -> bool:
        """Tell whether the last cycle hardly changed the model's visibilities."""
        planes = self.problem.partition.planes(self.loop.model)
        moved = self.problem.per_band(lambda i: self.bands[i].moved(planes[i]) / self._variance(i))
        limit = max(UNSEEN, 1e-4 * self.problem.size) * (self._tolerance / TOLERANCE) ** 2
        return self.problem.total(moved.values()) <= limit * self.state.error_level**2

    @property
    def progress(self) -> float:
        expected = min(max(self._settling + 3, self.state.cycles + 2), self._most_cycles)
        return self.state.iterations / (self._iterations * expected)

    @property
    def status(self) -> str:
        state = self.state
        return f"cycle {state.cycles + (state.steps > 0)}, misfit over noise {state.misfit:.4g}"
