"""Joint calibration and imaging, after Repetti et al. (2017): the fast solver, with a step in the
gains before each major cycle."""

from collections.abc import Iterator
from dataclasses import dataclass

from pfb_faceted.operators.gridder import accuracy_for
from pfb_faceted.operators.screened_gridder import ScreenedGridder
from pfb_faceted.solvers.fast import FastSolver
from pfb_faceted.solvers.gain_fit import GainFit
from pfb_faceted.solvers.gains import Gains
from pfb_faceted.solvers.problem import Place, Problem, Tuning
from pfb_faceted.state import Patch

# A stage ends after a round in which the misfit falls by less than this share, or after so many.
GAIN, MOST_ROUNDS = 0.05, 5
# Gains that remove less than this share of χ² deserve no further round.
SLIGHT = 0.02
FIRST_UPDATE = 2
INDEPENDENT, DEPENDENT, HELD = range(3)


@dataclass
class CalibrationPlace(Place):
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


class CalibratingSolver(FastSolver):
    place: CalibrationPlace

    def __init__(self, problem: Problem, tuning: Tuning, place: Place, gains: Gains) -> None:
        super().__init__(problem, tuning, place)
        self._gains, self._is_applied = gains, False

    def state(self) -> Iterator[Patch]:
        yield from super().state()
        yield from self._gains.state()

    def advance(self) -> None:
        if not self._is_applied:
            self._gains.apply()
            self._is_applied = True
        super().advance()

    def _major_cycle(self) -> None:
        if self.place.stage != HELD and self.place.cycles >= min(FIRST_UPDATE, self._settling or 1):
            self._update_gains()
        super()._major_cycle()

    def _update_gains(self) -> None:
        planes, varying = self.problem.layout.planes(self.loop.model), self.place.stage == DEPENDENT
        screens = self._gains.screens()[: None if varying else 1]

        def fit(index: int) -> GainFit:
            band = self.bands[index]
            assert isinstance(band.gridder, ScreenedGridder)
            band.gridder.accuracy = accuracy_for(*band.powers[:2])
            skies, weight = screens * band.with_points(planes[index]), band.weights.weight
            return GainFit(band.samples, band.gridder, skies, weight, self._gains.divisors(index))

        noises = {index: self._variance(index) for index in self.bands}
        removed = self._gains.update(self.problem.per_band(fit), noises, varying=varying)
        self.place.is_slight = removed < SLIGHT * self.problem.size

    def _end_cycle(self) -> None:
        place = self.place
        super()._end_cycle()
        if place.diverged or place.stage == HELD or place.cycles <= self._settling:
            return
        power = self.problem.total(band.powers[0] for band in self.bands.values())
        has_gained = place.power is None or power < (1 - GAIN) * place.power
        place.rounds, place.power = place.rounds + 1, power
        if place.is_slight or not has_gained or place.rounds >= MOST_ROUNDS:
            goes_on = place.stage == INDEPENDENT and self._gains.values.shape[2] > 1
            place.stage, place.rounds = DEPENDENT if goes_on else HELD, 0
            if goes_on:
                self._update_gains()
                place.stage = HELD if place.is_slight else DEPENDENT
        if place.stage != HELD:
            self._restart()

    def _restart(self) -> None:
        """Begin the image anew: it has absorbed errors, and they may have hidden bright sources."""
        place = self.place
        place.cycles, place.finished, place.least_misfit, place.error_level = 0, False, None, 1.0
        for patch in self.loop.state():
            if not patch.name.endswith("cell_weight"):
                patch.values[...] = patch.name.endswith("weights")
        for band in self.bands.values():
            band.sources.points[...], band.weights.track_factors[...] = 0, 1

    @property
    def progress(self) -> float:
        stages = 1 + (self._gains.values.shape[2] > 1)
        return self.place.iterations / (
            self.place.iterations + 150 * stages * (self.place.stage != HELD) + 30
        )

    @property
    def status(self) -> str:
        place = self.place
        stage = ("gains", "gains by direction", "gains held")[place.stage]
        return f"{stage}{f', round {place.rounds + 1}' * (place.stage != HELD)}, {super().status}"
