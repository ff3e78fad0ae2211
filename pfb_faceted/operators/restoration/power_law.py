"""Fitting I = I₀ exp(αt + βt²), with t = ln(ν / ν₀), to many spectra at once."""

import numpy as np

from pfb_faceted.core.geometry import Float64Array

_STEPS = 30
_LONGEST_STEP = 1.0
# The index of thermal dust. No continuum is steeper: a greater one comes from noise or a line.
_STEEPEST = 4.0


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

    This is Gauss-Newton on the values themselves: a fit to their logarithms is biased by noise,
    and cannot take a negative one. A pixel gets NaN if it has fewer bands than terms, or if its
    weighted mean is not positive.

    Args:
        values: (pixel, band) float64 intensities; I₀ has their unit.
        weights: (pixel, band) float64 inverse variances.
        logs: the (band,) t.
        terms: 2 for I₀ and α, or 3 for β as well.
    """
    powers = logs[:, None] ** np.arange(terms)
    products = (powers[:, :, None] * powers[:, None]).reshape(len(logs), -1)
    mean = np.sum(weights * values, axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
    is_fitted = (np.count_nonzero(weights, axis=1) >= terms) & (mean > 0)
    values = values[is_fitted]
    weights = weights[is_fitted]
    # The first parameter is ln I₀ until the fit ends.
    parameters = np.zeros((len(values), terms))
    parameters[:, 0] = np.log(mean[is_fitted])
    for _ in range(_STEPS):
        model = np.exp(np.clip(parameters @ powers.T, -200, 200))
        normal = ((weights * model**2) @ products).reshape(-1, terms, terms)
        covariance = np.linalg.inv(normal * (1 + 1e-12 * np.eye(terms)) + 1e-300 * np.eye(terms))
        descent = (weights * model * (values - model)) @ powers
        step = np.einsum("pij,pj->pi", covariance, descent)
        # Limit the change in the model's logarithm in any band.
        sizes = np.abs(step @ powers.T).max(axis=1, keepdims=True)
        parameters += step / np.maximum(sizes / _LONGEST_STEP, 1)
        if sizes.max(initial=0) < 1e-6:
            break
    errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    parameters[:, 0] = np.exp(parameters[:, 0])
    errors[:, 0] *= parameters[:, 0]
    results = np.full((2, len(is_fitted), terms), np.nan)
    results[:, is_fitted] = parameters, errors
    return results[0], results[1]
