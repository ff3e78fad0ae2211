"""The default solver: exact major cycles around cheap primal-dual minor cycles."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.geometry import Single
from pfb_faceted.operators.averaging import Averager
from pfb_faceted.solvers.noise import Misfit, NoiseMeter
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.priors import Priors
from pfb_faceted.solvers.problem import Place, Problem, Tuning
from pfb_faceted.solvers.warm_start import compact_sources
from pfb_faceted.state import Patch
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
        self.fit = LeastSquares(problem.grid, self.cells, problem.nthreads)

    def correct(self, model: Single, *, gradient: bool) -> Misfit:
        """Give the stand-in the exact residual at `model` and, if asked, the exact gradient."""
        fit, residual = self.fit, self.samples.vis - self.gridder.forward(model)
        mean = self.cells.mean(residual)[fit.own]
        fit.target = fit.operator.forward(model) + mean
        if gradient:
            offset = -self.gridder.adjoint(self.samples.weight * residual)
            fit.operator.add_adjoint(fit.weight * mean, offset)
            offset = self.samples.crew.sum_image(offset)
            fit.offset = offset if self.samples.crew.leads else None
        return self.meter.measure(residual)


class FastSolver:
    """Minimises ½ Σ_l scale_l Σ weight |Φ_l x_l - y_l|² plus the priors, over X ≥ 0.

    The scales make the weights inverse variances that sum to one in the mean band. A minor cycle
    replaces Φ with a quick operator on averaged samples. Each major cycle corrects its data by
    the exact residual, and reweights. While the solve settles, it also measures the noise and
    shortens the primal step; after that it corrects the gradient too, so that the fixed point
    is that of the exact problem.
    """

    def __init__(self, problem: Problem, tuning: Tuning, place: Place) -> None:
        self.problem, self.tuning, self.place, layout = problem, tuning, place, problem.layout
        self.bands = problem.per_band(lambda index: _Band(problem, index))
        self.priors = Priors(layout, tuning)
        data = DataTerm(layout, {index: band.fit for index, band in self.bands.items()})
        shares = [1.0, 1.0, LOW_RANK_SHARE][: 1 + len(self.priors.terms)]
        self.loop = PrimalDual(data, self.priors.terms, shares, 1.0)
        self._before = np.zeros_like(layout.borders.core(self.loop.model))
        self._iterations = tuning.iterations or ITERATIONS
        self._most_cycles = tuning.cycles or MOST_CYCLES
        self._settling = min(SETTLING_CYCLES, self._most_cycles - 1)
        if place.steps:
            self._balance()
            if place.cycles > self._settling and layout.crew.leads:
                for band in self.bands.values():
                    band.fit.offset = np.zeros(problem.grid.shape, np.float32)

    def advance(self) -> None:
        place = self.place
        if place.iterations == 0 and self.tuning.warm_start:
            self._warm_start()
        if place.steps == 0:
            self._major_cycle()
        place.steps, place.iterations = place.steps + 1, place.iterations + 1
        self.loop.step(RELAXATION if place.steps < self._iterations else 1.0)
        if place.steps == self._iterations:
            self._end_cycle()

    def state(self) -> Iterator[Patch]:
        yield from self.loop.state()
        yield from self.problem.layout.patches("before", self._before)

    def _warm_start(self) -> None:
        variances = {index: misfit.scatter for index, misfit in self._correct().items()}
        fits = {index: band.fit for index, band in self.bands.items()}
        cells = {index: band.cells for index, band in self.bands.items()}
        sources = compact_sources(self.problem, fits, cells, variances)
        self.problem.layout.add_planes(sources * self.problem.layout.crew.leads, self.loop.model)()
        self.loop.extrapolated[...] = self.loop.model

    def _correct(self) -> dict[int, Misfit]:
        planes = self.problem.layout.planes(self.loop.model)
        exact = self.place.cycles > self._settling
        return self.problem.per_band(
            lambda index: self.bands[index].correct(planes[index], gradient=exact)
        )

    def _major_cycle(self) -> None:
        place, problem, misfits = self.place, self.problem, self._correct()
        if place.cycles <= self._settling:
            self._measure_noise(misfits)
        self._balance()
        chi_squares = (
            problem.bands[index].count * misfit.total / self._variance(index)
            for index, misfit in misfits.items()
        )
        place.misfit_before, place.misfit = place.misfit, problem.total(chi_squares) / problem.size
        allowed = np.inf if self.tuning.reweights is None else self.tuning.reweights
        is_due = FIRST_REWEIGHT <= place.cycles < FIRST_REWEIGHT + allowed
        if is_due or (place.cycles == 0 and allowed):
            self.priors.reweight(self.loop.model, place.level * place.error_level)
        self._before[...] = problem.layout.borders.core(self.loop.model)

    def _variance(self, index: int) -> float:
        return self.place.variances[self.problem.layout.own_bands[index]]

    def _measure_noise(self, misfits: dict[int, Misfit]) -> None:
        place, problem = self.place, self.problem
        place.variances = problem.every_band({i: each.scatter for i, each in misfits.items()})
        count = problem.total([len(misfits)])
        precisions = (band.total_weight / self._variance(i) for i, band in problem.bands.items())
        place.level = (2 * problem.total(precisions) / count) ** -0.5
        if place.cycles >= FIRST_ERROR_ESTIMATE:
            excess = problem.total(each.coherent / each.scatter for each in misfits.values())
            place.error_level = max(excess / count, 1) ** 0.5

    def _balance(self) -> None:
        """Set the terms' weights and the primal step from the noise."""
        place = self.place
        for index, band in self.bands.items():
            band.fit.scale = 2 * place.level**2 / self._variance(index)
        self.priors.set_strength(STRENGTH * place.level * place.error_level)
        settled = min(place.cycles / self._settling, 1) if self._settling else 0.5
        threshold = FIRST_THRESHOLD * (LAST_THRESHOLD / FIRST_THRESHOLD) ** settled * place.level
        self.loop.primal_step = threshold / sum(term.strength for term in self.priors.terms)

    def _end_cycle(self) -> None:
        place, tolerance = self.place, self.tuning.tolerance or TOLERANCE
        place.cycles, place.steps = place.cycles + 1, 0
        is_still = self.loop.change_from(self._before) <= tolerance
        is_steady = abs(place.misfit - place.misfit_before) <= max(tolerance, 1e-4) * place.misfit
        place.converged = place.cycles > self._settling + 1 and is_steady and is_still
        place.finished = place.converged or place.cycles >= self._most_cycles

    @property
    def progress(self) -> float:
        expected = min(max(self._settling + 3, self.place.cycles + 2), self._most_cycles)
        return self.place.iterations / (self._iterations * expected)

    @property
    def status(self) -> str:
        place = self.place
        return f"cycle {place.cycles + (place.steps > 0)}, misfit over noise {place.misfit:.4g}"
