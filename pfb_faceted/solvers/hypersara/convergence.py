"""The steps that end a solve: it has converged, or it has diverged."""

import numpy as np

from pfb_faceted.operators.measurement.w_screens import TOLERANCE
from pfb_faceted.solvers import constants
from pfb_faceted.solvers.hypersara.cycle import Cycle
from pfb_faceted.solvers.hypersara.states import Schedule
from pfb_faceted.solvers.hypersara.step_size import settling_cycles


def judge_residuals(cycle: Cycle) -> None:
    """Go back to the best model if the last exact residuals have diverged."""
    tolerated = 0.0
    if cycle.state.cycles + 1 < cycle.most_cycles and not cycle.state.finished:
        of_data = cycle.problem.total(band.chi2_of_data for band in cycle.bands.values())
        tolerated = constants.OSCILLATION * of_data
    # A model that has given back the antennas' errors fits worse than one that hid them.
    of_errors = cycle.problem.total(band.errors.chi2 for band in cycle.bands.values())
    tolerated += constants.DIVERGENCE * of_errors
    if _has_diverged(cycle, cycle.chi2(), tolerated):
        # The weights and the report must be those of the model that is kept.
        cycle.take_residuals(cycle.diffuse.planes())


def _has_diverged(cycle: Cycle, chi2: float, tolerated: float = 0.0) -> bool:
    """Do `DivergenceGuard.has_diverged`, for the components as well as the diffuse cube."""
    if cycle.guard.has_diverged(chi2, tolerated):
        cycle.compact.restore_best()
    elif cycle.guard.is_best:
        cycle.compact.keep_as_best()
    return cycle.state.diverged


def judge_change(cycle: Cycle) -> None:
    """Decide, by what the minor cycles have changed, which patches rest and whether all is done."""
    state = cycle.state
    squares = 0.0
    is_moving = False
    for number, (patch, schedule) in cycle.scheduled().items():
        change = patch.change()
        if not np.isfinite(change):
            state.is_residual_due = True
            _has_diverged(cycle, change)
            return
        chi2 = patch.chi2_of_change()
        squares += chi2
        if _has_converged(cycle, schedule, change, chi2):
            state.resting.append(number)
        is_bright = (
            settling_cycles(schedule.model_error, state.image_noise) > constants.SETTLING_CYCLES
        )
        if is_bright and patch.is_still():
            cycle.diffuse.hurry(number)
        elif is_bright:
            is_moving = True
    state.drift += squares**0.5
    is_quiet = state.is_at_noise and squares <= _unseen_chi2(cycle) and not is_moving
    if cycle.options.adapts_settling and is_quiet and not state.is_sparse:
        least = settling_cycles(0.0, state.image_noise)
        state.settling_cycles = min(max(state.cycles, least), state.settling_cycles)
    error = TOLERANCE if state.damping == 1 else 1
    state.is_residual_due = not (error * state.drift) ** 2 <= _insignificant_chi2(cycle)
    is_steady = abs(state.misfit - state.misfit_before) <= max(cycle.tolerance, 1e-4) * state.misfit
    state.converged = is_steady and not cycle.is_settling and not cycle.active()
    state.finished = state.converged or state.cycles >= cycle.most_cycles
    if state.finished and _may_have_diverged(cycle):
        cycle.take_residuals(cycle.diffuse.planes())
        judge_residuals(cycle)


def _has_converged(cycle: Cycle, schedule: Schedule, change: float, chi2: float) -> bool:
    """Judge a patch by the relative change of its pixels in this cycle, and by its χ²."""
    # On a faint sky the last settling cycle moves so little that it can be judged too.
    is_faint = cycle.state.settling_cycles < constants.SETTLING_CYCLES or cycle.state.is_sparse
    is_small = change <= cycle.tolerance or chi2 <= _unseen_chi2(cycle)
    return is_small and schedule.age > schedule.settling + (not is_faint)


def _unseen_chi2(cycle: Cycle) -> float:
    # The last steps are short, so the exact minimum is further than one cycle's change.
    margin = constants.NOISY if cycle.is_exact else 1
    return _insignificant_chi2(cycle) * (cycle.tolerance / constants.TOLERANCE) ** 2 / margin


def _insignificant_chi2(cycle: Cycle) -> float:
    """Return χ² of a change to the model's visibilities that the data can hardly see."""
    limit = max(constants.SIGNIFICANCE**2, 1e-4 * cycle.problem.size)
    return limit * cycle.state.calibration_noise_factor**2


def _may_have_diverged(cycle: Cycle) -> bool:
    """Bound χ² after the last cycle by the triangle inequality, which needs no gridding."""
    change = cycle.state.drift * max(cycle.state.variances) ** 0.5
    return cycle.guard.is_too_high((cycle.chi2() ** 0.5 + change) ** 2)
