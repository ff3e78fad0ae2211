"""The published solver: Algorithms 1 and 2 of Thouvenin et al., with the exact operator,
and the adaptive bounds of Dabbech et al. (2018)."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers.hypersara.divergence import DivergenceGuard
from pfb_faceted.solvers.hypersara.l2_bounds import BoundedBand
from pfb_faceted.solvers.hypersara.priors import Priors
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, Problem, SolverState
from pfb_faceted.terms.data import DataTerm

REWEIGHTS, MOST_ITERATIONS, TOLERANCE = 5, 2000, 5e-5
# Iterations between looks at the residual, each of which costs half an iteration.
STAGE = 20
FEASIBLE = 1.01
# The change, over the tolerance, under which the bounds may adapt: γ₁ of adaptive PPD.
SATURATED = 2.0
# Its ω, whose powers are the floors of its reweighting.
FLOOR_DECAY = 0.618
# The misfit swings widely in the first iterations.
DIVERGED = 1e4


class PdfbSolver:
    """Minimises the priors over X ≥ 0, subject to ‖√weight (Φx - y)‖ ≤ ε in every data block.

    The steps are the paper's: every dual step is one. The priors' weight and floor are the noise
    over the operator's norm, as in the authors' later work. The noise is measured on the residuals
    until the first solve ends or a bound adapts, and is then held.
    """

    def __init__(self, problem: Problem, options: HyperSaraOptions, state: SolverState) -> None:
        self.problem, self.options, self.state = problem, options, state
        self.bands = problem.per_band(lambda index: BoundedBand(problem, index))
        self.priors = Priors(problem.partition, options)
        self.priors.set_strength(state.level)
        data = DataTerm(problem.partition, {index: band.fit for index, band in self.bands.items()})
        count = 1 + len(self.priors.terms)
        self.loop = PrimalDual(
            data, self.priors.terms, [1.0] * count, 0.99 / count, problem.allowed_tile()
        )
        self._before = np.zeros_like(problem.partition.halo.interior(self.loop.model))
        self._divergence_guard = DivergenceGuard(state, self.loop.model_slices(), DIVERGED)
        self._most_iterations = options.iterations or MOST_ITERATIONS
        self._reweights = REWEIGHTS if options.reweights is None else options.reweights
        self._tolerance = options.tolerance or TOLERANCE

    def advance(self) -> None:
        """Run an iteration of Algorithm 2, and a step of Algorithm 1 if it ends a solve."""
        state = self.state
        if state.iterations == 0:
            self._start()
        self.loop.step()
        state.steps, state.iterations = state.steps + 1, state.iterations + 1
        is_last = state.steps >= self._most_iterations
        if not is_last and state.steps % STAGE:
            return
        if self._divergence_guard.has_diverged(self._inspect()):
            return
        change, adapts = self.loop.last_change(), self.options.adapt_bounds
        has_adapted = (
            adapts and (is_last or change <= SATURATED * self._tolerance) and self._adapt()
        )
        is_solved = change <= self._tolerance and state.misfit <= FEASIBLE and not has_adapted
        if is_solved or is_last or (change <= self._tolerance / 10 and not adapts):
            self._end_solve(is_solved)

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.loop.state_slices()
        yield from self.problem.partition.state_slices("before", self._before)
        yield from self.problem.band_slices(self.bands)
        yield from self._divergence_guard.state_slices()

    def result(self, index: int, plane: Float32Array) -> BandResult:
        band = self.bands[index]
        return BandResult(plane, band.visibilities.weight, band.report)

    def _start(self) -> None:
        problem, bands, kind = self.problem, self.bands, self.options.bounds
        if problem.start_and_mask.start:
            starts = [problem.start(index) for index in range(len(problem.partition.own_bands))]
            self.loop.add_planes(np.reshape(starts, (-1, *problem.grid.shape)).astype(np.float32))
        if kind == "nnls":
            problem.per_band(lambda index: bands[index].bound_by(bands[index].non_negative_fit()))
        elif kind == "model":
            problem.per_band(lambda index: bands[index].bound_by(problem.start(index)))
        self._inspect()
        if problem.start_and_mask.start and self._reweights:
            self._reweight()

    def _inspect(self) -> float:
        """Return χ², having measured the noise if that is still to do."""
        state, problem, bands = self.state, self.problem, self.bands
        planes = problem.partition.planes(self.loop.model)
        problem.per_band(lambda index: bands[index].inspect(planes[index]))
        if state.cycles == state.adaptations == 0:
            self._measure_noise()
        allowed = problem.total(np.sum(band.fit.bounds**2) for band in bands.values())
        total = problem.total(np.sum(band.norms**2) for band in bands.values())
        state.record((total / allowed) ** 0.5)
        return max(total, allowed) if np.isfinite(total) else total

    def _measure_noise(self) -> None:
        state, problem, bands = self.state, self.problem, self.bands
        # True weights are the inverse variances of the real and of the imaginary part.
        given = None if self.options.learn_weights else 2 / (problem.unit**2 * problem.weight_unit)
        variances = {index: given or band.misfit.band_variance for index, band in bands.items()}
        weights = {
            i: band.visibilities.total(band.visibilities.weight.__getitem__)
            for i, band in bands.items()
        }
        state.variances = problem.every_band(variances)
        state.noise = problem.every_band({i: (variances[i] / 2 / weights[i]) ** 0.5 for i in bands})
        scales = problem.total(variances[index] / band.norm for index, band in bands.items())
        state.level = (scales / problem.total([len(bands)])) ** 0.5
        self.priors.set_strength(state.level)
        for band in bands.values() if self.options.bounds == "chi-square" else ():
            band.bound_by_noise(given)

    def _adapt(self) -> bool:
        changed = self.problem.total(b.adapt(self.state.iterations) for b in self.bands.values())
        self.state.adaptations += int(changed)
        return changed > 0

    def _reweight(self) -> None:
        if self.options.reweighting == "adaptive-ppd":
            self.priors.reweight_by_peak(self.loop.model, FLOOR_DECAY ** max(self.state.cycles, 1))
        else:
            self.priors.reweight(self.loop.model, self.state.level)

    def _end_solve(self, is_solved: bool) -> None:
        state = self.state
        is_steady = self.loop.change_from(self._before) <= 2 * self._tolerance
        state.converged = is_solved
        state.finished = state.cycles >= self._reweights or (state.cycles > 0 and is_steady)
        state.cycles, state.steps = state.cycles + 1, 0
        if not state.finished:
            self._before[...] = self.problem.partition.halo.interior(self.loop.model)
            self._reweight()

    @property
    def progress(self) -> float:
        return (self.state.cycles + self.state.steps / self._most_iterations) / (
            self._reweights + 1
        )

    @property
    def status(self) -> str:
        state = self.state
        return (
            f"solve {state.cycles + (state.steps > 0)}, iteration {state.iterations},"
            f" misfit over bound {state.misfit:.4g}"
        )
