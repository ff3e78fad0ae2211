"""The primal step of the major-cycle solver, from the noise and the progress of the solve."""

import numpy as np

from pfb_faceted.solvers.constants import (
    FIRST_REWEIGHTING,
    FIRST_SHRINKAGE,
    LAST_SHRINKAGE,
    MARGINAL,
    SETTLING_CYCLES,
)

_DECAY = LAST_SHRINKAGE / FIRST_SHRINKAGE


def _excess(model_error: float, noise: float) -> float:
    """Return the first step over that on a nominal sky.

    However faint the sky, it is no shorter than the last one there. It is longer only if the
    pixels have several such steps to go.
    """
    excess = model_error / (FIRST_SHRINKAGE * noise)
    return max(min(excess, 1), excess / MARGINAL, _DECAY)


def settling_cycles(model_error: float, noise: float) -> int:
    """Return the cycles over which the step shortens; the arguments are `shrinkage_per_step`'s.

    It shortens at about the same rate on any sky, so a bright one takes more cycles and a faint one
    fewer. Enough remain to learn the weights and the calibration errors.
    """
    more = int(SETTLING_CYCLES * np.log(_excess(model_error, noise)) / -np.log(_DECAY))
    return max(SETTLING_CYCLES + more, min(FIRST_REWEIGHTING + 3, SETTLING_CYCLES))


def shrinkage_per_step(*, settled: float, model_error: float, noise: float, nband: int) -> float:
    """Return the flux that the priors may remove from a pixel in one iteration, over the noise.

    That shrinkage is the primal step times the priors' strength. A large one fills the gaps in
    the uv plane quickly; a small one lets the short baselines converge. It begins at the distance
    that the pixels have to go. When the sky is faint, the dual variables converge more slowly than
    the model, so the step stays short in proportion. The joint prior spreads its shrinkage over
    the bands, so the step grows as the root of their number.

    Args:
        settled: the share of the settling cycles that is done.
        model_error: the rms by which the first model's pixels had to move.
        noise: the rms in a pixel, with the errors, in the same unit.
    """
    excess = _excess(model_error, noise)
    return float(
        min(excess, excess ** (1 - settled)) * nband**0.5 * FIRST_SHRINKAGE * _DECAY**settled
    )
