"""The published solver: Algorithms 1 and 2 of Thouvenin et al., with the exact operator,
and the adaptive bounds of Dabbech et al. (2018)."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.geometry import Single
from pfb_faceted.solvers.bounds import BoundedBand
from pfb_faceted.solvers.divergence import Lookout
from pfb_faceted.solvers.primal_dual import PrimalDual
from pfb_faceted.solvers.priors import Priors
from pfb_faceted.solvers.problem import BandResult, Place, Problem, Tuning
from pfb_faceted.state import Patch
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

    def __init__(self, problem: Problem, tuning: Tuning, place: Place) -> None:
        self.problem, self.tuning, self.place = problem, tuning, place
        self.bands = problem.per_band(lambda index: BoundedBand(problem, index))
        self.priors = Priors(problem.layout, tuning)
        self.priors.set_strength(place.level)
        data = DataTerm(problem.layout, {index: band.fit for index, band in self.bands.items()})
        count = 1 + len(self.priors.terms)
        self.loop = PrimalDual(
            data, self.priors.terms, [1.0] * count, 0.99 / count, problem.allowed_tile()
        )
        self._before = np.zeros_like(problem.layout.borders.core(self.loop.model))
        self._lookout = Lookout(place, self.loop.model_state(), DIVERGED)
        self._most_iterations = tuning.iterations or MOST_ITERATIONS
        self._reweights = REWEIGHTS if tuning.reweights is None else tuning.reweights
        self._tolerance = tuning.tolerance or TOLERANCE

    def advance(self) -> None:
        """Run an iteration of Algorithm 2, and a step of Algorithm 1 if it ends a solve."""
        place = self.place
        if place.iterations == 0:
            self._start()
        self.loop.step()
        place.steps, place.iterations = place.steps + 1, place.iterations + 1
        is_last = place.steps >= self._most_iterations
        if not is_last and place.steps % STAGE:
            return
        if self._lookout.has_diverged(self._inspect()):
            return
        change, adapts = self.loop.last_change(), self.tuning.adapt_bounds
        has_adapted = (
            adapts and (is_last or change <= SATURATED * self._tolerance) and self._adapt()
        )
        is_solved = change <= self._tolerance and place.misfit <= FEASIBLE and not has_adapted
        if is_solved or is_last or (change <= self._tolerance / 10 and not adapts):
            self._end_solve(is_solved)

    def state(self) -> Iterator[Patch]:
        yield from self.loop.state()
        yield from self.problem.layout.patches("before", self._before)
        yield from self.problem.band_state(self.bands)
        yield from self._lookout.state()

    def result(self, index: int, plane: Single) -> BandResult:
        band = self.bands[index]
        return BandResult(plane, band.samples.weight, band.report)

    def _start(self) -> None:
        problem, bands, kind = self.problem, self.bands, self.tuning.bounds
        if problem.guide.start:
            starts = [problem.start(index) for index in range(len(problem.layout.own_bands))]
            self.loop.add_planes(np.reshape(starts, (-1, *problem.grid.shape)).astype(np.float32))
        if kind == "nnls":
            problem.per_band(lambda index: bands[index].bound_by(bands[index].non_negative_fit()))
        elif kind == "model":
            problem.per_band(lambda index: bands[index].bound_by(problem.start(index)))
        self._inspect()
        if problem.guide.start and self._reweights:
            self._reweight()

    def _inspect(self) -> float:
        """Return χ², having measured the noise if that is still to do."""
        place, problem, bands = self.place, self.problem, self.bands
        planes = problem.layout.planes(self.loop.model)
        problem.per_band(lambda index: bands[index].inspect(planes[index]))
        if place.cycles == place.adaptations == 0:
            self._measure_noise()
        allowed = problem.total(np.sum(band.fit.bounds**2) for band in bands.values())
        total = problem.total(np.sum(band.norms**2) for band in bands.values())
        place.record((total / allowed) ** 0.5)
        return max(total, allowed) if np.isfinite(total) else total

    def _measure_noise(self) -> None:
        place, problem, bands = self.place, self.problem, self.bands
        # True weights are the inverse variances of the real and of the imaginary part.
        given = None if self.tuning.learn_weights else 2 / (problem.unit**2 * problem.weight_unit)
        variances = {index: given or band.misfit.band_scatter for index, band in bands.items()}
        weights = {
            i: band.samples.total(band.samples.weight.__getitem__) for i, band in bands.items()
        }
        place.variances = problem.every_band(variances)
        place.noise = problem.every_band({i: (variances[i] / 2 / weights[i]) ** 0.5 for i in bands})
        scales = problem.total(variances[index] / band.norm for index, band in bands.items())
        place.level = (scales / problem.total([len(bands)])) ** 0.5
        self.priors.set_strength(place.level)
        for band in bands.values() if self.tuning.bounds == "chi-square" else ():
            band.bound_by_noise(given)

    def _adapt(self) -> bool:
        changed = self.problem.total(b.adapt(self.place.iterations) for b in self.bands.values())
        self.place.adaptations += int(changed)
        return changed > 0

    def _reweight(self) -> None:
        if self.tuning.reweighting == "adaptive-ppd":
            self.priors.reweight_by_peak(self.loop.model, FLOOR_DECAY ** max(self.place.cycles, 1))
        else:
            self.priors.reweight(self.loop.model, self.place.level)

    def _end_solve(self, is_solved: bool) -> None:
        place = self.place
        is_steady = self.loop.change_from(self._before) <= 2 * self._tolerance
        place.converged = is_solved
        place.finished = place.cycles >= self._reweights or (place.cycles > 0 and is_steady)
        place.cycles, place.steps = place.cycles + 1, 0
        if not place.finished:
            self._before[...] = self.problem.layout.borders.core(self.loop.model)
            self._reweight()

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
