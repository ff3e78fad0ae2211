"""The scheme around MUFFIN's iterations: a Wiener start, ADA-PT, and then a plain solve."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.geometry import Single
from pfb_faceted.solvers import ada_pt
from pfb_faceted.solvers.cube_data import CubeData
from pfb_faceted.solvers.problem import Place
from pfb_faceted.solvers.splittings import SPLITTINGS, Objective, Splitting
from pfb_faceted.solvers.wiener import Wiener
from pfb_faceted.state import Patch
from pfb_faceted.terms.saturation import VALUE

# The paper's Δ: iterations between updates of the weights, which are also a major cycle.
CYCLE = 10
MOST_ITERATIONS, TOLERANCE = 2000, 2e-3
# The default tolerance is this much looser while the misfit changes by less than this share.
LOOSER, UNSEEN = 4, 1e-4
# Cycles in which the derivatives build up before the first update, and the most with updates.
WARMING, MOST_UPDATES = 2, 60
# The derivatives mean little while the misfit changes by this share in a cycle. An update waits
# for that to end, but for no more than so many cycles.
STEADY, PATIENCE = 0.05, 4
# The first μ and γ over noise · √λ, the threshold that shrinks a coefficient as the filter does.
FIRST_WEIGHTS = 0.15, 2.0
# The tuning goes no lower than this share of those. The risk is blind to what the array does not
# measure, and without a prior the model falls apart into spikes there.
LEAST_WEIGHTS = 0.02
# What the priors may take from a pixel in one iteration, over the filter's scale, noise / √λ.
TAKE = 0.07
# Priors under this share of that threshold lengthen the step no further: the data would ring.
WEAKEST = 0.3
# The default ε over λ.
TIKHONOV = {"primal-dual": 0.0, "admm": 0.01, "dual-pg": 0.3}


@dataclass(frozen=True)
class Recipe:
    """The choices that shape a solve, in Jy where they have a unit. None leaves it to the data.

    Attributes:
        weights: μ and γ. Those that are given stay as they are, unless `tune_given`.
        flat: whether every α_n and β_l is one.
    """

    splitting: str = "primal-dual"
    basis: str = "daubechies"
    weights: tuple[float | None, float | None] = (None, None)
    tune_given: bool = False
    flat: bool = False
    tikhonov: float | None = None
    noise: float | None = None
    iterations: int | None = None
    tolerance: float | None = None


@dataclass
class MuffinPlace(Place):
    """Also where the tuning stands, in the data's units.

    Attributes:
        weights: μ and γ.
        strides: the last changes of their logarithms; zero for one that is not being tuned.
        nudge: the paper's ε.
        tuning: the iteration, μ, γ and PSURE at each update.
    """

    weights: list[float] = field(default_factory=list)
    strides: list[float] = field(default_factory=list)
    nudge: float = 0.0
    tuning: list[list[float]] = field(default_factory=list)


class MuffinSolver:
    """While it tunes, it runs on the data and on nudged data, each with two derivatives."""

    def __init__(
        self, data: CubeData, recipe: Recipe, allowed: list[NDArray[np.bool_]], place: MuffinPlace
    ) -> None:
        self.data, self.recipe, self.place, self.layout = data, recipe, place, data.layout
        self._given_noise = recipe.noise / data.unit if recipe.noise else None
        wiener = Wiener(self.layout, data.fits, self._given_noise or data.noise)
        self._scale, self._threshold = (wiener.noise * wiener.constant**p for p in (-0.5, 0.5))
        self._defaults = np.multiply(FIRST_WEIGHTS, self._threshold)
        self.objective = self._objective(wiener, allowed)
        if not place.iterations:
            self._begin(wiener)
        self.runs = [self._run(3, nudge) for nudge in (0, place.nudge)] if self.is_tuning else []
        self.runs = self.runs or [self._run(1, 0)]
        for run in self.runs:
            run.model[:, VALUE] = wiener.planes
        self._before = wiener.planes
        self._most_iterations = recipe.iterations or MOST_ITERATIONS

    def _objective(self, wiener: Wiener, allowed: list[NDArray[np.bool_]]) -> Objective:
        recipe, fits, (bands, pixels) = self.recipe, self.data.fits, wiener.shares()
        if recipe.flat:
            bands[...], pixels[...] = 1, 1
        # A blank band is only a bridge between its neighbours.
        bands *= np.isin(np.arange(len(bands)), list(fits))
        tikhonov = TIKHONOV[recipe.splitting] * wiener.constant
        tikhonov = tikhonov if recipe.tikhonov is None else recipe.tikhonov
        return Objective(self.layout, fits, recipe.basis, bands, pixels, tikhonov, allowed)

    def _begin(self, wiener: Wiener) -> None:
        place, data = self.place, self.data
        for given, default in zip(self.recipe.weights, self._defaults.tolist(), strict=True):
            place.weights.append(default if given is None else given / data.unit)
            is_tuned = given is None or (self.recipe.tune_given and given > 0)
            place.strides.append(ada_pt.FIRST_STRIDE * is_tuned)
        place.nudge = self._nudge_for(wiener.noise)
        own = [data.fits.get(index) for index in range(len(self.layout.own_bands))]
        noise = [(self._given_noise or fit.noise) if fit else 0 for fit in own]
        place.noise = self.layout.every_band(noise).tolist()

    def _nudge_for(self, noise: float) -> float:
        return float(4 * noise * self.layout.image.size**-0.3)

    def _run(self, orders: int, nudge: float) -> Splitting:
        return SPLITTINGS[self.recipe.splitting](self.objective, orders, nudge)

    @property
    def is_tuning(self) -> bool:
        return any(self.place.strides)

    def plane(self, index: int) -> Single:
        return self.runs[0].plane(index)

    def state(self) -> Iterator[Patch]:
        yield from self.data.state()
        for band, plane in zip(self.layout.own_bands, self._before, strict=True):
            yield Patch(f"before/{band}", (0, 0), plane)
        for name, run in zip(("plain", "nudged"), self.runs, strict=False):
            yield from (patch.under(name) for patch in run.state())

    def advance(self) -> None:
        place = self.place
        if place.steps == 0:
            self.data.major_cycle(self.plane)
        # A Daubechies weight acts on eight bases; the spectral one is lighter where there is flux.
        strength = np.dot([3, 1 / 3], place.weights)
        pace = float(TAKE * self._scale / max(strength, WEAKEST * self._threshold))
        for run in self.runs:
            run.step(place.weights, pace)
        place.steps, place.iterations = place.steps + 1, place.iterations + 1
        if place.steps == CYCLE or place.iterations >= self._most_iterations:
            self._end_cycle()

    def _end_cycle(self) -> None:
        place, was_tuning = self.place, self.is_tuning
        place.cycles, place.steps = place.cycles + 1, 0
        change = self._inspect()
        if was_tuning and place.cycles >= WARMING:
            self._tune()
        is_unseen = abs(place.misfit - place.misfit_before) <= UNSEEN * place.misfit
        tolerance = self.recipe.tolerance or TOLERANCE * (LOOSER if is_unseen else 1)
        place.converged = not was_tuning and change <= tolerance
        place.finished = place.converged or place.iterations >= self._most_iterations

    def _inspect(self) -> float:
        """Record the misfit, and return the model's relative change since the last look."""

        def sums(index: int) -> list[float]:
            plane, before, misfit = self.plane(index), self._before[index], [0.0, 0.0]
            if fit := self.data.fits.get(index):
                residual = fit.operator.forward(plane) - fit.target
                variance = self.place.noise[self.layout.own_bands[index]] ** 2
                misfit = [fit.product(*[each] * 2) for each in (residual, fit.probe)]
                misfit[1] *= variance
            squares = [np.sum(np.square(each), dtype=float) for each in (plane - before, plane)]
            before[...] = plane
            return [*misfit, *squares]

        own = self.layout.threads.map(sums, range(len(self._before)))
        left, expected, moved, size = self.layout.every_band(own, (4,)).sum(axis=0).tolist()
        self.place.record(left / expected if expected else 0.0)
        # A model that is far below the noise is as good as empty.
        return float(moved / max(size, (0.01 * self.data.noise) ** 2)) ** 0.5

    def _tune(self) -> None:
        place, (plain, nudged) = self.place, self.runs
        is_steady = abs(place.misfit - place.misfit_before) <= STEADY * place.misfit
        is_late = 4 * place.iterations >= 3 * self._most_iterations
        waited = place.iterations - (place.tuning[-1][0] if place.tuning else 0)
        if not (is_steady or is_late or waited >= PATIENCE * CYCLE):
            return
        risk = ada_pt.assess(plain, nudged, self._given_noise, self.data.floors)
        place.misfit *= float(np.dot(place.noise, place.noise) / (risk.noise @ risk.noise or 1))
        place.noise = risk.noise.tolist()
        place.tuning.append([place.iterations, *place.weights, risk.psure])
        room = np.log(self._defaults * LEAST_WEIGHTS / np.maximum(place.weights, 1e-300))
        place.strides = ada_pt.next_strides(place.strides, risk, room)
        place.weights = np.multiply(place.weights, np.exp(place.strides)).tolist()
        is_late = is_late or len(place.tuning) >= MOST_UPDATES
        if is_late or (is_steady and ada_pt.has_settled(place.strides)):
            self._end_tuning()
        elif risk.noise.any():
            self._rescale(self._nudge_for(np.median(risk.noise[risk.noise > 0])) / place.nudge)

    def _rescale(self, factor: float) -> None:
        """Keep the nudge in proportion to the noise, without a jolt to the nudged run."""
        if not 0.6 < factor < 1.6:
            plain, nudged = self.runs
            self.place.nudge = nudged.nudge = factor * nudged.nudge
            for base, other in zip(plain.state(), nudged.state(), strict=True):
                other.values[...] = base.values + np.float32(factor) * (other.values - base.values)

    def _end_tuning(self) -> None:
        plain, self.place.strides = self.runs[0], [0.0, 0.0]
        self.runs.clear()
        self.runs.append(self._run(1, 0))
        for old, new in zip(plain.state(), self.runs[0].state(), strict=True):
            new.values[...] = old.values[:1]

    @property
    def progress(self) -> float:
        """Tuning takes about 20 cycles, and most of the time."""
        place = self.place
        share = place.iterations / (place.iterations + 100)
        return share if self.is_tuning or not place.tuning else (1 + share) / 2

    @property
    def status(self) -> str:
        place = self.place
        spatial, spectral = (self.data.unit * weight for weight in place.weights)
        return (
            f"iteration {place.iterations}, {'tuning ' * self.is_tuning}weights {spatial:.3g} and"
            f" {spectral:.3g}, misfit over noise {place.misfit:.4g}"
        )
