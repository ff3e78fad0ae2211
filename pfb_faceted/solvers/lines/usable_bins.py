"""Choosing the bins to which a continuum can be fitted once their emission is subtracted."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.solvers.lines.detection import robust_rms, threshold_for
from pfb_faceted.solvers.lines.line_free import THIN

# A trough reaches as far as it is this many standard deviations deep.
_WINGS = 1.0


def quiet_bins(noise: Float64Array) -> NDArray[np.bool_]:
    """Return the mask of those with data whose (bin,) noise is not far above the usual."""
    return np.asarray((noise > 0) & (THIN * noise**2 <= np.median(noise[noise > 0]) ** 2))


def absorbed_bins(restored: Float32Array, noise: Float64Array) -> NDArray[np.bool_]:
    """Return the (bin,) mask of those with absorption, which are under half of them.

    A continuum that is too high leaves troughs too, but they lie on a straight line.

    Args:
        restored: (bin, y, x) images of the data less the continuum.
        noise: (bin,) their thermal noise; zero for a bin without data.
    """
    bins = np.flatnonzero(noise)
    spectra = restored.reshape(len(restored), -1)
    depths = np.zeros(len(noise))
    usual = np.median(spectra[bins], axis=0, overwrite_input=True)
    for pixel in {int(np.argmin(spectra[at] - usual)) for at in bins}:
        spectrum = spectra[bins, pixel].astype(float)
        below = _median_line(bins, spectrum) - spectrum
        below /= np.maximum(noise[bins], robust_rms(below.astype(np.float32)))
        is_deep = below > threshold_for(restored)
        is_absorbed = ndimage.binary_propagation(is_deep, mask=below > _WINGS)
        # Observers centre their lines, so a trough at an end is the foot of a wide emission line.
        if not is_absorbed[[0, -1]].any():
            depths[bins] = np.maximum(depths[bins], below * is_absorbed)
    deepest = np.argsort(-depths, kind="stable")[: (len(bins) - 1) // 2]
    return np.isin(np.arange(len(noise)), deepest) & (depths > 0)


def _median_line(places: np.ndarray, values: Float64Array) -> Float64Array:
    """Return Siegel's straight line, which up to half of the values may miss by any amount."""
    from scipy.stats import siegelslopes

    slope, intercept = siegelslopes(values, places)
    return np.asarray(intercept + slope * places)
