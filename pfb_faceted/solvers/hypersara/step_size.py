"""The primal step of the major-cycle solver, from the noise and the progress of the solve."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StepSchedule:
    """How much flux the priors may remove from a pixel in one iteration, over the image noise.

    That shrinkage is the primal step times the priors' strength. A large one fills the gaps in
    the uv plane quickly; a small one lets the short baselines converge.

    Attributes:
        first_shrinkage: that of the first major cycle.
        last_shrinkage: that from the last settling cycle on.
        nominal_update_snr: the rms change of the pixels, over the noise, that those two suit.
            When the sky is fainter, the dual variables converge more slowly than the model, so
            the step is shortened in proportion.
        least_factor: the most by which it is shortened.
        first_power: when the sky is brighter, the first step grows as this power of the excess.
        last_power: likewise, for the last.
        nominal_bands: the number of bands that the figures suit. The joint prior spreads its
            shrinkage over the bands, so the step grows as the root of their number.
    """

    first_shrinkage: float = 1.0
    last_shrinkage: float = 0.03
    nominal_update_snr: float = 0.5
    least_factor: float = 0.02
    first_power: float = 0.4
    last_power: float = 0.2
    nominal_bands: int = 4


def shrinkage_per_step(
    schedule: StepSchedule,
    *,
    settled: float,
    model_error: float,
    image_noise: float,
    calibration_noise_factor: float,
    nband: int,
) -> float:
    """Return the shrinkage, over the noise that includes calibration errors.

    Args:
        settled: the share of the settling cycles that is done.
        model_error: the rms by which the first model's pixels had to move.
        image_noise: the thermal rms in a pixel, in the same unit.
        calibration_noise_factor: the factor by which calibration errors raise it.
    """
    excess = model_error / (schedule.nominal_update_snr * image_noise)
    power = schedule.first_power + (schedule.last_power - schedule.first_power) * settled
    if_faint = max(excess, schedule.least_factor)
    if_bright = max(excess / calibration_noise_factor, 1) ** power
    factor = min(if_faint, if_bright) * (nband / schedule.nominal_bands) ** 0.5
    decay = (schedule.last_shrinkage / schedule.first_shrinkage) ** settled
    return factor * schedule.first_shrinkage * decay
