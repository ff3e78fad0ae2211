"""What the default solver learns from an exact residual. Every function is collective."""

from collections.abc import Mapping

from pfb_faceted.operators.measurement.gridder import ERROR_SHARE
from pfb_faceted.solvers import constants
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.problem import Problem


def variance_of(problem: Problem, state: MajorCycleState, index: int) -> float:
    """Return the thermal noise of one of `problem.bands`, as the mean of weight · |noise|²."""
    return state.variances[problem.partition.own_bands[index]]


def learn_noise(
    problem: Problem, bands: Mapping[int, Band], state: MajorCycleState, *, learns_weights: bool
) -> None:
    """Put the thermal noise and the calibration errors into the state.

    Args:
        learns_weights: whether weights that have yet to settle call for another residual.
    """
    variances = {index: band.misfit.band_variance for index, band in bands.items()}
    state.variances = problem.every_band(variances)
    precisions = {index: 2 * band.total_weight / variances[index] for index, band in bands.items()}
    state.noise = problem.every_band({index: each**-0.5 for index, each in precisions.items()})
    count = problem.total([len(bands)])
    state.image_noise = (problem.total(precisions.values()) / count) ** -0.5

    excess = problem.total(band.coherent_variance / variances[i] for i, band in bands.items())
    factor = max(excess / count, 1) ** 0.5
    if state.cycles >= constants.FIRST_REWEIGHTING + 2:
        state.calibration_noise_factor = factor
    unsettled = problem.total(not band.is_at_noise() for band in bands.values())
    has_errors = max(factor, state.calibration_noise_factor) > constants.STEADY**0.25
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
