"""Smoothing noisy gain solutions across bands and solution intervals.

The prior is Gaussian about zero: a part common to all bands, which is a Markov process in time,
and a part of each band's own. Its variances and correlations are those that the estimates make
most likely, so exact data get no gains, and strong errors are not smoothed.
"""

from itertools import combinations_with_replacement

import numpy as np

from pfb_faceted.core.geometry import Float64Array, IndexArray

# The candidate correlations of successive intervals, as (between scans, within a scan).
_CORRELATIONS = np.array(list(combinations_with_replacement((0, 0.6, 0.9, 0.99, 1), 2)))
# The candidate variances, as multiples of the mean square of the estimates.
_VARIANCES = np.array([1e-9, *np.geomspace(1e-3, 2, 8)])
# An interval continues a scan, begins a new scan, or begins a new Measurement Set.
WITHIN_SCAN, NEW_SCAN, NEW_SET = range(3)


def expected(estimates: Float64Array, precision: Float64Array, gaps: IndexArray) -> Float64Array:
    """Return the posterior means of real (band, interval, antenna) estimates.

    Args:
        estimates: the real or imaginary parts of the gains' deviations from unity.
        precision: their inverse variances, of the same shape; zero where there are no data.
        gaps: (interval,) what precedes each interval: WITHIN_SCAN, NEW_SCAN or NEW_SET.
    """
    spread = _spread_between_bands(estimates, precision)
    weights = precision / (1 + spread * precision)
    total = weights.sum(axis=0)
    band_mean = np.sum(weights * estimates, axis=0) / np.maximum(total, 1e-300)
    common = _smoothed(band_mean, total, gaps)
    return common + spread * weights * (estimates - common)


def _spread_between_bands(estimates: Float64Array, precision: Float64Array) -> float:
    """Return the variance of a band's own part, by moments (DerSimonian and Laird)."""
    total = np.maximum(precision.sum(axis=0), 1e-300)
    mean = np.sum(precision * estimates, axis=0) / total
    degrees_of_freedom = np.maximum(np.count_nonzero(precision, axis=0) - 1, 0).sum()
    chi2 = np.sum(precision * (estimates - mean) ** 2)
    # Only what exceeds the noise's χ² by two standard deviations counts.
    excess = chi2 - degrees_of_freedom - 2 * np.sqrt(2 * degrees_of_freedom)
    leverage = np.sum(precision * (1 - precision / total))
    return float(excess / leverage) if degrees_of_freedom and excess > 0 else 0.0


def _smoothed(values: Float64Array, precision: Float64Array, gaps: IndexArray) -> Float64Array:
    """Smooth (interval, antenna) values in time, with the likeliest of the candidate priors."""
    if not precision.any():
        return np.zeros_like(values)
    scale = np.mean(values[precision > 0] ** 2) + 1e-30
    pairs = np.repeat(_CORRELATIONS, len(_VARIANCES), axis=0)
    priors = scale * np.tile(_VARIANCES, len(_CORRELATIONS))[:, None]
    # A column for each of WITHIN_SCAN, NEW_SCAN and NEW_SET.
    by_gap = np.column_stack([pairs[:, ::-1], 0 * priors])
    correlations = by_gap[:, gaps].T[..., None]
    costs, _ = _filter(values, precision, correlations, priors)
    best = costs.argmin()
    correlations = correlations[:, best : best + 1]
    prior = priors[best : best + 1]
    _, history = _filter(values, precision, correlations, prior)
    means, variances = np.array(history).swapaxes(0, 1)
    # The backward pass of the Rauch-Tung-Striebel smoother.
    for at in range(len(values) - 2, -1, -1):
        correlation = correlations[at + 1]
        predicted_variance = correlation**2 * variances[at] + (1 - correlation**2) * prior
        smoother_gain = correlation * variances[at] / predicted_variance
        means[at] += smoother_gain * (means[at + 1] - correlation * means[at])
    return means[:, 0]


def _filter(
    values: Float64Array, precision: Float64Array, correlations: Float64Array, priors: Float64Array
) -> tuple[Float64Array, list[tuple[Float64Array, Float64Array]]]:
    """Run a Kalman filter over the intervals, for each candidate prior.

    Args:
        values: (interval, antenna).
        precision: their inverse variances.
        correlations: (interval, candidate, 1), each with the previous interval.
        priors: (candidate, 1) variances.

    Returns:
        The (candidate,) -2 log likelihoods and, if there is only one candidate, its (1, antenna)
        mean and variance after each interval.
    """
    mean = np.zeros((len(priors), values.shape[1]))
    variance = np.zeros_like(mean)
    costs = np.zeros(len(priors))
    history = []
    for value, weight, correlation in zip(values, precision, correlations, strict=True):
        mean = correlation * mean
        variance = correlation**2 * variance + (1 - correlation**2) * priors
        variance_ratio = 1 + variance * weight
        innovation = value - mean
        costs += np.sum(np.log(variance_ratio) + weight * innovation**2 / variance_ratio, axis=1)
        mean = mean + variance * weight / variance_ratio * innovation
        variance = variance / variance_ratio
        if len(priors) == 1:
            history.append((mean, variance))
    return costs, history
