"""The states of the two HyperSARA solvers. Fluxes are in the problem's unit."""

from dataclasses import dataclass, field

from pfb_faceted.solvers.state import SolverState, stored_as


@dataclass
class HyperSaraState(SolverState):
    """What both solvers know of the noise.

    Attributes:
        variances: each band's thermal noise, as the mean of weight · |noise|².
        image_noise: the rms noise in a pixel, against which the priors are weighed.
    """

    variances: list[float] = field(default_factory=list)
    image_noise: float = stored_as("level", 1.0)


@dataclass
class PdfbState(HyperSaraState):
    """The state of the published solver.

    Attributes:
        adaptations: the times that a block's l2 bound has adapted.
    """

    adaptations: int = 0


@dataclass
class MajorCycleState(HyperSaraState):
    """The state of the default solver.

    Attributes:
        peaks: the (row, column) of each bright compact source.
        initial_model_error: the rms by which the first model's pixels had to move.
        calibration_noise_factor: the factor by which calibration errors raise `image_noise`.
    """

    peaks: list[list[int]] = field(default_factory=list)
    initial_model_error: float = stored_as("distance", 1.0)
    calibration_noise_factor: float = stored_as("error_level", 1.0)

    @property
    def effective_noise(self) -> float:
        """The rms error in a pixel, from thermal noise and calibration errors together."""
        return self.image_noise * self.calibration_noise_factor
