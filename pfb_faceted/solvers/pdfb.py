"""The published solver: Algorithms 1 and 2 of Thouvenin et al., with the exact operator."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.geometry import Single
from pfb_faceted.operators.preconditioner import squared_norm
from pfb_faceted.solvers.noise import NoiseMeter
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.priors import Priors
from pfb_faceted.solvers.problem import Place, Problem, Tuning
from pfb_faceted.state import Patch
from pfb_faceted.terms.data import DataTerm
from pfb_faceted.terms.l2_balls import L2Balls

REWEIGHTS, MOST_ITERATIONS, TOLERANCE = 5, 2000, 5e-5
# Iterations between looks at the residual, each of which costs half an iteration.
STAGE = 20
FEASIBLE = 1.01


class _Band:
    """One band's blocks, with the meter that gives their bounds."""

    def __init__(self, problem: Problem, index: int) -> None:
        self.samples, self.gridder = problem.bands[index], problem.gridders[index]
        self.fit = L2Balls(self.gridder, self.samples)
        self.meter = NoiseMeter(problem.grid, self.samples)
        weight = self.samples.weight.astype(float)
        self.norm = squared_norm(self.gridder, weight, problem.grid.shape, self.samples.crew)
        self.variance = 1.0

    def inspect(self, model: Single, *, rebound: bool) -> float:
        """Return the squared misfit of `model` and, if asked, set the bounds from its residual."""
        residual = self.samples.vis - self.gridder.forward(model)
        if rebound:
            variances = self.meter.block_variances(residual)
            self.fit.bounds[:] = self.meter.bounds(variances)
            self.variance = float(np.average(variances, weights=self.samples.blocks.counts))
        return self.samples.chi_square(residual)


class PdfbSolver:
    """Minimises the priors over X ≥ 0, subject to ‖√weight (Φx - y)‖ ≤ ε in every data block.

    The steps are the paper's: every dual step is one. The priors' weight and floor are the noise
    over the operator's norm, as in the authors' later work. The noise, and with it ε, is measured
    on the residuals of the first solve and then held.
    """

    def __init__(self, problem: Problem, tuning: Tuning, place: Place) -> None:
        self.problem, self.tuning, self.place = problem, tuning, place
        self.bands = problem.per_band(lambda index: _Band(problem, index))
        self.priors = Priors(problem.layout, tuning)
        self.priors.set_strength(place.level)
        data = DataTerm(problem.layout, {index: band.fit for index, band in self.bands.items()})
        count = 1 + len(self.priors.terms)
        self.loop = PrimalDual(data, self.priors.terms, [1.0] * count, 0.99 / count)
        self._before = np.zeros_like(problem.layout.borders.core(self.loop.model))
        self._most_iterations = tuning.iterations or MOST_ITERATIONS
        self._reweights = REWEIGHTS if tuning.reweights is None else tuning.reweights
        self._tolerance = tuning.tolerance or TOLERANCE

    def advance(self) -> None:
        """Run an iteration of Algorithm 2, and a step of Algorithm 1 if it ends a solve."""
        place = self.place
        if place.iterations == 0:
            self._inspect()
        self.loop.step()
        place.steps, place.iterations = place.steps + 1, place.iterations + 1
        is_last = place.steps >= self._most_iterations
        if is_last or place.steps % STAGE == 0:
            self._inspect()
            change = self.loop.last_change()
            is_solved = change <= self._tolerance and place.misfit <= FEASIBLE
            if is_solved or is_last or change <= self._tolerance / 10:
                self._end_solve(is_solved)

    def state(self) -> Iterator[Patch]:
        yield from self.loop.state()
        yield from self.problem.layout.patches("before", self._before)

    def _inspect(self) -> None:
        place, problem, rebound = self.place, self.problem, self.place.cycles == 0
        planes = problem.layout.planes(self.loop.model)
        misfits = problem.per_band(lambda i: self.bands[i].inspect(planes[i], rebound=rebound))
        allowed = problem.total(np.sum(band.fit.bounds**2) for band in self.bands.values())
        place.misfit = (problem.total(misfits.values()) / allowed) ** 0.5
        if rebound:
            place.variances = problem.every_band({i: b.variance for i, b in self.bands.items()})
            scales = problem.total(band.variance / band.norm for band in self.bands.values())
            place.level = (scales / problem.total([len(self.bands)])) ** 0.5
            self.priors.set_strength(place.level)

    def _end_solve(self, is_solved: bool) -> None:
        place = self.place
        is_steady = self.loop.change_from(self._before) <= 2 * self._tolerance
        place.converged = is_solved
        place.finished = place.cycles >= self._reweights or (place.cycles > 0 and is_steady)
        place.cycles, place.steps = place.cycles + 1, 0
        if not place.finished:
            self._before[...] = self.problem.layout.borders.core(self.loop.model)
            self.priors.reweight(self.loop.model, place.level)

    @property
    def progress(self) -> float:
        return (self.place.cycles + self.place.steps / self._most_iterations) / (
            self._reweights + 1
        )

    @property
    def status(self) -> str:
        place = self.place
        return (
            f"solve {place.cycles + (place.steps > 0)}, iteration {place.iterations},"
            f" misfit over bound {place.misfit:.4g}"
        )
