"""The change of the sky's flux with frequency within each band.

A band's sky at the frequency ν is x + (ν / ν̄ - 1) · slope, where ν̄ is the weighted mean frequency
of its visibilities. Left out, that term puts rings around everything bright.

The bands' planes predict the slope. They are one power law, the common index, times a polynomial
in ln ν at each pixel, whose derivative is the local slope. The visibilities then decide how much
of either there is within the band:

    slope = index · x + share · local slope

So a spectral line, or a sky that is flat within each band, is given none.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.core.planes import add_scaled
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.restoration.power_law import common_index
from pfb_faceted.solvers.components.rendering import Renderer
from pfb_faceted.solvers.constants import MARGINAL, SIGNIFICANCE
from pfb_faceted.solvers.problem import BandResult, Problem


class Slope(NamedTuple):
    """What one band's visibilities say of its slope."""

    spectral_index: float
    share: float
    is_significant: bool

    @classmethod
    def from_row(cls, row: Sequence[float]) -> "Slope":
        """Return the slope whose fields a checkpoint has stored as numbers."""
        spectral_index, share, is_significant = row
        return cls(spectral_index, share, bool(is_significant))


@dataclass(frozen=True)
class BandTrend:
    """What the other bands predict of one band's slope.

    Attributes:
        common_index: the spectral index of the model's total flux.
        local_slope: the (y, x) derivative by ln ν that remains after that power law.
    """

    common_index: float
    local_slope: Float32Array


class SpectralTrend:
    """The smooth spectrum through the planes of a sub-cube. Construction is collective.

    Args:
        sky: returns the (y, x) model of one of `problem.bands`.
        compact: components to add to it. Every rank knows them, so their pixels are not sent.
    """

    def __init__(
        self, problem: Problem, sky: Callable[[int], Float32Array], compact: Renderer | None = None
    ) -> None:
        self._own_bands = problem.partition.own_bands
        frequencies = np.array(
            problem.every_band({i: band.mean_frequency for i, band in problem.bands.items()})
        )
        fluxes = np.array(problem.every_band({i: sky(i).sum(dtype=float) for i in problem.bands}))
        if compact:
            fluxes += compact.total_fluxes
        has_data = frequencies > 0
        self._logs = np.zeros(len(frequencies))
        self._logs[has_data] = np.log(frequencies[has_data] / frequencies[has_data].mean())
        logs = self._logs[has_data]
        self._common_index = common_index(logs, fluxes[has_data])

        # The (power, y, x) coefficients of ln ν and of its square, by least squares.
        degree = min(len(logs) - 1, 2)
        self._span = float(np.ptp(logs)) or 1.0
        factors = np.zeros((degree, len(frequencies)))
        design = np.vander(logs / self._span, degree + 1, increasing=True)
        factors[:, has_data] = np.linalg.pinv(design)[1:] * np.exp(-self._common_index * logs)
        sums = np.zeros((degree, *problem.grid.shape), np.float32)
        for index in problem.bands:
            plane = sky(index)
            for total, factor in zip(sums, factors[:, self._own_bands[index]], strict=True):
                add_scaled(total, factor, plane)
        self._coefficients = [problem.partition.sum_planes(total) for total in sums]
        if compact:
            for coefficient, of_bands in zip(self._coefficients, factors, strict=True):
                compact.add_combination(of_bands, coefficient)
        self._shape = problem.grid.shape

    def of_band(self, index: int) -> BandTrend:
        """Return the prediction for one of `problem.bands`."""
        log = self._logs[self._own_bands[index]]
        derivatives = np.array([1, 2 * log / self._span])[: len(self._coefficients)] / self._span
        slope = np.zeros(self._shape, np.float32)
        for derivative, coefficient in zip(derivatives, self._coefficients, strict=True):
            add_scaled(slope, derivative * np.exp(self._common_index * log), coefficient)
        return BandTrend(self._common_index, slope)


def subtract_slope(
    visibilities: Visibilities,
    trend: BandTrend,
    local: Complex64Array,
    data: Complex64Array,
    residual: Complex64Array,
    weight: Float32Array,
) -> Slope:
    """Fit a band's slope and, if it is significant, subtract it from the residual in place.

    The index and the share each have a Gaussian prior of unit width, about the common index and
    about one. The model's flux scale is fitted with them, so that its error does not bias them.

    Args:
        visibilities: those of a band that has several channels.
        local: the (visibility,) values of the trend's local slope.
        data: (visibility,) their values, less the sources outside the image.
        residual: (visibility,) those less the band's model.
        weight: (visibility,) the weights of the fit.
    """
    offsets = visibilities.channel_offsets
    assert offsets is not None

    def columns(at: slice) -> Complex64Array:
        model = data[at] - residual[at]
        return np.stack([offsets[at] * model, local[at], model, residual[at]])

    products = np.zeros((4, 4))
    for at in visibilities.spans():
        whitened = (columns(at) * np.sqrt(weight[at])).view(np.float32).astype(float)
        products += whitened @ whitened.T
    products = visibilities.band_comm.sum(products)
    # The residual's own variance, with any sky that is not yet fitted, says how much it can tell.
    variance = products[3, 3] / (2 * visibilities.count)
    expected = np.array([trend.common_index, 1.0, 0.0])
    if not (np.isfinite(products).all() and variance > 0):
        return Slope(trend.common_index, 1.0, is_significant=False)
    curvature = products[:3, :3] / variance
    gradient = products[:3, 3] / variance - curvature @ expected
    fitted = (expected + np.linalg.lstsq(curvature + np.eye(3), gradient)[0])[:2]
    is_significant = bool(fitted @ curvature[:2, :2] @ fitted > SIGNIFICANCE**2)
    # The other bands give the slope far more precisely, so it is theirs unless the data object.
    difference = fitted - expected[:2]
    if difference @ curvature[:2, :2] @ difference < MARGINAL**2:
        fitted = expected[:2]
    if is_significant:
        for at in visibilities.spans():
            residual[at] -= fitted.astype(np.float32) @ columns(at)[:2]
    return Slope(float(fitted[0]), float(fitted[1]), is_significant)


def with_spectrum(
    band: Visibilities, result: BandResult, trend: BandTrend, slope: Slope
) -> BandResult:
    """Return a band's result with its slope, and with its model at the band's centre."""
    model = result.sky.model
    local = np.float32(slope.share) * trend.local_slope
    if slope.is_significant:
        image = np.float32(slope.spectral_index) * model + local
        result = replace(result, sky=result.sky.with_image(1, image))
    if band.centre_shift:
        # Limiting the change keeps each pixel's sign, and keeps empty pixels empty.
        change = np.clip(np.float32(band.centre_shift) * local, -abs(model), abs(model))
        scale = np.float32(np.exp(slope.spectral_index * band.centre_shift))
        result = replace(result, centred_model=scale * (model + change))
    return result
