"""Joint calibration and imaging, after Repetti et al. (2017): the fast solver, with a step in the
gains before each major cycle."""

from collections.abc import Iterator
from dataclasses import dataclass

from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.dde_gridder import ScreenedGridder
from pfb_faceted.operators.measurement.gridder import accuracy_for
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem, SolverState
from pfb_faceted.solvers.selfcal.gain_fit import GainFit
from pfb_faceted.solvers.selfcal.gains import Gains

# A stage ends after a round in which the misfit falls by less than this share, or after so many.
GAIN, MOST_ROUNDS = 0.05, 5
# Gains that remove less than this share of χ² deserve no further round.
SLIGHT = 0.02
FIRST_UPDATE = 2
INDEPENDENT, DEPENDENT, HELD = range(3)


@dataclass
class CalibrationState(SolverState):
    """A round is the solver's settling cycles; another follows while the gains improve.

    Attributes:
        stage: INDEPENDENT, DEPENDENT, or HELD while the image converges.
        rounds: those of this stage that are complete.
        power: χ² at the end of the last.
        is_slight: whether this stage's gains hardly matter.
    """

    stage: int = INDEPENDENT
    rounds: int = 0
    power: float | None = None
    is_slight: bool = False


class CalibratingSolver(MajorCycleSolver):
    state: CalibrationState

    def __init__(
        self, problem: Problem, options: HyperSaraOptions, state: SolverState, gains: Gains
    ) -> None:
        super().__init__(problem, options, state)
        self._gains, self._is_applied = gains, False

    def state_slices(self) -> Iterator[StateSlice]:
        yield from super().state_slices()
        yield from self._gains.state_slices()

    def advance(self) -> None:
        if not self._is_applied:
            self._gains.apply()
            self._is_applied = True
        super().advance()

    def _major_cycle(self) -> None:
        if self.state.stage != HELD and self.state.cycles >= min(FIRST_UPDATE, self._settling or 1):
            self._update_gains()
        super()._major_cycle()

    def _update_gains(self) -> None:
        planes, varying = (
            self.problem.partition.planes(self.loop.model),
            self.state.stage == DEPENDENT,
        )
        screens = self._gains.screens()[: None if varying else 1]

        def fit(index: int) -> GainFit:
            band = self.bands[index]
            assert isinstance(band.gridder, ScreenedGridder)
            band.gridder.accuracy = accuracy_for(*band.powers[:2])
            skies, weight = screens * band.with_points(planes[index]), band.weights.weight
            return GainFit(
                band.visibilities, band.gridder, skies, weight, self._gains.divisors(index)
            )

        noises = {index: self._variance(index) for index in self.bands}
        removed = self._gains.update(self.problem.per_band(fit), noises, varying=varying)
        self.state.is_slight = removed < SLIGHT * self.problem.size

    def _end_cycle(self) -> None:
        state = self.state
        super()._end_cycle()
        if state.diverged or state.stage == HELD or state.cycles <= self._settling:
            return
        power = self.problem.total(band.powers[0] for band in self.bands.values())
        has_gained = state.power is None or power < (1 - GAIN) * state.power
        state.rounds, state.power = state.rounds + 1, power
        if state.is_slight or not has_gained or state.rounds >= MOST_ROUNDS:
            goes_on = state.stage == INDEPENDENT and self._gains.values.shape[2] > 1
            state.stage, state.rounds = DEPENDENT if goes_on else HELD, 0
            if goes_on:
                self._update_gains()
                state.stage = HELD if state.is_slight else DEPENDENT
        if state.stage != HELD:
            self._restart()

    def _restart(self) -> None:
        """Begin the image anew: it has absorbed errors, and they may have hidden bright sources."""
        state = self.state
        state.cycles, state.finished, state.least_misfit, state.error_level = 0, False, None, 1.0
        for state_slice in self.loop.state_slices():
            if not state_slice.name.endswith("cell_weight"):
                state_slice.values[...] = state_slice.name.endswith("weights")
        for band in self.bands.values():
            band.sources.points[...], band.weights.baseline_scan_factors[...] = 0, 1

    @property
    def progress(self) -> float:
        stages = 1 + (self._gains.values.shape[2] > 1)
        return self.state.iterations / (
            self.state.iterations + 150 * stages * (self.state.stage != HELD) + 30
        )

    @property
    def status(self) -> str:
        state = self.state
        stage = ("gains", "gains by direction", "gains held")[state.stage]
        return f"{stage}{f', round {state.rounds + 1}' * (state.stage != HELD)}, {super().status}"
