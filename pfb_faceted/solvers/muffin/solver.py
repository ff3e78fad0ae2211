"""The scheme around MUFFIN's iterations: a Wiener start, ADA-PT, and then a plain solve."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers.muffin import ada_pt
from pfb_faceted.solvers.muffin.cube_data import CubeData
from pfb_faceted.solvers.muffin.l1_dual_step import VALUE
from pfb_faceted.solvers.muffin.splittings import SPLITTINGS, Objective, Splitting
from pfb_faceted.solvers.muffin.wiener import Wiener
from pfb_faceted.solvers.problem import SolverState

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
SHRINKAGE_PER_STEP = 0.07
# Priors under this share of that threshold lengthen the step no further: the data would ring.
WEAKEST = 0.3
# The default ε over λ.
TIKHONOV = {"primal-dual": 0.0, "admm": 0.01, "dual-pg": 0.3}


@dataclass(frozen=True)
class MuffinOptions:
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
class MuffinState(SolverState):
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
        self,
        data: CubeData,
        options: MuffinOptions,
        allowed: list[NDArray[np.bool_]],
        state: MuffinState,
    ) -> None:
        self.data, self.options, self.state, self.partition = data, options, state, data.partition
        self._given_noise = options.noise / data.unit if options.noise else None
        wiener = Wiener(self.partition, data.fits, self._given_noise or data.noise)
        self._scale, self._threshold = (wiener.noise * wiener.constant**p for p in (-0.5, 0.5))
        self._defaults = np.multiply(FIRST_WEIGHTS, self._threshold)
        self.objective = self._objective(wiener, allowed)
        if not state.iterations:
            self._begin(wiener)
        self.runs = [self._run(3, nudge) for nudge in (0, state.nudge)] if self.is_tuning else []
        self.runs = self.runs or [self._run(1, 0)]
        for run in self.runs:
            run.model[:, VALUE] = wiener.planes
        self._before = wiener.planes
        self._most_iterations = options.iterations or MOST_ITERATIONS

    def _objective(self, wiener: Wiener, allowed: list[NDArray[np.bool_]]) -> Objective:
        options, fits, (bands, pixels) = self.options, self.data.fits, wiener.shares()
        if options.flat:
            bands[...], pixels[...] = 1, 1
        # A blank band is only a bridge between its neighbours.
        bands *= np.isin(np.arange(len(bands)), list(fits))
        tikhonov = TIKHONOV[options.splitting] * wiener.constant
        tikhonov = tikhonov if options.tikhonov is None else options.tikhonov
        return Objective(self.partition, fits, options.basis, bands, pixels, tikhonov, allowed)

    def _begin(self, wiener: Wiener) -> None:
        state, data = self.state, self.data
        for given, default in zip(self.options.weights, self._defaults.tolist(), strict=True):
            state.weights.append(default if given is None else given / data.unit)
            is_tuned = given is None or (self.options.tune_given and given > 0)
            state.strides.append(ada_pt.FIRST_STRIDE * is_tuned)
        state.nudge = self._nudge_for(wiener.noise)
        own = [data.fits.get(index) for index in range(len(self.partition.own_bands))]
        noise = [(self._given_noise or fit.noise) if fit else 0 for fit in own]
        state.noise = self.partition.every_band(noise).tolist()

    def _nudge_for(self, noise: float) -> float:
        return float(4 * noise * self.partition.image.size**-0.3)

    def _run(self, orders: int, nudge: float) -> Splitting:
        return SPLITTINGS[self.options.splitting](self.objective, orders, nudge)

    @property
    def is_tuning(self) -> bool:
        return any(self.state.strides)

    def plane(self, index: int) -> Float32Array:
        return self.runs[0].plane(index)

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.data.state_slices()
        for band, plane in zip(self.partition.own_bands, self._before, strict=True):
            yield StateSlice(f"before/{band}", (0, 0), plane)
        for name, run in zip(("plain", "nudged"), self.runs, strict=False):
            yield from (state_slice.under(name) for state_slice in run.state_slices())

    def advance(self) -> None:
        state = self.state
        if state.steps == 0:
            self.data.major_cycle(self.plane)
        # A Daubechies weight acts on eight bases; the spectral one is lighter where there is flux.
        strength = np.dot([3, 1 / 3], state.weights)
        primal_step = float(
            SHRINKAGE_PER_STEP * self._scale / max(strength, WEAKEST * self._threshold)
        )
        for run in self.runs:
            run.step(state.weights, primal_step)
        state.steps, state.iterations = state.steps + 1, state.iterations + 1
        if state.steps == CYCLE or state.iterations >= self._most_iterations:
            self._end_cycle()

    def _end_cycle(self) -> None:
        state, was_tuning = self.state, self.is_tuning
        state.cycles, state.steps = state.cycles + 1, 0
        change = self._inspect()
        if was_tuning and state.cycles >= WARMING:
            self._tune()
        is_unseen = abs(state.misfit - state.misfit_before) <= UNSEEN * state.misfit
        tolerance = self.options.tolerance or TOLERANCE * (LOOSER if is_unseen else 1)
        state.converged = not was_tuning and change <= tolerance
        state.finished = state.converged or state.iterations >= self._most_iterations

    def _inspect(self) -> float:
        """Record the misfit, and return the model's relative change since the last look."""

        def sums(index: int) -> list[float]:
            plane, before, misfit = self.plane(index), self._before[index], [0.0, 0.0]
            if fit := self.data.fits.get(index):
                residual = fit.operator.forward(plane) - fit.target
                variance = self.state.noise[self.partition.own_bands[index]] ** 2
                misfit = [fit.product(*[each] * 2) for each in (residual, fit.probe)]
                misfit[1] *= variance
            squares = [np.sum(np.square(each), dtype=float) for each in (plane - before, plane)]
            before[...] = plane
            return [*misfit, *squares]

        own = self.partition.threads.map(sums, range(len(self._before)))
        left, expected, moved, size = self.partition.every_band(own, (4,)).sum(axis=0).tolist()
        self.state.record(left / expected if expected else 0.0)
        # A model that is far below the noise is as good as empty.
        return float(moved / max(size, (0.01 * self.data.noise) ** 2)) ** 0.5

    def _tune(self) -> None:
        state, (plain, nudged) = self.state, self.runs
        is_steady = abs(state.misfit - state.misfit_before) <= STEADY * state.misfit
        is_late = 4 * state.iterations >= 3 * self._most_iterations
        waited = state.iterations - (state.tuning[-1][0] if state.tuning else 0)
        if not (is_steady or is_late or waited >= PATIENCE * CYCLE):
            return
        risk = ada_pt.assess(plain, nudged, self._given_noise, self.data.floors)
        state.misfit *= float(np.dot(state.noise, state.noise) / (risk.noise @ risk.noise or 1))
        state.noise = risk.noise.tolist()
        state.tuning.append([state.iterations, *state.weights, risk.psure])
        room = np.log(self._defaults * LEAST_WEIGHTS / np.maximum(state.weights, 1e-300))
        state.strides = ada_pt.next_strides(state.strides, risk, room)
        state.weights = np.multiply(state.weights, np.exp(state.strides)).tolist()
        is_late = is_late or len(state.tuning) >= MOST_UPDATES
        if is_late or (is_steady and ada_pt.has_settled(state.strides)):
            self._end_tuning()
        elif risk.noise.any():
            self._rescale(self._nudge_for(np.median(risk.noise[risk.noise > 0])) / state.nudge)

    def _rescale(self, factor: float) -> None:
        """Keep the nudge in proportion to the noise, without a jolt to the nudged run."""
        if not 0.6 < factor < 1.6:
            plain, nudged = self.runs
            self.state.nudge = nudged.nudge = factor * nudged.nudge
            for base, other in zip(plain.state_slices(), nudged.state_slices(), strict=True):
                other.values[...] = base.values + np.float32(factor) * (other.values - base.values)

    def _end_tuning(self) -> None:
        plain, self.state.strides = self.runs[0], [0.0, 0.0]
        self.runs.clear()
        self.runs.append(self._run(1, 0))
        for old, new in zip(plain.state_slices(), self.runs[0].state_slices(), strict=True):
            new.values[...] = old.values[:1]

    @property
    def progress(self) -> float:
        """Tuning takes about 20 cycles, and most of the time."""
        state = self.state
        share = state.iterations / (state.iterations + 100)
        return share if self.is_tuning or not state.tuning else (1 + share) / 2

    @property
    def status(self) -> str:
        state = self.state
        spatial, spectral = (self.data.unit * weight for weight in state.weights)
        return (
            f"iteration {state.iterations}, {'tuning ' * self.is_tuning}weights {spatial:.3g} and"
            f" {spectral:.3g}, misfit over noise {state.misfit:.4g}"
        )
