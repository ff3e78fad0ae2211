"""A short cut for the bright knots of the diffuse cube.

An iteration moves a pixel by about the noise, so a hot spot would take thousands of them to reach
its shape, and the priors leave it too smooth. Where the residual is significant, the pixels are
therefore fitted to the data alone, by a few steps in which each moves in proportion to its
brightness. All the bands change by the same factor, so the spectra stay as the priors made them.
"""

from collections.abc import Mapping

import numpy as np
from scipy import fft, ndimage, optimize

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.solvers.components.band_view import CellView, mean_over_bands, psf_shape
from pfb_faceted.solvers.components.selection import ResidualImage
from pfb_faceted.solvers.constants import SEARCH_STEPS, SIGNIFICANCE
from pfb_faceted.solvers.problem import Problem


def fit_knots(
    problem: Problem,
    views: Mapping[int, CellView],
    mean: ResidualImage,
    planes: Float32Array,
    calibration_noise_factor: float,
) -> bool:
    """Change (own band, y, x) planes and the views' residuals. Return whether any knot was found.

    Args:
        calibration_noise_factor: that by which the priors, and the residual that they are meant to
            leave, have been raised.
    """
    is_significant = np.abs(mean.pixels) > SIGNIFICANCE * calibration_noise_factor * mean.noise
    if not is_significant.any():
        return False
    diffuse = mean_over_bands(problem, planes, mean.shares)
    psfs = problem.per_band(lambda index: views[index].psf)
    psf = mean_over_bands(problem, psfs, mean.shares, psf_shape(problem.grid.shape))
    labels = ndimage.label(ndimage.maximum_filter(is_significant, 2 * int(2 * mean.width) + 1))[0]
    factors = np.zeros_like(diffuse)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        is_free = (labels[box] == label) & (diffuse[box] > 0)
        if is_free.any():
            convolve = _Convolver(psf, is_free.shape)
            image = mean.pixels[box] / mean.noise
            factors[box][is_free] = _factors(convolve, image, diffuse[box] / mean.noise, is_free)
    if not factors.any():
        return False

    def apply(index: int) -> None:
        view = views[index]
        change = factors * planes[index]
        moved = view.predict(change)
        # The knots were fitted apart, with one PSF and without the short baselines. So the change
        # is shortened if it would raise the objective's own χ².
        gain, size = view.natural_products(moved)
        length = np.float32(np.clip(2 * gain / max(size, 1e-300), 0, 1))
        planes[index] += length * change
        view.residual -= length * moved

    problem.per_band(apply)
    return True


class _Convolver:
    """Convolves the pixels of a box with the middle of a PSF."""

    def __init__(self, psf: Float32Array, shape: tuple[int, ...]) -> None:
        middle = len(psf) // 2
        reaches = [min(size - 1, middle) for size in shape]
        pairs = list(zip(shape, reaches, strict=True))
        self._padded = [fft.next_fast_len(size + reach, True) for size, reach in pairs]
        self._box = tuple(slice(reach, reach + size) for size, reach in pairs)
        used = tuple(slice(middle - reach, middle + reach + 1) for reach in reaches)
        self._transfer = fft.rfft2(psf[used].astype(float), self._padded)

    def __call__(self, pixels: Float64Array) -> Float64Array:
        return fft.irfft2(self._transfer * fft.rfft2(pixels, self._padded), self._padded)[self._box]


def _factors(
    convolve: _Convolver, image: Float32Array, diffuse: Float32Array, is_free: np.ndarray
) -> Float64Array:
    """Return the fractional changes of a box's free pixels that remove most of its residual."""
    brightness = diffuse[is_free].astype(float)
    scales = np.sqrt(brightness)
    residual = image[is_free]
    pixels = np.zeros(image.shape)

    def chi2(steps: Float64Array) -> tuple[float, Float64Array]:
        pixels[is_free] = change = scales * steps
        # The second term holds the total flux, which the short baselines have set already.
        seen = convolve(pixels)[is_free] + change.sum() * brightness.max() / brightness.sum()
        return float(change @ (seen / 2 - residual)), scales * (seen - residual)

    # A pixel may halve. One that fell to zero could not come back.
    bounds = optimize.Bounds(-scales / 2, np.inf)
    options = {"maxiter": SEARCH_STEPS}
    found = optimize.minimize(chi2, 0 * scales, jac=True, bounds=bounds, options=options)
    return found.x / scales
