"""Imaging weights, which shape the dirty, residual and restored images and the PSF."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.geometry import FWHM_PER_SIGMA, ImageGrid, Single
from pfb_faceted.groups import Groups
from pfb_faceted.operators.uv_cells import cell_of
from pfb_faceted.samples import Samples


@dataclass(frozen=True)
class Weighting:
    """`scheme` is natural, uniform or briggs; `taper` is a Gaussian's FWHM in radians."""

    scheme: str = "briggs"
    robustness: float = 0.0
    taper: float | None = None


def imaging_weights(samples: Samples, grid: ImageGrid, weighting: Weighting) -> Single:
    """Return one band's (sample,) weights, which sum to one."""
    weight = samples.weight.astype(np.float64)
    if weighting.scheme != "natural":
        # These are WSClean's cells.
        cells = Groups(cell_of(grid, samples.uvw, 1, centred=False), samples.crew)
        density = cells.sum(weight)
        if weighting.scheme == "uniform":
            weight /= cells.spread(density)
        else:
            factor = (5 * 10**-weighting.robustness) ** 2 * density.sum() / (density @ density)
            weight /= 1 + factor * cells.spread(density)
    if weighting.taper:
        distance = np.hypot(samples.uvw[:, 0], samples.uvw[:, 1])
        exponent = 2 * (np.pi * weighting.taper / FWHM_PER_SIGMA * distance) ** 2
        weight *= np.exp(samples.crew.gather(exponent.min(initial=1e300)).min() - exponent)
    return (weight / samples.crew.sum(weight.sum())).astype(np.float32)
