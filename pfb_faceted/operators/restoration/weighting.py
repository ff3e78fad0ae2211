"""Imaging weights, which shape the dirty, residual and restored images and the PSF."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.uv_cells import by_pointing, cell_of
from pfb_faceted.operators.restoration.weight_grid import WeightGrid


@dataclass(frozen=True)
class Weighting:
    """The choice of imaging weights.

    Attributes:
        scheme: natural, uniform or briggs.
        robustness: Briggs's robust parameter.
        taper: the FWHM in the image plane of a Gaussian taper, in radians.
        cells: WSClean's factors for one band, which then take the place of all the above.
    """

    scheme: str = "briggs"
    robustness: float = 0.0
    taper: float | None = None
    cells: WeightGrid | None = None


def imaging_weights(
    visibilities: Visibilities, natural: Float32Array, grid: ImageGrid, weighting: Weighting
) -> Float32Array:
    """Return one band's (visibility,) imaging weights, which sum to one over the band.

    All ranks of the band communicator must call this.

    Args:
        natural: (visibility,) float32 natural weights, in any unit.
    """
    weight = visibilities.column(natural.__getitem__, np.float32)
    if weighting.cells:
        for at in visibilities.spans():
            weight[at] *= weighting.cells.factors(visibilities.uvw[at])
    elif weighting.scheme != "natural":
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
    taper = weighting.taper
    if taper and not weighting.cells:

        def exponent(at: slice) -> Float64Array:
            u, v, _ = visibilities.uvw[at].T
            return 2 * (np.pi * taper / FWHM_PER_SIGMA * np.hypot(u, v)) ** 2

        # Subtracting the least exponent keeps a strong taper from rounding every weight to zero.
        local_least = min((exponent(at).min() for at in visibilities.spans()), default=1e300)
        least = visibilities.band_comm.gather(local_least).min()
        for at in visibilities.spans():
            weight[at] *= np.exp(least - exponent(at))
    if visibilities.effects and visibilities.effects.pointings:
        # Each pointing keeps its share of the weight, so the mosaic's sensitivity is unchanged.
        pointings = visibilities.effects.pointings
        shares = [footprint.share for footprint in visibilities.effects.footprints]
        factors = shares / np.maximum(pointings.sum(weight), 1e-300)
        for at in visibilities.spans():
            weight[at] *= pointings.spread(factors, at)
    total = np.float64(visibilities.total(weight.__getitem__))
    for at in visibilities.spans():
        weight[at] /= total
    return weight
