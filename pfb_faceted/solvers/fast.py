"""The default solver: exact major cycles around cheap primal-dual minor cycles."""

from collections.abc import Callable

import numpy as np

from pfb_faceted.geometry import Single
from pfb_faceted.operators.averaging import Averager
from pfb_faceted.operators.w_screens import quick_operator
from pfb_faceted.solvers.noise import Misfit, NoiseMeter
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.priors import Priors
from pfb_faceted.solvers.problem import Problem, Tuning
from pfb_faceted.solvers.warm_start import compact_sources
from pfb_faceted.terms.data import DataTerm
from pfb_faceted.terms.least_squares import LeastSquares

MOST_CYCLES, ITERATIONS, TOLERANCE = 20, 30, 5e-3
# The priors' weight, over the noise of the natural dirty image.
STRENGTH = 0.35
# What the priors may take from a pixel in one iteration, over that noise. It falls from the
# first figure, which fills the gaps in the uv plane quickly, to the second, which lets the
# short baselines settle.
FIRST_THRESHOLD, LAST_THRESHOLD = 1.0, 0.03
SETTLING_CYCLES = 7
FIRST_REWEIGHT = 2
# Before this cycle, coherent residuals are unfitted sky and say nothing of the calibration.
FIRST_ERROR_ESTIMATE = 4
RELAXATION = 1.5
LOW_RANK_SHARE = 0.5


class _Band:
    """One band's samples beside their averaged stand-in."""

    def __init__(self, problem: Problem, index: int) -> None:
        self.samples, self.gridder = problem.bands[index], problem.gridders[index]
        self.cells = Averager(problem.grid, self.samples)
        self.meter = NoiseMeter(problem.grid, self.samples, self.cells)
        operator = quick_operator(problem.grid, self.cells.uvw, problem.nthreads)
        self.fit = LeastSquares(operator, problem.grid, self.cells.uvw, self.cells.weight)

    def correct(self, model: Single, *, gradient: bool) -> Misfit:
        """Give the stand-in the exact residual at `model` and, if asked, the exact gradient."""
        fit, residual = self.fit, self.samples.vis - self.gridder.forward(model)
        mean = self.cells.mean(residual)
        fit.target = fit.operator.forward(model) + mean
        if gradient:
            fit.offset = -self.gridder.adjoint(self.samples.weight * residual)
            fit.operator.add_adjoint(fit.weight * mean, fit.offset)
        return self.meter.measure(residual)


class FastSolver:
    """Minimises ½ Σ_l scale_l Σ weight |Φ_l x_l - y_l|² plus the priors, over X ≥ 0.

    The scales make the weights inverse variances that sum to one in the mean band. A minor cycle
    replaces Φ with a quick operator on averaged samples. Each major cycle corrects its data by
    the exact residual, and reweights. While the solve settles, it also measures the noise and
    shortens the primal step; after that it corrects the gradient too, so that the fixed point
    is that of the exact problem.
    """

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self.problem, self.tuning = problem, tuning
        self.bands = problem.per_band(lambda index: _Band(problem, index))
        self.priors = Priors(problem.layout, tuning)
        data = DataTerm(problem.layout, {index: band.fit for index, band in self.bands.items()})
        shares = [1.0, 1.0, LOW_RANK_SHARE]
        self.loop = PrimalDual(
            problem.layout, list(zip([data, *self.priors.terms], shares, strict=False))
        )
        self.cycles, self.finished, self.converged = 0, False, False
        self.variances: dict[int, float] = {}
        self.noise = self.error_level = 1.0
        self.misfit = self.change = np.inf
        self._iterations = tuning.iterations or ITERATIONS
        self._most_cycles = tuning.cycles or MOST_CYCLES
        self._settling = min(SETTLING_CYCLES, self._most_cycles - 1)

    def advance(self, tick: Callable[[], None]) -> None:
        """Run one major cycle and its minor cycle."""
        if self.cycles == 0 and self.tuning.warm_start:
            self._warm_start()
        misfit_before = self.misfit
        self._major_cycle()
        self._minor_cycle(tick)
        self.cycles += 1
        tolerance = self.tuning.tolerance or TOLERANCE
        is_steady = abs(self.misfit - misfit_before) <= max(tolerance, 1e-4) * self.misfit
        self.converged = self.cycles > self._settling + 1 and is_steady and self.change <= tolerance
        self.finished = self.converged or self.cycles >= self._most_cycles

    def _warm_start(self) -> None:
        layout, problem = self.problem.layout, self.problem
        variances = {index: misfit.scatter for index, misfit in self._correct().items()}
        fits = {index: band.fit for index, band in self.bands.items()}
        uvw = {index: band.cells.uvw for index, band in self.bands.items()}
        with layout.adding_planes(self.loop.model) as planes:
            planes += compact_sources(problem, fits, uvw, variances)
        self.loop.extrapolated[...] = self.loop.model

    def _correct(self) -> dict[int, Misfit]:
        planes, exact = self.problem.layout.planes(self.loop.model), self.cycles > self._settling
        return self.problem.per_band(
            lambda index: self.bands[index].correct(planes[index], gradient=exact)
        )

    def _major_cycle(self) -> None:
        misfits = self._correct()
        if self.cycles <= self._settling:
            self._measure_noise(misfits)
        self._balance()
        chi_squares = (
            len(self.problem.bands[index]) * misfit.total / self.variances[index]
            for index, misfit in misfits.items()
        )
        self.misfit = self.problem.total(chi_squares) / self.problem.size
        allowed = np.inf if self.tuning.reweights is None else self.tuning.reweights
        is_due = FIRST_REWEIGHT <= self.cycles < FIRST_REWEIGHT + allowed
        if is_due or (self.cycles == 0 and allowed):
            self.priors.reweight(self.loop.model, self.noise * self.error_level)

    def _measure_noise(self, misfits: dict[int, Misfit]) -> None:
        self.variances = {index: misfit.scatter for index, misfit in misfits.items()}
        if self.cycles >= FIRST_ERROR_ESTIMATE:
            excess = self.problem.total(each.coherent / each.scatter for each in misfits.values())
            self.error_level = max(excess / self.problem.total([len(misfits)]), 1) ** 0.5

    def _balance(self) -> None:
        """Set the terms' weights and the primal step from the noise."""
        problem = self.problem
        precisions = (band.total_weight / self.variances[i] for i, band in problem.bands.items())
        precision = problem.total(precisions) / problem.total([len(problem.bands)])
        self.noise = (2 * precision) ** -0.5
        for index, band in self.bands.items():
            band.fit.scale = 1 / (self.variances[index] * precision)
        self.priors.set_strength(STRENGTH * self.noise * self.error_level)
        settled = min(self.cycles / self._settling, 1) if self._settling else 0.5
        threshold = FIRST_THRESHOLD * (LAST_THRESHOLD / FIRST_THRESHOLD) ** settled * self.noise
        self.loop.primal_step = threshold / sum(term.strength for term in self.priors.terms)

    def _minor_cycle(self, tick: Callable[[], None]) -> None:
        core = self.problem.layout.borders.core
        before = core(self.loop.model).copy()
        for remaining in range(self._iterations, 0, -1):
            self.loop.step(RELAXATION if remaining > 1 else 1.0)
            tick()
        self.change = self.loop.change_from(before)

    @property
    def progress(self) -> float:
        expected = min(max(self._settling + 3, self.cycles + 2), self._most_cycles)
        return self.loop.iterations / (self._iterations * expected)

    @property
    def status(self) -> str:
        return f"cycle {self.cycles + (not self.finished)}, misfit over noise {self.misfit:.4g}"
