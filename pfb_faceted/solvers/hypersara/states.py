"""The states of the two HyperSARA solvers. Fluxes are in the problem's unit."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pfb_faceted.core.geometry import Box
from pfb_faceted.solvers.constants import SETTLING_CYCLES
from pfb_faceted.solvers.state import SolverState


@dataclass
class HyperSaraState(SolverState):
    """What both solvers know of the noise.

    Attributes:
        variances: each band's thermal noise, as the mean of weight · |noise|².
        image_noise: the rms noise in a pixel, against which the priors are weighed.
    """

    variances: list[float] = field(default_factory=list)
    image_noise: float = 1.0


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
        signed: the top, bottom, left and right of each box in which positivity has been lifted.
        component_noise: the thermal rms of the image in which the components were last fitted.
        errors: at the end, `errors_of` the components and then of the sources outside.
        has_first_model: whether the diffuse cube started from more than zero.
        initial_model_error: the rms by which the first model's pixels had to move.
        calibration_noise_factor: that by which unfitted sky or other errors raise `image_noise`.
        settling_cycles: those in which the weights and the components are learned.
        slopes: the `Slope` of each band, once they have been fitted.
        is_sparse: whether the diffuse cube lives on patches, and not on the whole image.
        patches: the `PatchState` of each.
        damping: the factor by which the patches together overshot what each fitted alone.
        resting: the numbers of those that have converged since the last exact residual.
        is_residual_due: whether the next major cycle must take an exact residual.
        is_at_noise: whether the last one had nothing to teach about the weights or the errors.
        drift: a bound on the root of χ² of the change to the model's visibilities since then.
        residuals: the exact ones so far.
        residual_level: the rms that the last one's baselines imply, on the scale of `image_noise`.
        thermal_noise: `image_noise` without the errors of the antennas' gains.
        antenna_errors: the bands' mean `AntennaErrors`.
        prior_unit: the noise for which the priors and their duals are scaled.
    """

    components: list[list[float]] = field(default_factory=list)
    outside: list[list[float]] = field(default_factory=list)
    best_components: list[list[float]] = field(default_factory=list)
    best_outside: list[list[float]] = field(default_factory=list)
    extended: list[list[float]] = field(default_factory=list)
    signed: list[list[int]] = field(default_factory=list)
    component_noise: float = 0.0
    errors: list[list[float]] = field(default_factory=list)
    has_first_model: bool = False
    initial_model_error: float = 1.0
    calibration_noise_factor: float = 1.0
    settling_cycles: int = SETTLING_CYCLES
    slopes: list[list[float]] = field(default_factory=list)
    is_sparse: bool = False
    patches: list[list[Any]] = field(default_factory=list)
    damping: float = 1.0
    resting: list[int] = field(default_factory=list)
    is_residual_due: bool = True
    is_at_noise: bool = False
    drift: float = 0.0
    residuals: int = 0
    residual_level: float = 0.0
    thermal_noise: float = 0.0
    prior_unit: float = 1.0
    antenna_errors: list[float] = field(default_factory=lambda: [0.0, 0.0])

    @property
    def effective_noise(self) -> float:
        """The rms error in a pixel, from thermal noise and calibration errors together."""
        return self.image_noise * self.calibration_noise_factor

    @property
    def error_level(self) -> float:
        """That over the thermal noise."""
        return self.effective_noise / (self.thermal_noise or self.image_noise)


class PatchState(NamedTuple):
    """A patch's box, the cycle in which it began, and the last two fields of its `Schedule`."""

    top: int
    bottom: int
    left: int
    right: int
    born: int
    model_error: float
    has_first_model: bool

    @property
    def box(self) -> Box:
        return Box(self.top, self.bottom, self.left, self.right)


@dataclass(frozen=True)
class Schedule:
    """Where one patch stands.

    Attributes:
        age: the cycles that it has completed.
        settling: the age at which its step is shortest.
        model_error: the rms by which its first model's pixels had to move.
        has_first_model: whether that model was more than zero.
    """

    age: int
    settling: int
    model_error: float
    has_first_model: bool
