"""Weighing noisy gains against what their other bands and times say.

The prior is Gaussian about zero: a part common to all bands, which is a Markov process in time,
and a part of each band's own. Its variances and correlations are those that the estimates make
most likely, so exact data get no gains, and strong errors are not smoothed.
"""

from itertools import combinations_with_replacement

import numpy as np

from pfb_faceted.core.geometry import Float64Array, IndexArray

# Correlations of neighbouring intervals in two scans, and in one.
_CORRELATIONS = np.array(list(combinations_with_replacement((0, 0.6, 0.9, 0.99, 1), 2)))
# The variances to try, over the mean square of the estimates.
_VARIANCES = np.array([1e-9, *np.geomspace(1e-3, 2, 8)])
WITHIN_SCAN, NEW_SCAN, NEW_SET = range(3)


def expected(estimates: Float64Array, precision: Float64Array, gaps: IndexArray) -> Float64Array:
    """Return the posterior means of real (band, interval, antenna) estimates.

    `gaps` says what lies before each interval: WITHIN_SCAN, NEW_SCAN or NEW_SET.
    """
    spread = _spread_between_bands(estimates, precision)
    weights = precision / (1 + spread * precision)
    total = weights.sum(axis=0)
    common = _smoothed(np.sum(weights * estimates, axis=0) / np.maximum(total, 1e-300), total, gaps)
    return common + spread * weights * (estimates - common)


def _spread_between_bands(estimates: Float64Array, precision: Float64Array) -> float:
    """Return the variance of a band's own part, by moments (DerSimonian and Laird)."""
    total = np.maximum(precision.sum(axis=0), 1e-300)
    mean = np.sum(precision * estimates, axis=0) / total
    degrees_of_freedom = np.maximum(np.count_nonzero(precision, axis=0) - 1, 0).sum()
    excess = (
        np.sum(precision * (estimates - mean) ** 2)
        - degrees_of_freedom
        - 2 * np.sqrt(2 * degrees_of_freedom)
    )
    leverage = np.sum(precision * (1 - precision / total))
    return float(excess / leverage) if degrees_of_freedom and excess > 0 else 0.0


def _smoothed(values: Float64Array, precision: Float64Array, gaps: IndexArray) -> Float64Array:
    """Run a Kalman filter for each candidate prior, and smooth with the likeliest."""
    if not precision.any():
        return np.zeros_like(values)
    scale = np.mean(values[precision > 0] ** 2) + 1e-30
    pairs = np.repeat(_CORRELATIONS, len(_VARIANCES), axis=0)
    priors = scale * np.tile(_VARIANCES, len(_CORRELATIONS))[:, None]
    steps = np.column_stack([pairs[:, ::-1], 0 * priors])[:, gaps].T[..., None]
    best = _filter(values, precision, steps, priors)[0].argmin()
    steps, prior = steps[:, best : best + 1], priors[best : best + 1]
    means, variances = np.array(_filter(values, precision, steps, prior)[1]).swapaxes(0, 1)
    for at in range(len(values) - 2, -1, -1):
        step = steps[at + 1]
        gain = step * variances[at] / (step**2 * variances[at] + (1 - step**2) * prior)
        means[at] += gain * (means[at + 1] - step * means[at])
    return means[:, 0]


def _filter(
    values: Float64Array, precision: Float64Array, steps: Float64Array, priors: Float64Array
) -> tuple[Float64Array, list[tuple[Float64Array, Float64Array]]]:
    """Return each candidate's -2 log likelihood and, for a single one, its means and variances."""
    mean = variance = np.zeros((len(priors), values.shape[1]))
    costs, track = np.zeros(len(priors)), []
    for value, own, step in zip(values, precision, steps, strict=True):
        mean, variance = step * mean, step**2 * variance + (1 - step**2) * priors
        widening, surprise = 1 + variance * own, value - mean
        costs += np.sum(np.log(widening) + own * surprise**2 / widening, axis=1)
        mean, variance = mean + variance * own / widening * surprise, variance / widening
        track += [(mean, variance)] * (len(priors) == 1)
    return costs, track
