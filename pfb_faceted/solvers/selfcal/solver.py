"""Joint calibration and imaging, after Repetti et al. (2017).

It is the major-cycle solver, with a step in the gains before each major cycle.
"""

from dataclasses import dataclass, replace

from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.hypersara.cycle import Cycle, Step, inserted
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver, Scheme, standing_of
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.hypersara.steps import STEPS
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem
from pfb_faceted.solvers.selfcal.gain_fit import GainFit, GainSky
from pfb_faceted.solvers.selfcal.gains import Gains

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
    round_chi2: float | None = None
    is_slight: bool = False


def calibrating_solver(
    problem: Problem, options: HyperSaraOptions, state: CalibrationState, gains: Gains
) -> MajorCycleSolver:
    """Return the default solver with the gains' steps, in rounds that each begin the image anew."""
    rounds = _Rounds(gains, state)
    steps = inserted(
        STEPS,
        Step("gains", rounds.begin_cycle, rounds.are_free, gains.state_slices, gains.apply),
        before="first model",
    )
    steps = inserted(steps, Step("round", rounds.end_round, rounds.is_over), before="finish")
    # Here the noise falls as the gains improve, and the next round settles anew.
    options = replace(options, adapts_settling=False)
    return MajorCycleSolver(problem, options, state, Scheme(steps, standing=rounds.standing))


class _Rounds:
    def __init__(self, gains: Gains, state: CalibrationState) -> None:
        self._gains = gains
        self._state = state
        self._has_directions = gains.values.shape[2] > 1

    def are_free(self, cycle: Cycle) -> bool:
        return self._state.stage != HELD

    def is_over(self, cycle: Cycle) -> bool:
        return self.are_free(cycle) and not cycle.is_settling

    def begin_cycle(self, cycle: Cycle) -> None:
        if self._state.cycles >= min(FIRST_UPDATE, cycle.last_settling or 1):
            self._update_gains(cycle)
        self._state.is_residual_due = True

    def _update_gains(self, cycle: Cycle) -> None:
        planes = cycle.diffuse.planes()
        varying = self._state.stage == DEPENDENT
        renderer = cycle.compact.inside.renderer

        def fit(index: int) -> GainFit:
            band = cycle.bands[index]
            outside = cycle.compact.outside_in(index)
            accuracy = band.accuracy(has_components=bool(self._state.components))
            if varying:
                whole = renderer.stamped(index, planes[index])
                skies = [Sky({0: screen * whole}) for screen in self._gains.screens()]
                sky = GainSky(skies, accuracy, known=outside)
            else:
                sky = GainSky([renderer.sky(index, planes[index])], accuracy, unscreened=outside)
            divisors = self._gains.divisors(index)
            return GainFit(band.visibilities, band.operator, sky, band.weights.weight, divisors)

        noises = {index: cycle.variance(index) for index in cycle.bands}
        removed = self._gains.update(cycle.problem.per_band(fit), noises, varying=varying)
        self._state.is_slight = removed < SLIGHT * cycle.problem.size

    def end_round(self, cycle: Cycle) -> None:
        state = self._state
        if state.cycles == 1:
            # A round of one cycle has no major cycle with a model, so fit the gains here.
            self._update_gains(cycle)
            cycle.take_residuals(cycle.diffuse.planes())
        chi2 = cycle.chi2()
        has_improved = state.round_chi2 is None or chi2 < (1 - LEAST_IMPROVEMENT) * state.round_chi2
        state.rounds += 1
        state.round_chi2 = chi2
        if state.is_slight or not has_improved or state.rounds >= MOST_ROUNDS:
            self._next_stage(cycle)
        if state.stage != HELD:
            self._restart(cycle)

    def _next_stage(self, cycle: Cycle) -> None:
        """Go on to direction-dependent gains, if they are asked for and lower χ² enough."""
        state = self._state
        state.rounds = 0
        if state.stage == INDEPENDENT and self._has_directions:
            state.stage = DEPENDENT
            self._update_gains(cycle)
            if not state.is_slight:
                return
        state.stage = HELD

    def _restart(self, cycle: Cycle) -> None:
        """Begin the image anew: it has absorbed errors, and they may have hidden bright sources."""
        state = self._state
        state.cycles = 0
        state.finished = False
        state.least_misfit = None
        state.calibration_noise_factor = 1.0
        cycle.diffuse.reset()
        for band in cycle.bands.values():
            band.reset()

    def standing(self, cycle: Cycle) -> tuple[float, str]:
        state = self._state
        is_free = state.stage != HELD
        # The number of rounds is not known, so assume that each stage has as far to go as ever.
        remaining = 150 * (1 + self._has_directions) * is_free + 30
        stage = ("gains", "gains by direction", "gains held")[state.stage]
        status = f"{stage}{f', round {state.rounds + 1}' * is_free}, {standing_of(cycle)[1]}"
        return state.iterations / (state.iterations + remaining), status
