"""ADA-PT: the predicted risk of a running solve, its gradient, and steps down that gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.solvers.constants import SIGNIFICANCE
from pfb_faceted.solvers.muffin.splittings import Splitting

# A stride is the change of a weight's logarithm in one update.
FIRST_STRIDE = 0.4
_LONGEST = 0.8
_SHORTEST = 0.05
_SETTLED = 0.07
# The turns of each weight that show it to be swinging about its best value.
_TURNS = 4
# The factors on a stride that keeps its sign, and on one that reverses.
_LONGER = 1.25
_SHORTER = 0.5
# The predicted risk is insensitive to noise in the Fourier modes where the PSF is weak, so its
# minimum can lie far below the best weights. The search therefore multiplies the degrees of freedom
# by _CAUTION, and raises a weight as long as a factor of e adds less to the risk than the fraction
# _FREE of the fitted noise.
_CAUTION = 1.2
_FREE = 0.02
# A model is empty if its own χ² is under this. Its gradient is then only what is left of the start.
_EMPTY = 1.0


@dataclass(frozen=True)
class Risk:
    """Estimates of Σ_l ‖A_l (x_l - true x_l)‖², in the norm of the data term.

    Attributes:
        psure: equation 27 of Ammanouil et al.
        sugar: its derivatives by log μ and log γ, their equation 29.
        slopes: the (2,) derivatives that the search follows, biased towards stronger weights.
        noise: the (band,) noise rms that was used, in the data's units.
        is_empty: whether the priors leave no model that the data could see.
        margin: a change of `score` that is significant.
        score: that of generalised cross-validation, with the search's caution. Unlike `psure`, it
            can be compared between weights that give different estimates of the noise.
    """

    psure: float
    sugar: Float64Array
    slopes: Float64Array
    noise: Float64Array
    is_empty: bool = False
    margin: float = 0.0
    score: float = 0.0


def assess(plain: Splitting, nudged: Splitting, noise: float | None, floors: Float64Array) -> Risk:
    """Estimate the risk and its gradient, by finite differences between two runs. Collective.

    Args:
        plain: the run on the data, with its derivatives.
        nudged: the same on perturbed data.
        noise: the rms in the data's units. If None, each band's variance is its squared residual
            over its remaining degrees of freedom, as in generalised cross-validation.
        floors: the (own band,) lower limits of that estimate of the rms.
    """
    partition = plain.partition
    rows = np.zeros((len(plain.model), 9))

    def measure(index: int) -> None:
        fit = plain.objective.fits[index]
        predicted, *derivatives = map(fit.operator.forward, plain.model[index])
        responses = map(fit.operator.forward, nudged.model[index] - plain.model[index])
        degrees_of_freedom, *freedom_slopes = (
            fit.product(response, fit.probe) / nudged.nudge for response in responses
        )
        residual = predicted - fit.target
        count = fit.product(fit.probe, fit.probe)
        chi2 = fit.product(residual, residual)
        remaining = max(count - degrees_of_freedom, 0.01 * count)
        variance = noise**2 if noise else max(chi2 / remaining, floors[index] ** 2)
        chi2_slopes = [2 * fit.product(residual, derivative) for derivative in derivatives]
        penalty_slopes = np.multiply(2 * variance, freedom_slopes)
        psure = chi2 + variance * (2 * degrees_of_freedom - count)
        fitted_noise = variance * degrees_of_freedom
        of_model = fit.product(predicted, predicted) / (variance or np.inf)
        score = chi2 * (count / max(count - _CAUTION * degrees_of_freedom, _FREE * count)) ** 2
        sums = psure, fitted_noise, of_model, score
        rows[index] = (*chi2_slopes, *penalty_slopes, *sums, variance**0.5)

    partition.threads.map(measure, plain.objective.fits)
    bands = partition.every_band(rows, (9,))
    # The last column is each band's rms; those before it add up over the bands.
    band_noise = bands[:, -1]
    totals = bands[:, :-1].sum(0)
    chi2_slopes, penalty_slopes, (psure, fitted_noise, of_model, score) = np.split(totals, [2, 4])
    sugar = chi2_slopes + penalty_slopes
    slopes = chi2_slopes + _CAUTION * penalty_slopes - _FREE * abs(fitted_noise)
    # The degrees of freedom are counted with one draw of noise.
    margin = SIGNIFICANCE * float(band_noise.max() * abs(fitted_noise) ** 0.5)
    is_empty = bool(of_model < _EMPTY)
    return Risk(float(psure), sugar, slopes, band_noise, is_empty, margin, float(score))


def next_strides(strides: Sequence[float], risk: Risk, room: Float64Array) -> list[float]:
    """Return the signed changes of log μ and log γ, given the last ones; zero holds a weight.

    Only the gradient's signs count, so there is no step size and no flux unit. A stride grows
    while its sign lasts, and halves when it turns (Rprop). An empty model lowers the weights.

    Args:
        strides: the previous two changes.
        risk: at the present weights.
        room: the (2,) changes that would take the weights to their lower limits.
    """
    is_too_weak = (risk.slopes < 0) & (not risk.is_empty)
    signs = np.where(is_too_weak | (room >= 0), 1, -1)
    factors = np.where(signs * np.array(strides) > 0, _LONGER, _SHORTER)
    lengths = np.clip(np.abs(strides) * factors, _SHORTEST, _LONGEST) * np.not_equal(strides, 0)
    return list((signs * lengths).tolist())


def middle_of_swings(history: Float64Array, *, is_far: bool) -> list[float] | None:
    """Return the μ and γ about which the search swings, given the (update, 2) weights so far.

    The derivatives lag behind the weights, so the swings need not die down. It is None until each
    weight that moves has turned often enough.

    Args:
        is_far: whether the start may be so far off that the first swing is about other weights.
    """
    middle = []
    for weights in history.T:
        signs = np.sign(np.diff(weights))
        turns = 1 + np.flatnonzero(signs[1:] != signs[:-1])
        if not signs.any():
            middle.append(float(weights[-1]))
        elif len(turns) < _TURNS + 2 * is_far:
            return None
        else:
            # Weights that are too weak cost more than those that are too strong.
            middle.append(float(np.mean(weights[turns[-_TURNS - 2 * is_far] :])))
    return middle


def has_settled(strides: Sequence[float]) -> bool:
    """Return whether the last changes of log μ and log γ are small enough to end the tuning."""
    return max(map(abs, strides)) < _SETTLED
