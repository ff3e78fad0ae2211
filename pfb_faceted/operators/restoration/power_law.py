"""Fitting I = I₀ exp(αt + βt²), with t = ln(ν / ν₀), to many spectra at once."""

import numpy as np

from pfb_faceted.core.geometry import Float64Array

_STEPS = 30
_LONGEST_STEP = 1.0
# The index of thermal dust. No continuum is steeper: a greater one comes from noise or a line.
_STEEPEST = 4.0
# The indices and curvatures of real sources spread by about this much. A fit with a greater error
# says less than is known without it.
GREATEST_ERROR = 1.0


def common_index(logs: Float64Array, fluxes: Float64Array) -> float:
    """Return the spectral index of (band,) total fluxes at (band,) ln ν; zero if they have none."""
    if len(logs) < 2 or not np.ptp(logs) or not np.all((fluxes > 0) & np.isfinite(fluxes)):
        return 0.0
    offsets = logs - logs.mean()
    index = offsets @ np.log(fluxes) / (offsets @ offsets)
    return float(np.clip(index, -_STEEPEST, _STEEPEST))


def smooth_shares(knots: Float64Array, fluxes: Float64Array, logs: Float64Array) -> Float64Array:
    """Return the (plane, channel) factors of a spectrum that passes through the planes.

    It is the power law of the total flux, times the parabola in ln ν through the three nearest.

    Args:
        knots, fluxes: the (plane,) ln ν in ascending order, and the planes' sums.
        logs: the (channel,) ln ν.
    """
    count = min(len(knots), 3)
    distances = logs - knots[:, None]
    firsts = np.clip(np.abs(distances).argmin(axis=0) - 1, 0, len(knots) - count)
    shares = np.zeros(distances.shape)
    for own in range(count):
        others = knots[firsts + np.delete(np.arange(count), own)[:, None]]
        lagrange = np.prod((logs - others) / (knots[firsts + own] - others), axis=0)
        shares[firsts + own, np.arange(len(logs))] = lagrange
    return shares * np.exp(common_index(knots, fluxes) * distances)


def fit_power_laws(
    values: Float64Array, weights: Float64Array, logs: Float64Array, terms: int
) -> tuple[Float64Array, Float64Array]:
    """Return the (pixel, term) I₀, α and perhaps β, and their standard errors.

    A pixel gains one term after another, while its noise and its bandwidth give the new one an
    error of GREATEST_ERROR or less. The others are NaN, and zero in its fit. So without α, I₀ is
    the weighted mean. All are NaN if that is not positive.

    Args:
        values: (pixel, band) float64 intensities; I₀ has their unit.
        weights: (pixel, band) float64 inverse variances.
        logs: the (band,) t.
        terms: 2 for I₀ and α, or 3 for β as well.
    """
    results = np.full((2, len(values), terms), np.nan)
    mean = np.sum(weights * values, axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
    pixels = np.flatnonzero(mean > 0)
    # The first parameter is ln I₀ until the fits end.
    results[0, pixels, 0] = np.log(mean[pixels])
    results[1, pixels, 0] = weights[pixels].sum(axis=1) ** -0.5 / mean[pixels]
    for count in range(2, terms + 1):
        pixels = pixels[np.count_nonzero(weights[pixels], axis=1) >= count]
        start = np.nan_to_num(results[0, pixels, :count])
        found = _gauss_newton(values[pixels], weights[pixels], logs, start)
        is_supported = found[1, :, -1] <= GREATEST_ERROR
        pixels = pixels[is_supported]
        results[:, pixels, :count] = found[:, is_supported]
    results[0, :, 0] = np.exp(results[0, :, 0])
    results[1, :, 0] *= results[0, :, 0]
    return results[0], results[1]


def _gauss_newton(
    values: Float64Array, weights: Float64Array, logs: Float64Array, parameters: Float64Array
) -> Float64Array:
    """Return the (value or error, pixel, term) ln I₀, α and β, from (pixel, term) first guesses.

    The values themselves are fitted: a fit to their logarithms is biased by noise, and cannot take
    a negative one.
    """
    terms = parameters.shape[1]
    powers = logs[:, None] ** np.arange(terms)
    products = (powers[:, :, None] * powers[:, None]).reshape(len(logs), -1)
    for _ in range(_STEPS):
        model = np.exp(np.clip(parameters @ powers.T, -200, 200))
        normal = ((weights * model**2) @ products).reshape(-1, terms, terms)
        covariance = np.linalg.inv(normal * (1 + 1e-12 * np.eye(terms)) + 1e-300 * np.eye(terms))
        descent = (weights * model * (values - model)) @ powers
        step = np.einsum("pij,pj->pi", covariance, descent)
        # Limit the change in the model's logarithm in any band.
        sizes = np.abs(step @ powers.T).max(axis=1, keepdims=True)
        parameters = parameters + step / np.maximum(sizes / _LONGEST_STEP, 1)
        if sizes.max(initial=0) < 1e-6:
            break
    return np.stack([parameters, np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))])
