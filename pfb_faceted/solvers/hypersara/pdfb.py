"""The published solver, with the exact measurement operator in every iteration.

It is Algorithms 1 and 2 of Thouvenin et al., with the adaptive bounds of Dabbech et al. (2018).
"""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.hypersara.divergence import DivergenceGuard
from pfb_faceted.solvers.hypersara.l2_bounds import BoundedBand
from pfb_faceted.solvers.hypersara.priors import Priors
from pfb_faceted.solvers.hypersara.states import PdfbState
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, Problem
from pfb_faceted.terms.constraint import Constraint
from pfb_faceted.terms.data import DataTerm

REWEIGHTS = 5
MOST_ITERATIONS = 2000
TOLERANCE = 5e-5
# Iterations between computations of the residual, each of which costs half an iteration.
RESIDUAL_PERIOD = 20
# The norm of the residual, over its bound, up to which the data constraints count as met.
FEASIBLE = 1.01
# The model's change, over the tolerance, under which the bounds may adapt: γ₁ of adaptive PPD.
SATURATED = 2.0
# Adaptive PPD's ω, whose powers are the floors of its reweighting.
FLOOR_DECAY = 0.618
# χ² over its least value that counts as divergence. It oscillates widely in the first iterations.
DIVERGED = 1e4


class PdfbSolver:
    """Minimises the priors over X ≥ 0, subject to ‖√weight (Φx - y)‖ ≤ ε in every data block.

    The steps are the paper's: every dual step is one. The priors' weight and floor are the noise
    over the operator's norm, as in the authors' later work. The noise is measured on the residuals
    until the first solve ends or a bound adapts, and is then held.
    """

    state_type = PdfbState

    def __init__(self, problem: Problem, options: HyperSaraOptions, state: PdfbState) -> None:
        partition = problem.partition
        self.problem = problem
        self.options = options
        self.state = state
        self.bands = problem.per_band(lambda index: BoundedBand(problem, index))
        self.priors = Priors(partition, options)
        self.priors.set_strength(state.image_noise)
        data = DataTerm(partition, {index: band.fit for index, band in self.bands.items()})
        constraint = Constraint(partition, problem.allowed_planes(), options.lower_bound)
        count = 1 + len(self.priors.terms)
        self.loop = PrimalDual(data, self.priors.terms, constraint, [1.0] * count, 0.99 / count)
        self._before = partition.new_planes()
        self._divergence_guard = DivergenceGuard(
            state, self.loop.model_slices(), DIVERGED, partition.storage
        )
        self._most_iterations = options.iterations or MOST_ITERATIONS
        reweights = REWEIGHTS if options.reweights is None else options.reweights
        # The weights of a first model count as one reweighting.
        self._reweights_first_model = bool(problem.has_start and reweights)
        self._reweights = reweights - self._reweights_first_model
        self._tolerance = options.tolerance or TOLERANCE

    def advance(self) -> None:
        """Run an iteration of Algorithm 2, and a step of Algorithm 1 if it ends a solve."""
        state = self.state
        if state.iterations == 0:
            self._start()
        self.loop.step()
        state.steps += 1
        state.iterations += 1
        is_last = state.steps >= self._most_iterations
        if not is_last and state.steps % RESIDUAL_PERIOD:
            return
        if self._divergence_guard.has_diverged(self._compute_residuals()):
            return
        change = self.loop.last_change()
        has_adapted = False
        if self.options.adapt_bounds and (is_last or change <= SATURATED * self._tolerance):
            has_adapted = self._adapt_bounds()
        is_solved = change <= self._tolerance and state.misfit <= FEASIBLE and not has_adapted
        # Fixed bounds may be impossible to meet, and then the model stalls outside them.
        has_stalled = change <= self._tolerance / 10 and not self.options.adapt_bounds
        if is_solved or is_last or has_stalled:
            state.converged = is_solved
            self.reweighting_step()

    def reweighting_step(self) -> None:
        """Go once round the loop of Algorithm 1, after Algorithm 2 has solved for X^(p+1)."""
        state = self.state
        # Line 6: Algorithm 2 has left X^(p+1) and its duals in the loop, for a warm start.
        change = self.loop.change_from(self._before)
        # Line 4: stop after the last reweighting, or once it no longer changes the model.
        is_steady = state.cycles > 0 and change <= 2 * self._tolerance
        state.finished = is_steady or state.cycles >= self._reweights
        # Line 10: p ← p + 1.
        state.cycles += 1
        state.steps = 0
        if state.finished:
            return
        self._before[...] = self.loop.model
        # Lines 7 to 9: the weights of the nuclear norms and of the l2,1 norm, from X^(p+1).
        self._update_weights()

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.loop.state_slices()
        yield from self.problem.partition.plane_slices("before", self._before)
        yield from self.problem.band_slices(self.bands)
        yield from self._divergence_guard.state_slices()

    def planes(self) -> Float32Array:
        return self.loop.model

    def result(self, index: int, plane: Float32Array) -> BandResult:
        band = self.bands[index]
        return BandResult(Sky({0: plane}), band.visibilities.weight, band.report)

    @property
    def progress(self) -> float:
        solves = self.state.cycles + self.state.steps / self._most_iterations
        return solves / (self._reweights + 1)

    @property
    def status(self) -> str:
        state = self.state
        return (
            f"solve {state.cycles + (state.steps > 0)}, iteration {state.iterations},"
            f" misfit over bound {state.misfit:.4g}"
        )

    def _start(self) -> None:
        """Set the first model, bounds and weights."""
        problem = self.problem
        bands = self.bands
        if problem.has_start:
            starts = [problem.start(index) for index in range(len(problem.partition.own_bands))]
            self.loop.replace(np.reshape(starts, (-1, *problem.grid.shape)).astype(np.float32))
        if self.options.bounds == "nnls":
            problem.per_band(lambda index: bands[index].bound_by(bands[index].non_negative_fit()))
        elif self.options.bounds == "model":
            problem.per_band(lambda index: bands[index].bound_by(problem.start(index)))
        self._compute_residuals()
        if self._reweights_first_model:
            self._update_weights()

    def _compute_residuals(self) -> float:
        """Return χ², or its bound if that is greater. Measure the noise if that is still to do."""
        state = self.state
        problem = self.problem
        planes = self.loop.model
        problem.per_band(lambda index: self.bands[index].compute_residual(planes[index]))
        if state.cycles == state.adaptations == 0:
            self._measure_noise()
        allowed = problem.total(np.sum(band.fit.bounds**2) for band in self.bands.values())
        chi2 = problem.total(np.sum(band.norms**2) for band in self.bands.values())
        state.record((chi2 / allowed) ** 0.5)
        return max(chi2, allowed) if np.isfinite(chi2) else chi2

    def _measure_noise(self) -> None:
        state = self.state
        problem = self.problem
        bands = self.bands
        # True weights are the inverse variances of the real and of the imaginary part.
        given = None if self.options.learn_weights else 2 / (problem.unit**2 * problem.weight_unit)
        variances = {index: given or band.misfit.band_variance for index, band in bands.items()}
        noise = {}
        for index, band in bands.items():
            total_weight = band.visibilities.total(band.visibilities.weight.__getitem__)
            noise[index] = (variances[index] / 2 / total_weight) ** 0.5
        state.variances = problem.every_band(variances)
        state.noise = problem.every_band(noise)
        scales = problem.total(variances[index] / band.norm for index, band in bands.items())
        state.image_noise = (scales / problem.total([len(bands)])) ** 0.5
        self.priors.set_strength(state.image_noise)
        if self.options.bounds == "chi-square":
            for band in bands.values():
                band.bound_by_noise(given)

    def _adapt_bounds(self) -> bool:
        """Return whether any bound has changed."""
        changed = self.problem.total(b.adapt(self.state.iterations) for b in self.bands.values())
        self.state.adaptations += int(changed)
        return changed > 0

    def _update_weights(self) -> None:
        if self.options.reweighting == "adaptive-ppd":
            self.priors.reweight_by_peak(self.loop.model, FLOOR_DECAY ** max(self.state.cycles, 1))
        else:
            self.priors.reweight(self.loop.model, self.state.image_noise)
