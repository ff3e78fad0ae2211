"""What the default solver learns from an exact residual. Every function is collective."""

from collections.abc import Callable, Mapping

import numpy as np

from pfb_faceted.operators.measurement.gridder import ERROR_SHARE
from pfb_faceted.solvers import constants
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.problem import Problem

# Two values of an rms within this factor are alike.
_SLIGHT = constants.STEADY**0.25


def variance_of(problem: Problem, state: MajorCycleState, index: int) -> float:
    """Return the thermal noise of one of `problem.bands`, as the mean of weight · |noise|²."""
    return state.variances[problem.partition.own_bands[index]]


def learn_noise(
    problem: Problem, bands: Mapping[int, Band], state: MajorCycleState, *, learns_weights: bool
) -> None:
    """Put the thermal noise, the errors and the depth that they allow into the state.

    Args:
        learns_weights: whether weights that have yet to settle call for another residual.
    """
    variances = {index: band.misfit.band_variance for index, band in bands.items()}
    state.variances = problem.every_band(variances)
    precisions = {index: 2 * band.total_weight / variances[index] for index, band in bands.items()}
    state.noise = problem.every_band({index: each**-0.5 for index, each in precisions.items()})
    count = problem.total([len(bands)])

    def mean(value: Callable[[int, Band], float]) -> float:
        return problem.total(value(index, band) for index, band in bands.items()) / count

    state.thermal_noise = mean(lambda index, _: precisions[index]) ** -0.5
    state.image_noise = (
        mean(
            lambda index, band: (
                2 * np.sum(band.baseline_scans.weight * band.errors.factors) / variances[index]
            )
        )
        ** -0.5
    )
    sizes = sum((np.array(band.errors.sizes) for band in bands.values()), np.zeros(2))
    state.antenna_errors = (problem.partition.sum_over_bands(sizes) / count).tolist()

    # While the residual falls, the priors stay at a level at which it cannot hide the errors. What
    # it has left when it stops is errors too, of a kind that no antenna's gain describes.
    level = mean(lambda _, band: band.cell_level) ** 0.5
    excess = (
        mean(lambda index, band: band.coherent_variance(band.errors.shares) / variances[index])
        ** 0.5
    )
    has_stopped = state.residual_level < _SLIGHT * excess * state.image_noise
    is_left = has_stopped and state.cycles > constants.FIRST_REWEIGHTING
    state.residual_level = excess * state.image_noise
    state.calibration_noise_factor = max(1, level / constants.MARGINAL, excess * is_left)
    unsettled = problem.total(not band.is_at_noise() for band in bands.values())
    has_errors = max(excess, state.error_level) > _SLIGHT
    state.is_at_noise = not (has_errors or (unsettled and learns_weights))


def learn_weights(problem: Problem, bands: Mapping[int, Band], state: MajorCycleState) -> None:
    """Set the weights of the next residuals, for each block and each baseline in a scan."""
    now = problem.total(band.chi2 for band in bands.values())
    before = problem.total(band.chi2_previous for band in bands.values())
    # A model that has overshot leaves its own errors, and would have the weights keep them.
    if not now < constants.STEADY * before:
        return
    is_steady = before < constants.STEADY * now
    for index, band in bands.items():
        band.weights.learn_blocks(band.misfit)
        if is_steady and state.cycles > constants.FIRST_REWEIGHTING:
            band.learn_baseline_scans(variance_of(problem, state, index))


def learn_damping(problem: Problem, bands: Mapping[int, Band], state: MajorCycleState) -> None:
    """Shorten the patches' steps if they have all fitted the same baselines.

    Their visibilities then add up to more than `drift`, and above twice they would oscillate.
    """
    if len(state.patches) < 2 or state.cycles < constants.FIRST_REWEIGHTING:
        state.damping = 1.0
        return
    joint = problem.total(
        band.chi2_of_move / variance_of(problem, state, index) for index, band in bands.items()
    )
    # The gridder's own errors differ from one residual to the next.
    of_gridder = (constants.SIGNIFICANCE * ERROR_SHARE) ** 2 * problem.size
    excess = joint / (state.drift**2 + of_gridder)
    state.damping = max(excess if excess > 2 else 1.0, state.damping / 2)
