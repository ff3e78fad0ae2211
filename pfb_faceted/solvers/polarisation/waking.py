"""Where the residual asks for diffuse polarisation, whatever its angle in each band."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.planes import occupancy
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.constants import SIDELOBE, SIGNIFICANCE
from pfb_faceted.solvers.hypersara.waking import SQUARE, Flags, Ladder, widened
from pfb_faceted.solvers.polarisation.fitter import chi2_bar
from pfb_faceted.solvers.problem import Problem


def asked_squares(
    problem: Problem,
    views: Mapping[int, BandView],
    images: Mapping[int, Float32Array],
    variances: Mapping[int, float],
    beam: float,
) -> Flags:
    """Return the squares in which the planes' summed χ² is significant at some scale. Collective.

    Args:
        images: the views' own.
        variances: each plane's thermal noise, as the mean of weight · |noise|².
        beam: the deviation of the views' beam, in pixels.
    """
    partition = problem.partition
    freedom = int(problem.total([len(views)]))
    chi2 = np.zeros(problem.grid.shape, np.float32)
    for index, image in images.items():
        chi2 += np.float32(views[index].precision) * image**2
    chi2 = partition.sum_planes(chi2)
    asked = widened(occupancy(chi2 > _threshold(chi2, freedom), SQUARE), beam)
    ladder = Ladder(problem.grid, beam)

    def see(index: int) -> Float32Array:
        band_comm = problem.bands[index].band_comm
        image, sums = ladder.coarse_image(views[index], 2 / variances[index])
        image = band_comm.sum_image(image)
        noises = np.sqrt(band_comm.sum(sums)[:, 1]).tolist()
        pairs = zip(ladder.scales, noises, strict=True)
        return np.array([ladder.seen(image, scale) / (noise or np.inf) for scale, noise in pairs])

    total = np.zeros((len(ladder.scales), *ladder.shape), np.float32)
    for seen in problem.per_band(see).values():
        total += seen**2
    finer = float(chi2.max())
    for scale, coarse in zip(ladder.scales, map(partition.sum_planes, total), strict=True):
        # What is brighter at a finer scale is compact, and the next cycles will see past it.
        if coarse.max() > finer:
            is_asked = coarse > _threshold(coarse, freedom)
            asked |= widened(ladder.squares(is_asked), ladder.zoom * scale / 2)
        finer = max(finer, float(coarse.max()))
    return asked


def _threshold(chi2: Float32Array, freedom: int) -> float:
    """Sidelobes and calibration errors count as noise, but the brightest parts wake in any case."""
    bar = float(chi2_bar(freedom, SIGNIFICANCE + 1))
    typical = float(np.median(chi2.ravel()[:: chi2.size // 20_000 | 1]))
    excess = typical / special.chdtri(freedom, 0.5)
    peak = float(chi2.max())
    of_peak = max(SIDELOBE**2 * peak, SIGNIFICANCE**2 * bar)
    return max(bar, min(excess * bar, of_peak), SIDELOBE**4 * peak)
