"""The states of the two HyperSARA solvers. Fluxes are in the problem's unit."""

from dataclasses import dataclass, field

from pfb_faceted.solvers.constants import SETTLING_CYCLES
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
        components: `Components.rows` of those in the image.
        outside: `DirectComponent.row` of each source outside it.
        best_components, best_outside: those that go with the model that divergence would restore.
        extended: the rows and columns at which a component has proved to be extended emission.
        component_noise: the thermal rms of the image in which the components were last fitted.
        errors: at the end, `errors_of` the components and then of the sources outside.
        has_first_model: whether the diffuse cube started from more than zero.
        peaks: only in a checkpoint of format 1, and then it holds `points` for each band.
        initial_model_error: the rms by which the first model's pixels had to move.
        calibration_noise_factor: the factor by which calibration errors raise `image_noise`.
        settling_cycles: those in which the weights and the components are learned.
        slopes: the `Slope` of each band, once they have been fitted.
    """

    components: list[list[float]] = field(default_factory=list)
    outside: list[list[float]] = field(default_factory=list)
    best_components: list[list[float]] = field(default_factory=list)
    best_outside: list[list[float]] = field(default_factory=list)
    extended: list[list[float]] = field(default_factory=list)
    component_noise: float = 0.0
    errors: list[list[float]] = field(default_factory=list)
    has_first_model: bool = False
    peaks: list[list[int]] = field(default_factory=list)
    initial_model_error: float = stored_as("distance", 1.0)
    calibration_noise_factor: float = stored_as("error_level", 1.0)
    settling_cycles: int = SETTLING_CYCLES
    slopes: list[list[float]] = field(default_factory=list)

    @property
    def effective_noise(self) -> float:
        """The rms error in a pixel, from thermal noise and calibration errors together."""
        return self.image_noise * self.calibration_noise_factor
