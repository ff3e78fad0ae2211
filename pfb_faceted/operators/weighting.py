"""Imaging weights, which shape the dirty, residual and restored images and the PSF."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.geometry import FWHM_PER_SIGMA, Double, ImageGrid, Single
from pfb_faceted.operators.uv_cells import by_pointing, cell_of
from pfb_faceted.samples import Samples


@dataclass(frozen=True)
class Weighting:
    """`scheme` is natural, uniform or briggs; `taper` is a Gaussian's FWHM in radians."""

    scheme: str = "briggs"
    robustness: float = 0.0
    taper: float | None = None


def imaging_weights(
    samples: Samples, natural: Single, grid: ImageGrid, weighting: Weighting
) -> Single:
    """Return one band's (sample,) weights, which sum to one, given its `natural` ones."""
    weight = samples.column(natural.__getitem__, np.float32)
    if weighting.scheme != "natural":
        # These are WSClean's cells.
        cells = samples.grouped(lambda at: cell_of(grid, samples.uvw[at], 1, centred=False))
        cells = by_pointing(samples, cells)
        divisor = density = cells.sum(weight)
        if weighting.scheme == "briggs":
            factor = (5 * 10**-weighting.robustness) ** 2 * density.sum() / (density @ density)
            divisor = 1 + factor * density
        for at in samples.spans():
            weight[at] /= cells.spread(divisor, at)
    if taper := weighting.taper:

        def exponent(at: slice) -> Double:
            return 2 * (np.pi * taper / FWHM_PER_SIGMA * np.hypot(*samples.uvw[at].T[:2])) ** 2

        own = min((exponent(at).min() for at in samples.spans()), default=1e300)
        least = samples.crew.gather(own).min()
        for at in samples.spans():
            weight[at] *= np.exp(least - exponent(at))
    if samples.effects and (pointings := samples.effects.pointings):
        # Each keeps its share of the weight, so that the mosaic's sensitivity stays as it is.
        shares = [footprint.share for footprint in samples.effects.footprints]
        factors = shares / np.maximum(pointings.sum(weight), 1e-300)
        for at in samples.spans():
            weight[at] *= pointings.spread(factors, at)
    total = np.float64(samples.total(weight.__getitem__))
    for at in samples.spans():
        weight[at] /= total
    return weight
