"""Imaging weights, which shape the dirty, residual and restored images and the PSF."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.uv_cells import by_pointing, cell_of


@dataclass(frozen=True)
class Weighting:
    """`scheme` is natural, uniform or briggs; `taper` is a Gaussian's FWHM in radians."""

    scheme: str = "briggs"
    robustness: float = 0.0
    taper: float | None = None


def imaging_weights(
    visibilities: Visibilities, natural: Float32Array, grid: ImageGrid, weighting: Weighting
) -> Float32Array:
    """Return one band's (sample,) weights, which sum to one, given its `natural` ones."""
    weight = visibilities.column(natural.__getitem__, np.float32)
    if weighting.scheme != "natural":
        # These are WSClean's cells.
        cells = visibilities.grouped(
            lambda at: cell_of(grid, visibilities.uvw[at], 1, centred=False)
        )
        cells = by_pointing(visibilities, cells)
        divisor = density = cells.sum(weight)
        if weighting.scheme == "briggs":
            factor = (5 * 10**-weighting.robustness) ** 2 * density.sum() / (density @ density)
            divisor = 1 + factor * density
        for at in visibilities.spans():
            weight[at] /= cells.spread(divisor, at)
    if taper := weighting.taper:

        def exponent(at: slice) -> Float64Array:
            return 2 * (np.pi * taper / FWHM_PER_SIGMA * np.hypot(*visibilities.uvw[at].T[:2])) ** 2

        own = min((exponent(at).min() for at in visibilities.spans()), default=1e300)
        least = visibilities.band_comm.gather(own).min()
        for at in visibilities.spans():
            weight[at] *= np.exp(least - exponent(at))
    if visibilities.effects and (pointings := visibilities.effects.pointings):
        # Each keeps its share of the weight, so that the mosaic's sensitivity stays as it is.
        shares = [footprint.share for footprint in visibilities.effects.footprints]
        factors = shares / np.maximum(pointings.sum(weight), 1e-300)
        for at in visibilities.spans():
            weight[at] *= pointings.spread(factors, at)
    total = np.float64(visibilities.total(weight.__getitem__))
    for at in visibilities.spans():
        weight[at] /= total
    return weight
