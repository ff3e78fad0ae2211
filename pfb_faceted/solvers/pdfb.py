"""The published solver: Algorithms 1 and 2 of Thouvenin et al., with the exact operator."""

from collections.abc import Callable

import numpy as np

from pfb_faceted.geometry import Single
from pfb_faceted.operators.preconditioner import squared_norm
from pfb_faceted.solvers.noise import NoiseMeter
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.priors import Priors
from pfb_faceted.solvers.problem import Problem, Tuning
from pfb_faceted.terms.data import DataTerm
from pfb_faceted.terms.l2_balls import L2Balls

REWEIGHTS, MOST_ITERATIONS, TOLERANCE = 5, 2000, 5e-5
# Iterations between looks at the residual, each of which costs half an iteration.
STAGE = 20
FEASIBLE = 1.01


class _Band:
    """One band's blocks, with the meters that give their bounds."""

    def __init__(self, problem: Problem, index: int) -> None:
        self.samples, self.gridder = problem.bands[index], problem.gridders[index]
        self.fit = L2Balls(self.gridder, self.samples)
        self.meters = [NoiseMeter(problem.grid, self.samples.block(b)) for b in self.samples.blocks]
        self.norm = squared_norm(
            self.gridder, self.samples.weight.astype(float), problem.grid.shape
        )
        self.variance = 1.0

    def inspect(self, model: Single, *, rebound: bool) -> float:
        """Return the squared misfit of `model` and, if asked, set the bounds from its residual."""
        residual = self.samples.vis - self.gridder.forward(model)
        if rebound:
            pairs = list(zip(self.meters, self.samples.blocks, strict=True))
            variances = [meter.measure(residual[block]).scatter for meter, block in pairs]
            self.fit.bounds[:] = list(map(NoiseMeter.bound, self.meters, variances))
            self.variance = float(np.average(variances, weights=self.samples.block_sizes))
        return self.samples.chi_square(residual)


class PdfbSolver:
    """Minimises the priors over X ≥ 0, subject to ‖√weight (Φx - y)‖ ≤ ε in every data block.

    The steps are the paper's: every dual step is one. The priors' weight and floor are the noise
    over the operator's norm, as in the authors' later work. The noise, and with it ε, is measured
    on the residuals of the first solve and then held.
    """

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self.problem, self.tuning = problem, tuning
        self.bands = problem.per_band(lambda index: _Band(problem, index))
        self.priors = Priors(problem.layout, tuning)
        data = DataTerm(problem.layout, {index: band.fit for index, band in self.bands.items()})
        terms = [(term, 1.0) for term in (data, *self.priors.terms)]
        self.loop = PrimalDual(problem.layout, terms, 0.99 / len(terms))
        self.cycles, self.finished, self.converged = 0, False, False
        self.variances: dict[int, float] = {}
        self.level, self.misfit, self.change = 1.0, np.inf, np.inf
        self._solve_began = 0
        self._last_solution = problem.layout.borders.core(self.loop.model).copy()
        self._most_iterations = tuning.iterations or MOST_ITERATIONS
        self._reweights = REWEIGHTS if tuning.reweights is None else tuning.reweights
        self._tolerance = tuning.tolerance or TOLERANCE

    def advance(self, tick: Callable[[], None]) -> None:
        """Run a few iterations of Algorithm 2, and a step of Algorithm 1 if they end a solve."""
        if self.loop.iterations == 0:
            self._inspect()
        for _ in range(min(STAGE, self._most_iterations - self._solve_length)):
            self.change = self.loop.step()
            tick()
        self._inspect()
        is_solved = self.change <= self._tolerance and self.misfit <= FEASIBLE
        is_stuck = self.change <= self._tolerance / 10
        if is_solved or is_stuck or self._solve_length >= self._most_iterations:
            self._end_solve(is_solved)

    def _inspect(self) -> None:
        problem, rebound = self.problem, self.cycles == 0
        planes = problem.layout.planes(self.loop.model)
        misfits = problem.per_band(lambda i: self.bands[i].inspect(planes[i], rebound=rebound))
        allowed = problem.total(np.sum(band.fit.bounds**2) for band in self.bands.values())
        self.misfit = (problem.total(misfits.values()) / allowed) ** 0.5
        self.variances = {index: band.variance for index, band in self.bands.items()}
        scales = problem.total(band.variance / band.norm for band in self.bands.values())
        self.level = (scales / problem.total([len(self.bands)])) ** 0.5
        self.priors.set_strength(self.level)

    def _end_solve(self, is_solved: bool) -> None:
        is_steady = self.loop.change_from(self._last_solution) <= 2 * self._tolerance
        self.converged = is_solved
        self.finished = self.cycles >= self._reweights or (self.cycles > 0 and is_steady)
        self.cycles, self._solve_began = self.cycles + 1, self.loop.iterations
        if not self.finished:
            self._last_solution[...] = self.problem.layout.borders.core(self.loop.model)
            self.priors.reweight(self.loop.model, self.level)

    @property
    def _solve_length(self) -> int:
        return self.loop.iterations - self._solve_began

    @property
    def progress(self) -> float:
        return (self.cycles + self._solve_length / self._most_iterations) / (self._reweights + 1)

    @property
    def status(self) -> str:
        return (
            f"solve {self.cycles + (not self.finished)}, iteration {self.loop.iterations},"
            f" misfit over bound {self.misfit:.4g}, change {self.change:.1e}"
        )
