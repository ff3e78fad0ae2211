"""The scheme around MUFFIN's iterations: a Wiener start, ADA-PT, and then a plain solve."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers.muffin import ada_pt
from pfb_faceted.solvers.muffin.cube_data import CubeData
from pfb_faceted.solvers.muffin.l1_dual_step import VALUE
from pfb_faceted.solvers.muffin.splittings import SPLITTINGS, Objective, Splitting
from pfb_faceted.solvers.muffin.wiener import Wiener
from pfb_faceted.solvers.state import SolverState

# The paper's Δ: iterations between updates of the weights, which are also a major cycle.
CYCLE = 10
MOST_ITERATIONS = 2000
# The relative change of the model in one cycle that ends the solve.
TOLERANCE = 2e-3
# The default tolerance is LOOSER times larger while the misfit's relative change is below UNSEEN.
LOOSER = 4
UNSEEN = 1e-4
# Cycles in which the derivatives build up before the first update of μ and γ.
WARMING = 2
MOST_UPDATES = 60
# The derivatives are unreliable while the misfit changes by more than the fraction STEADY in a
# cycle. An update waits for that to end, but for at most PATIENCE cycles.
STEADY = 0.05
PATIENCE = 4
# The initial μ and γ, in units of noise · √λ: the soft threshold that shrinks a coefficient as much
# as the Wiener filter, whose regularisation is λ.
FIRST_WEIGHTS = 0.15, 2.0
# The lower limit of tuned weights, as a fraction of the default ones. The predicted risk ignores
# unmeasured spatial frequencies, and without a prior the model breaks up into spikes.
LEAST_WEIGHTS = 0.02
# How far the priors may shrink a pixel in one iteration, in units of noise / √λ.
SHRINKAGE_PER_STEP = 0.07
# Weights below this fraction of noise · √λ lengthen the primal step no further, because the fit
# to the data would oscillate.
WEAKEST = 0.3
# The least λ on a part of a cube, as a share of A†WA's largest eigenvalue. With a smaller one, as
# on a very bright sky, the primal step is so long that the fit to the data oscillates.
LEAST_CONSTANT = 1e-4
# The default Tikhonov weight ε of each splitting, in units of λ.
TIKHONOV = {"primal-dual": 0.0, "admm": 0.01, "dual-pg": 0.3}


@dataclass(frozen=True)
class MuffinOptions:
    """The choices that shape a solve, in Jy where they have a unit. None leaves it to the data.

    Attributes:
        splitting: a key of `SPLITTINGS`.
        basis: the spatial dictionary, daubechies or starlet.
        weights: the spatial and spectral l1 weights, μ and γ. None is tuned by ADA-PT.
        tune_given: whether positive `weights` are only the starting point of the tuning.
        tunes: whether ADA-PT runs at all. Without it, a missing weight keeps its first value.
        first_weights: those first values, as in `FIRST_WEIGHTS`.
        is_part: whether the solve is of a region, which starts near its end and has less data.
        flat: whether every α_n and β_l is one.
        tikhonov: ε, the weight of ½ ‖X‖².
        noise: the rms in the dirty image, in Jy/beam.
        iterations: the maximum number.
        tolerance: the relative change of the model in one cycle that ends the solve.
    """

    splitting: str = "primal-dual"
    basis: str = "daubechies"
    weights: tuple[float | None, float | None] = (None, None)
    tune_given: bool = False
    tunes: bool = True
    first_weights: tuple[float, float] = FIRST_WEIGHTS
    is_part: bool = False
    flat: bool = False
    tikhonov: float | None = None
    noise: float | None = None
    iterations: int | None = None
    tolerance: float | None = None


@dataclass
class MuffinState(SolverState):
    """The solver state with that of ADA-PT, in units of `CubeData.unit`. Checkpoints store it.

    Attributes:
        weights: μ and γ.
        strides: the last changes of their logarithms; zero for one that is not being tuned.
        nudge: the size of the data's perturbation in the finite differences; the paper's ε.
        tuning: the iteration, μ, γ and PSURE at each update.
        best: the least `Risk.score` of an update, with its μ and γ, on a part of a cube.
    """

    weights: list[float] = field(default_factory=list)
    strides: list[float] = field(default_factory=list)
    nudge: float = 0.0
    tuning: list[list[float]] = field(default_factory=list)
    best: list[float] = field(default_factory=list)


class MuffinSolver:
    """Minimises the objective of `splittings`, while ADA-PT tunes μ and γ.

    During the tuning there are two runs, on the data and on perturbed ("nudged") data, and each
    carries its derivatives by log μ and log γ. Afterwards one run continues without derivatives.

    Args:
        data: the data terms of this rank's bands.
        options: the user's choices.
        allowed: for each of this rank's bands, the (y, x) mask of pixels that may hold flux.
        state: a new or a saved solver state, which is updated in place.
        signed: like `allowed`, the pixels that may be negative.
        start: the (own band, y, x) first model, in place of the Wiener filter's.
    """

    def __init__(
        self,
        data: CubeData,
        options: MuffinOptions,
        allowed: list[NDArray[np.bool_]],
        state: MuffinState,
        signed: list[NDArray[np.bool_]] | None = None,
        start: Float32Array | None = None,
    ) -> None:
        self.data = data
        self.options = options
        self.state = state
        self.partition = data.partition
        self._given_noise = options.noise / data.unit if options.noise else None
        noise = self._given_noise or data.noise
        wiener = Wiener(self.partition, data.fits, noise, LEAST_CONSTANT * options.is_part)
        self._scale = wiener.noise * wiener.constant**-0.5
        self._threshold = wiener.noise * wiener.constant**0.5
        self._defaults = np.multiply(options.first_weights, self._threshold)
        self.objective = replace(self._objective(wiener, allowed), signed=signed)
        if not state.iterations:
            self._begin(wiener)
        if self.is_tuning:
            self.runs = [self._run(orders=3, nudge=nudge) for nudge in (0, state.nudge)]
        else:
            self.runs = [self._run(orders=1, nudge=0)]
        if start is not None:
            wiener.planes[...] = start
        for run in self.runs:
            run.model[:, VALUE] = wiener.planes
        self._before = wiener.planes
        self._most_iterations = options.iterations or MOST_ITERATIONS

    def _objective(self, wiener: Wiener, allowed: list[NDArray[np.bool_]]) -> Objective:
        options = self.options
        fits = self.data.fits
        band_shares, pixel_shares = wiener.shares()
        if options.flat:
            band_shares[...] = 1
            pixel_shares[...] = 1
        # A band without data gets no spatial prior: the spectral prior interpolates across it.
        band_shares *= np.isin(np.arange(len(band_shares)), list(fits))
        tikhonov = TIKHONOV[options.splitting] * wiener.constant
        if options.tikhonov is not None:
            tikhonov = options.tikhonov
        return Objective(
            self.partition, fits, options.basis, band_shares, pixel_shares, tikhonov, allowed
        )

    def _begin(self, wiener: Wiener) -> None:
        """Fill a new solver state with the initial weights, perturbation and noise."""
        state = self.state
        data = self.data
        for given, default in zip(self.options.weights, self._defaults.tolist(), strict=True):
            state.weights.append(default if given is None else given / data.unit)
            is_tuned = given is None or (self.options.tune_given and given > 0)
            state.strides.append(ada_pt.FIRST_STRIDE * (is_tuned and self.options.tunes))
        state.nudge = self._nudge_for(wiener.noise)
        own = [data.fits.get(index) for index in range(len(self.partition.own_bands))]
        noise = [(self._given_noise or fit.noise) if fit else 0 for fit in own]
        state.noise = self.partition.every_band(noise).tolist()

    def _nudge_for(self, noise: float) -> float:
        """Return the size of the perturbation: 4σ / N^0.3, for N pixels."""
        return float(4 * noise * self.partition.image.size**-0.3)

    def _run(self, orders: int, nudge: float) -> Splitting:
        return SPLITTINGS[self.options.splitting](self.objective, orders, nudge)

    @property
    def is_tuning(self) -> bool:
        """Whether ADA-PT is still changing μ or γ."""
        return any(self.state.strides)

    def plane(self, index: int) -> Float32Array:
        """Return the (y, x) float32 model of `partition.own_bands[index]`, in the data's units."""
        return self.runs[0].plane(index)

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield this rank's part of the arrays that a checkpoint holds."""
        yield from self.data.state_slices()
        for band, plane in zip(self.partition.own_bands, self._before, strict=True):
            yield StateSlice(f"before/{band}", (0, 0), plane)
        for name, run in zip(("plain", "nudged"), self.runs, strict=False):
            yield from (state_slice.under(name) for state_slice in run.state_slices())

    def advance(self) -> None:
        """Run one iteration, with a major cycle before it or an update after it if one is due."""
        state = self.state
        if state.steps == 0:
            self.data.major_cycle(self.plane)
        spatial, spectral = state.weights
        # A stronger γ only holds the spectra smooth, and a shorter step would stop the solve early.
        if self.options.is_part:
            spectral = min(spectral, FIRST_WEIGHTS[1] * self._threshold)
        # μ counts for more, as it acts on eight bases; γ for less, as α_n is small on sources.
        strength = np.dot([3, 1 / 3], [spatial, spectral])
        strength = max(strength, WEAKEST * self._threshold)
        primal_step = float(SHRINKAGE_PER_STEP * self._scale / strength)
        for run in self.runs:
            run.step(state.weights, primal_step)
        state.steps += 1
        state.iterations += 1
        if state.steps == CYCLE or state.iterations >= self._most_iterations:
            self._end_cycle()

    def _end_cycle(self) -> None:
        state = self.state
        was_tuning = self.is_tuning
        state.cycles += 1
        state.steps = 0
        change = self._inspect()
        if was_tuning and state.cycles >= WARMING:
            self._tune()
        is_unseen = abs(state.misfit - state.misfit_before) <= UNSEEN * state.misfit
        tolerance = self.options.tolerance or TOLERANCE * (LOOSER if is_unseen else 1)
        state.converged = not was_tuning and change <= tolerance
        state.finished = state.converged or state.iterations >= self._most_iterations

    def _inspect(self) -> float:
        """Record the misfit, and return the model's relative change since the last cycle."""

        def sums(index: int) -> list[float]:
            plane = self.plane(index)
            before = self._before[index]
            chi2 = 0.0
            expected_chi2 = 0.0
            fit = self.data.fits.get(index)
            if fit:
                residual = fit.operator.forward(plane) - fit.target
                variance = self.state.noise[self.partition.own_bands[index]] ** 2
                chi2 = fit.product(residual, residual)
                expected_chi2 = fit.product(fit.probe, fit.probe) * variance
            squared_change = np.sum(np.square(plane - before), dtype=float)
            squared_norm = np.sum(np.square(plane), dtype=float)
            before[...] = plane
            return [chi2, expected_chi2, squared_change, squared_norm]

        own_sums = self.partition.threads.map(sums, range(len(self._before)))
        totals = self.partition.every_band(own_sums, (4,)).sum(axis=0)
        chi2, expected_chi2, squared_change, squared_norm = totals.tolist()
        self.state.record(chi2 / expected_chi2 if expected_chi2 else 0.0)
        # The floor lets a model that is far below the noise converge too.
        return float(squared_change / max(squared_norm, (0.01 * self.data.noise) ** 2)) ** 0.5

    def _tune(self) -> None:
        """Update the noise, μ and γ from the predicted risk, once the misfit is steady."""
        state = self.state
        plain, nudged = self.runs
        is_steady = abs(state.misfit - state.misfit_before) <= STEADY * state.misfit
        is_late = 4 * state.iterations >= 3 * self._most_iterations
        waited = state.iterations - (state.tuning[-1][0] if state.tuning else 0)
        if not (is_steady or is_late or waited >= PATIENCE * CYCLE):
            return
        risk = ada_pt.assess(plain, nudged, self._given_noise, self.data.floors)
        state.misfit *= float(np.dot(state.noise, state.noise) / (risk.noise @ risk.noise or 1))
        state.noise = risk.noise.tolist()
        state.tuning.append([state.iterations, *state.weights, risk.psure])
        room = np.log(self._least_weights(risk) / np.maximum(state.weights, 1e-300))
        state.strides = ada_pt.next_strides(state.strides, risk, room)
        state.weights = np.multiply(state.weights, np.exp(state.strides)).tolist()
        is_late = is_late or len(state.tuning) >= MOST_UPDATES
        history = np.array([*(update[1:3] for update in state.tuning), state.weights])
        middle = None
        if self.options.is_part:
            middle = ada_pt.middle_of_swings(history, is_far=self.options.tune_given)
        state.weights = middle or state.weights
        if is_late or middle or (is_steady and ada_pt.has_settled(state.strides)):
            self._end_tuning()
        elif risk.noise.any():
            median_noise = np.median(risk.noise[risk.noise > 0])
            self._rescale(self._nudge_for(median_noise) / state.nudge)

    def _least_weights(self, risk: ada_pt.Risk) -> Float64Array:
        """Return the μ and γ under which the search must turn upwards, and note the best ones.

        The derivatives of a solve that a change has jolted always ask for weaker priors.
        """
        state = self.state
        least = self._defaults * LEAST_WEIGHTS
        if not self.options.is_part or risk.is_empty:
            return least
        if not state.best or risk.score < state.best[0]:
            state.best = [risk.score, *state.weights]
        is_worse = risk.score > state.best[0] + risk.margin
        return np.maximum(least, state.best[1:]) if is_worse else least

    def _rescale(self, factor: float) -> None:
        """Scale the perturbation by `factor`, unless that is near one.

        The difference between the runs is scaled with it, so the nudged run need not reconverge.
        """
        if not 0.6 < factor < 1.6:
            plain, nudged = self.runs
            nudged.nudge = factor * nudged.nudge
            self.state.nudge = nudged.nudge
            for base, other in zip(plain.state_slices(), nudged.state_slices(), strict=True):
                other.values[...] = base.values + np.float32(factor) * (other.values - base.values)

    def _end_tuning(self) -> None:
        """Drop the nudged run and the derivatives, and continue from the plain run's values."""
        plain = self.runs[0]
        self.state.strides = [0.0, 0.0]
        self.runs.clear()
        self.runs.append(self._run(orders=1, nudge=0))
        for old, new in zip(plain.state_slices(), self.runs[0].state_slices(), strict=True):
            new.values[...] = old.values[:1]

    @property
    def progress(self) -> float:
        """The estimated fraction of the work done. Tuning takes about 20 cycles, most of it."""
        state = self.state
        share = state.iterations / (state.iterations + 100)
        return share if self.is_tuning or not state.tuning else (1 + share) / 2

    @property
    def status(self) -> str:
        """A line for the progress display, with the weights in Jy."""
        state = self.state
        spatial, spectral = (self.data.unit * weight for weight in state.weights)
        return (
            f"iteration {state.iterations}, {'tuning ' * self.is_tuning}weights {spatial:.3g} and"
            f" {spectral:.3g}, misfit over noise {state.misfit:.4g}"
        )
