"""The primal step of the major-cycle solver, from the noise and the progress of the solve."""

import numpy as np

from pfb_faceted.solvers.constants import (
    BRIGHT_POWER,
    FIRST_REWEIGHTING,
    FIRST_SHRINKAGE,
    LAST_SHRINKAGE,
    NOMINAL_UPDATE,
    SETTLING_CYCLES,
)


def settling_cycles(model_error: float, image_noise: float) -> int:
    """Return the cycles over which the step shortens; the arguments are `shrinkage_per_step`'s.

    A faint sky begins with a shorter step, and skips the cycles that would have led down to it.
    Enough remain to learn the weights and the calibration errors.
    """
    excess = np.clip(model_error / (NOMINAL_UPDATE * image_noise), 1e-30, 1)
    skipped = int(SETTLING_CYCLES * np.log(excess) / np.log(LAST_SHRINKAGE / FIRST_SHRINKAGE))
    return max(SETTLING_CYCLES - skipped, min(FIRST_REWEIGHTING + 3, SETTLING_CYCLES))


def shrinkage_per_step(
    *,
    settled: float,
    model_error: float,
    image_noise: float,
    calibration_noise_factor: float,
    nband: int,
) -> float:
    """Return the flux that the priors may remove from a pixel in one iteration, over the noise.

    That shrinkage is the primal step times the priors' strength. A large one fills the gaps in
    the uv plane quickly; a small one lets the short baselines converge. When the sky is faint, the
    dual variables converge more slowly than the model, so the step is shortened in proportion. The
    joint prior spreads its shrinkage over the bands, so the step grows as the root of their number.

    Args:
        settled: the share of the settling cycles that is done.
        model_error: the rms by which the first model's pixels had to move.
        image_noise: the thermal rms in a pixel, in the same unit.
        calibration_noise_factor: the factor by which calibration errors raise it.
    """
    excess = model_error / (NOMINAL_UPDATE * image_noise)
    decay = LAST_SHRINKAGE / FIRST_SHRINKAGE
    # However faint the sky, the first step is no shorter than the last one on a nominal sky.
    if_faint = max(excess, decay)
    if_bright = max(excess / calibration_noise_factor, 1) ** (BRIGHT_POWER * (1 - settled / 2))
    return float(min(if_faint, if_bright) * nband**0.5 * FIRST_SHRINKAGE * decay**settled)
