"""Fitting a rotation measure and a complex amplitude to samples of Q and U."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float64Array

ComplexArray = NDArray[np.complex128]
# Returns the (source or 1, trial, sample) values t, given (source or 1, trial) rotation measures in
# rad/m² and the sources in question. A sample's model is the real part of t times the amplitude.
Templates = Callable[[Float64Array, slice | None], ComplexArray]

# Trials within the width of the rotation measure's spread function, and their greatest number.
_OVERSAMPLING = 4
_MOST_TRIALS = 2001
_REFINEMENTS = 3
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class FaradayFit:
    """(source,) results, but for `model`, which is (source, sample).

    Attributes:
        amplitude: Q + iU over the scale, where the template is one.
        rotation_measure, error: in rad/m². The error is NaN if the samples do not fix it.
        gain: the fall in χ² that the model brings.
    """

    amplitude: ComplexArray
    rotation_measure: Float64Array
    error: Float64Array
    gain: Float64Array
    model: Float64Array


def trials_for(squares: Float64Array, reach: float) -> Float64Array:
    """Return (trial,) rotation measures to search, given (sample,) squared wavelengths in m².

    Args:
        reach: the greatest magnitude, in rad/m².
    """
    span = float(np.ptp(squares))
    if not span > 1e-9 * squares.max():
        return np.zeros(1)
    step = 2 * np.sqrt(3) / span / _OVERSAMPLING / 2
    count = int(min(reach / step, _MOST_TRIALS // 2))
    return step * np.arange(-count - 1, count + 2)


def fit_faraday(
    values: Float64Array,
    weights: Float64Array,
    scales: Float64Array,
    trials: Float64Array,
    templates: Templates,
) -> FaradayFit:
    """Search evenly spaced trials for the least χ², and refine the best.

    Args:
        values, weights, scales: the (source, sample) data, their inverse variances, and the
            factors on their templates, such as Stokes I.
        trials: (trial,) in rad/m².
    """
    shared = templates(trials[None], None)
    count = max(_VALUES_AT_ONCE // max(len(trials), 8 * values.shape[1]), 1)
    parts = []
    for first in range(0, max(len(values), 1), count):
        at = slice(first, first + count)
        matched = (weights[at] * scales[at] * values[at])[:, None]
        squares = (weights[at] * scales[at] ** 2)[:, None]
        best = trials[_solve(matched, squares, shared)[1].argmax(axis=1)]
        error = np.full(len(best), np.nan)
        for _ in range(_REFINEMENTS * (len(trials) > 1)):
            step = (trials[1] - trials[0]) / _OVERSAMPLING
            near = templates(best[:, None] + step * np.arange(-1, 2), at)
            below, here, above = _solve(matched, squares, near)[1].T
            curvature = 2 * here - below - above
            is_peak = curvature > 1e-12 * here
            curvature[~is_peak] = np.inf
            best = best + step * np.clip((above - below) / (2 * curvature), -2, 2)
            error = np.where(is_peak, step * np.sqrt(2 / curvature), np.nan)
        final = templates(best[:, None], at)
        amplitude, gain = _solve(matched, squares, final)
        model = scales[at] * (amplitude * final[:, 0]).real
        parts.append((amplitude[:, 0], best, error, gain[:, 0], model))
    return FaradayFit(*map(np.concatenate, zip(*parts, strict=True)))


def _solve(
    matched: Float64Array, squares: Float64Array, templates: ComplexArray
) -> tuple[ComplexArray, Float64Array]:
    """Return the (source, trial) amplitudes and gains, given (source, 1, sample) weighted sums."""
    if len(templates) == 1:
        matched, squares, templates = matched[:, 0], squares[:, 0], templates[0]
    right = matched @ templates.mT
    # The ridge leaves an amplitude real where the samples cannot tell its imaginary part.
    power = squares @ np.abs(templates.mT) ** 2 * (1 + 1e-7)
    skew = squares @ templates.mT**2
    determinant = np.maximum(power**2 - np.abs(skew) ** 2, 1e-300)
    amplitude = 2 * (power * right.conj() - skew.conj() * right) / determinant
    shape = len(matched), templates.shape[-2]
    return amplitude.reshape(shape), (amplitude * right).real.reshape(shape)
