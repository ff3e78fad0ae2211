"""Restoring the brightest components from their shapes, and not from their stamps.

A stamp rings at the Nyquist frequency, of which a beam three pixels wide still passes 3 x 10⁻⁴.
"""

import numpy as np

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Box, Float32Array, Float64Array
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam, convolve
from pfb_faceted.solvers.components.stamps import Stamps


def restored(
    model: Float32Array, drawn: Float64Array, beam: RestoringBeam, cell: float, noise: float
) -> Float32Array:
    """Do `convolve`, without the rings of those stamps that would leave one above the noise.

    Args:
        drawn: (component, 9), as `Renderer.drawn` gives it, with fluxes in the model's unit.
        noise: the rms of the image, in the same unit.
    """
    # Threads add the bands in any order.
    drawn = drawn[np.lexsort(drawn.T)]
    # Columns run westwards.
    covariance = beam.matrix * [[1, -1], [-1, 1]] / (cell * FWHM_PER_SIGMA) ** 2
    spreads = covariance + drawn[:, [2, 4, 4, 3]].reshape(-1, 2, 2)
    determinants = np.linalg.det(spreads)
    least = determinants / np.diagonal(spreads, axis1=1, axis2=2).max(axis=1)
    places = np.unique(drawn[:, :2], axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(places, drawn[:, -1])[places]
    rings = np.flatnonzero(np.abs(totals) * np.exp(-(np.pi**2) / 2 * least) > noise)
    if not len(rings):
        return convolve(model, beam, cell)
    model = model.copy()
    for highest in np.unique(drawn[rings, 7]):
        own = drawn[rings][drawn[rings, 7] == highest]
        Stamps(own[:, :5], (0, 0), highest, own[:, 5:7]).add(-own[:, -1], model)
    image = convolve(model, beam, cell)
    whole = Box.of(image)
    peaks = drawn[:, -1] * np.sqrt(np.linalg.det(covariance) / determinants)
    for centre, spread, peak in zip(drawn[rings, :2], spreads[rings], peaks[rings], strict=True):
        row, column = np.rint(centre).astype(int).tolist()
        box = Box(row, row + 1, column, column + 1).padded(int(6 * np.trace(spread) ** 0.5)) & whole
        offsets = np.moveaxis(np.indices(box.shape), 0, -1) - (centre - (box.top, box.left))
        squares = np.sum(offsets @ np.linalg.inv(spread) * offsets, axis=-1)
        box.view(image, whole)[...] += peak * np.exp(-squares / 2)
    return image
