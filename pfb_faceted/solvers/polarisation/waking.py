"""Where the residual asks for diffuse polarisation, and where for more of it than I allows."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.planes import occupancy
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.components.selection import ResidualImage
from pfb_faceted.solvers.components.significance import chi2_bar
from pfb_faceted.solvers.constants import DISAGREEMENT, NOISY, SIDELOBE, SIGNIFICANCE
from pfb_faceted.solvers.hypersara.waking import SQUARE, Flags, Ladder, widened
from pfb_faceted.solvers.problem import Problem


class Scale(NamedTuple):
    """The residual at one resolution.

    Attributes:
        images, precisions: each of this rank's planes in Jy/beam, and its inverse variance.
        seen: returns (y, x) fluxes as they would show in those.
        squares: returns the squares that emission at some of their pixels needs.
    """

    images: Mapping[int, Float32Array]
    precisions: Mapping[int, float]
    seen: Callable[[Float32Array], Float32Array]
    squares: Callable[[Flags], Flags]
    shape: tuple[int, int]

    def chi2(self, index: int) -> Float32Array:
        return np.float32(self.precisions[index]) * self.images[index] ** 2

    def summed(self, problem: Problem) -> Float32Array:
        """Return the χ² of all the planes, whatever the angle in each band. Collective."""
        chi2 = np.zeros(self.shape, np.float32)
        for index in self.images:
            chi2 += self.chi2(index)
        return problem.partition.sum_planes(chi2)


class Bars(NamedTuple):
    """The least χ² that asks for flux where I leaves room for it, and where it does not."""

    with_intensity: float
    without: float


def at_the_beam(
    problem: Problem,
    views: Mapping[int, BandView],
    images: Mapping[int, Float32Array],
    mean: ResidualImage,
) -> Scale:
    """Return the finest scale, given the views' own images and their mean."""
    return Scale(
        images,
        {index: view.precision for index, view in views.items()},
        mean.seen,
        lambda flags: widened(occupancy(flags, SQUARE), mean.beam),
        problem.grid.shape,
    )


class Demand:
    """What the planes' summed χ² asks for, at each scale. All is collective.

    Args:
        images, mean: the views' own, and their mean.
        variances: each plane's thermal noise, as the mean of weight · |noise|².

    Attributes:
        asked: the squares in which it is significant at some scale.
    """

    def __init__(
        self,
        problem: Problem,
        views: Mapping[int, BandView],
        images: Mapping[int, Float32Array],
        mean: ResidualImage,
        variances: Mapping[int, float],
    ) -> None:
        self._problem = problem
        self._freedom = freedom = int(problem.total([len(views)]))
        self._mean = mean
        self._finest = finest = at_the_beam(problem, views, images, mean)
        self.asked = occupancy(np.zeros(problem.grid.shape, bool), SQUARE)
        self._asking: list[tuple[Scale, float]] = []
        finer = 0.0
        for scale in (finest, *_larger_scales(problem, views, variances, mean.beam)):
            chi2 = scale.summed(problem)
            peak = float(chi2.max())
            bars = bars_of(chi2, freedom)
            # What is brighter at a finer scale is compact, and the next cycles will see past it.
            if peak > max(finer, bars.with_intensity):
                self.asked |= scale.squares(chi2 > bars.with_intensity)
                self._asking.append((scale, bars.without))
            finer = max(finer, peak)

    def beyond(self, room: Callable[[int], Float32Array], count: int, total: Float32Array) -> Flags:
        """Return the squares that still ask when all the room that there is has been filled.

        Args:
            room: returns the (y, x) polarised flux that may be added in one of this rank's bands.
            count: the planes of a band.
            total: the (y, x) mean of I over the bands.
        """
        brightest = float(self._mean.seen(total).max()) / count**0.5 / self._mean.thermal_noise
        errors = of_errors(self._finest.summed(self._problem), self._freedom, brightest)
        excesses = [np.zeros(scale.shape, np.float32) for scale, _ in self._asking]
        for band in sorted({index // count for index in self._problem.bands}):
            planes = [index for index in self._problem.bands if index // count == band]
            fluxes = room(band)
            for (scale, _), excess in zip(self._asking, excesses, strict=True):
                intensity = np.sqrt(sum(scale.images[index] ** 2 for index in planes))
                share = np.maximum(intensity - scale.seen(fluxes), 0) / (intensity + 1e-30)
                excess += share**2 * sum(map(scale.chi2, planes))
        flags = np.zeros_like(self.asked)
        for (scale, threshold), excess in zip(self._asking, excesses, strict=True):
            chi2 = self._problem.partition.sum_planes(excess)
            flags |= scale.squares(chi2 > max(threshold, errors))
        return flags


def _larger_scales(
    problem: Problem, views: Mapping[int, BandView], variances: Mapping[int, float], beam: float
) -> list[Scale]:
    ladder = Ladder(problem.grid, beam)

    def see(index: int) -> list[tuple[Float32Array, float]]:
        band_comm = problem.bands[index].band_comm
        image, sums = ladder.coarse_image(views[index], 2 / variances[index])
        image = band_comm.sum_image(image)
        totals, squares, _ = band_comm.sum(sums).T.tolist()
        return [
            (ladder.seen(image, scale) / (total or np.inf), total**2 / (square or np.inf))
            for scale, total, square in zip(ladder.scales, totals, squares, strict=True)
        ]

    def seen(scale: float, fluxes: Float32Array) -> Float32Array:
        places = np.nonzero(fluxes)
        offsets = (np.transpose(places) - np.divide(fluxes.shape, 2)) / ladder.zoom
        pixels = np.rint(offsets).astype(int) + np.floor_divide(ladder.shape, 2)
        flat = np.ravel_multi_index(tuple(pixels.T), ladder.shape, mode="clip")
        coarse = np.bincount(flat, fluxes[places], np.prod(ladder.shape)).astype(np.float32)
        smooth = ndimage.gaussian_filter(coarse.reshape(ladder.shape), scale, mode="constant")
        return smooth * np.float32(2 * np.pi * scale**2)

    def squares(scale: float, flags: Flags) -> Flags:
        return widened(ladder.squares(flags), ladder.zoom * scale / 2)

    planes = problem.per_band(see)
    return [
        Scale(
            {index: own[number][0] for index, own in planes.items()},
            {index: own[number][1] for index, own in planes.items()},
            partial(seen, scale),
            partial(squares, scale),
            ladder.shape,
        )
        for number, scale in enumerate(ladder.scales)
    ]


def _excess(chi2: Float32Array, freedom: int) -> float:
    """Return an image's typical χ² over that of noise."""
    typical = np.median(chi2.ravel()[:: chi2.size // 20_000 | 1])
    return float(typical / special.chdtri(freedom, 0.5))


def of_errors(chi2: Float32Array, freedom: int, brightest: float) -> float:
    """Return the χ² that calibration errors may reach at any scale.

    They raise the rms at the beam, and their peaks stand higher above it than noise's do. But they
    are at most the sidelobes of what has leaked from I, so a field full of emission still counts.

    Args:
        chi2: (y, x) at the beam.
        brightest: the root of the χ² that the peak of I would have there.
    """
    measured = NOISY * (_excess(chi2, freedom) - 1) * float(chi2_bar(freedom, SIGNIFICANCE + 1))
    return min(measured, (DISAGREEMENT * SIDELOBE * brightest) ** 2)


def bars_of(chi2: Float32Array, freedom: int) -> Bars:
    """Sidelobes and calibration errors count as noise, but the brightest parts wake in any case."""
    bar = float(chi2_bar(freedom, SIGNIFICANCE + 1))
    excess = _excess(chi2, freedom)
    peak = float(chi2.max())
    of_peak = max(SIDELOBE**2 * peak, SIGNIFICANCE**2 * bar)
    least = max(bar, min(excess * bar, of_peak))
    # What has no I beneath it may be a sidelobe of what has, and waits until that is fitted.
    return Bars(max(least, SIDELOBE**4 * peak), max(least, SIDELOBE**2 * peak))
