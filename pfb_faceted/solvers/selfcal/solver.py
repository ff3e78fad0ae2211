"""Joint calibration and imaging, after Repetti et al. (2017).

It is the major-cycle solver, with a step in the gains before each major cycle.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.dde_gridder import ScreenedGridder
from pfb_faceted.solvers.components.rendering import sum_of
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem
from pfb_faceted.solvers.selfcal.gain_fit import GainFit, GainSky
from pfb_faceted.solvers.selfcal.gains import Gains
from pfb_faceted.solvers.state import stored_as

# A stage ends after a round in which the misfit falls by less than this share, or after so many.
LEAST_IMPROVEMENT = 0.05
MOST_ROUNDS = 5
# Gains that remove less than this share of χ² deserve no further round.
SLIGHT = 0.02
# The first cycle whose model is good enough to calibrate against.
FIRST_UPDATE = 2
# The stages: direction-independent gains, direction-dependent gains, and gains held fixed.
INDEPENDENT, DEPENDENT, HELD = range(3)


@dataclass
class CalibrationState(MajorCycleState):
    """A round is the solver's settling cycles; another follows while the gains improve.

    Attributes:
        stage: INDEPENDENT, DEPENDENT, or HELD while the image converges.
        rounds: those of this stage that are complete.
        round_chi2: χ² at the end of the last round.
        is_slight: whether this stage's gains hardly matter.
    """

    stage: int = INDEPENDENT
    rounds: int = 0
    round_chi2: float | None = stored_as("power", None)
    is_slight: bool = False


class CalibratingSolver(MajorCycleSolver):
    """Alternates between the gains and the image, in rounds that each begin the image anew."""

    state: CalibrationState
    # Here the noise falls as the gains improve, and the next round settles anew.
    adapts_settling = False

    def __init__(
        self, problem: Problem, options: HyperSaraOptions, state: CalibrationState, gains: Gains
    ) -> None:
        self._gains = gains
        self._is_applied = False
        super().__init__(problem, options, state)

    def _may_be_sparse(self) -> bool:
        return super()._may_be_sparse() and self._gains.values.shape[2] == 1

    def _needs_residual(self) -> bool:
        return self.state.stage != HELD or super()._needs_residual()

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
        planes = self.planes()
        varying = self.state.stage == DEPENDENT

        def fit(index: int) -> GainFit:
            screens = self._gains.screens()[: None if varying else 1]
            band = self.bands[index]
            assert isinstance(band.gridder, ScreenedGridder)
            band.gridder.accuracy = band.accuracy(has_components=bool(self.state.components))
            renderer = self.compact.inside.renderer
            direct = self.compact.outside_in(index)
            if varying:
                sky = GainSky(screens * (planes[index] + renderer.stamped(index)), known=direct)
            else:
                direct = sum_of(direct, renderer.at_edge(index))
                sky = GainSky(
                    screens * (planes[index] + renderer.gridded(index)), unscreened=direct
                )
            weight = band.weights.weight
            return GainFit(
                band.visibilities, band.gridder, sky, weight, self._gains.divisors(index)
            )

        noises = {index: self._variance(index) for index in self.bands}
        removed = self._gains.update(self.problem.per_band(fit), noises, varying=varying)
        self.state.is_slight = removed < SLIGHT * self.problem.size

    def _end_cycle(self) -> None:
        state = self.state
        super()._end_cycle()
        if state.diverged or state.stage == HELD or state.cycles <= self._settling:
            return
        if state.cycles == 1:
            # A round of one cycle has no major cycle with a model, so fit the gains here.
            self._update_gains()
            self._compute_residuals(self.planes())
        chi2 = self._chi2()
        has_improved = state.round_chi2 is None or chi2 < (1 - LEAST_IMPROVEMENT) * state.round_chi2
        state.rounds += 1
        state.round_chi2 = chi2
        if state.is_slight or not has_improved or state.rounds >= MOST_ROUNDS:
            self._next_stage()
        if state.stage != HELD:
            self._restart()

    def _next_stage(self) -> None:
        """Go on to direction-dependent gains, if they are asked for and lower χ² enough."""
        state = self.state
        state.rounds = 0
        if state.stage == INDEPENDENT and self._gains.values.shape[2] > 1:
            state.stage = DEPENDENT
            self._update_gains()
            if not state.is_slight:
                return
        state.stage = HELD

    def _restart(self) -> None:
        """Begin the image anew: it has absorbed errors, and they may have hidden bright sources."""
        state = self.state
        state.cycles = 0
        state.finished = False
        state.least_misfit = None
        state.calibration_noise_factor = 1.0
        self.diffuse.reset()
        for band in self.bands.values():
            band.reset()

    @property
    def progress(self) -> float:
        stages = 1 + (self._gains.values.shape[2] > 1)
        # The number of rounds is not known, so assume that each stage has as far to go as ever.
        remaining = 150 * stages * (self.state.stage != HELD) + 30
        return self.state.iterations / (self.state.iterations + remaining)

    @property
    def status(self) -> str:
        state = self.state
        stage = ("gains", "gains by direction", "gains held")[state.stage]
        return f"{stage}{f', round {state.rounds + 1}' * (state.stage != HELD)}, {super().status}"
