"""A starting model of the bright compact sources.

A cold start spreads such a source over the beam and takes thousands of iterations to gather it.
They are found greedily on the longer baselines, which extended emission hardly reaches.
"""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage, optimize

from pfb_faceted.geometry import Complex, Double, Index, Single
from pfb_faceted.operators.averaging import Averager
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.terms.least_squares import LeastSquares

_ROUNDS = 10
_MOST_SOURCES = 48
# A source must stand this far above the noise, and above the rms of the sidelobes.
_OVER_NOISE, _OVER_SIDELOBES = 30.0, 6.0
# It must show this share of its peak on the longer baselines alone.
_UNRESOLVED = 0.6
# Peaks under this share of the highest may be its sidelobes, and wait for the next round.
_WITH_THE_HIGHEST = 0.7


class _Band:
    """One band's uniformly weighted images, of all baselines and of the longer half."""

    def __init__(self, fit: LeastSquares, cells: Averager, shape: tuple[int, int]) -> None:
        self.fit, self.shape, self.crew = fit, shape, cells.samples.crew
        length, metric = np.hypot(*cells.uvw.T[:2]), self.crew.concatenate(fit.metric)
        order = np.argsort(length)
        middle = np.searchsorted(np.cumsum(metric[order], dtype=float), metric.sum() / 2)
        outer = metric * (length >= length[order[min(middle, len(order) - 1)]])
        self.whole, self.outer = (each[fit.own] / each.sum() for each in (metric, outer))
        self.psf = self._image(self.outer.astype(np.complex64))
        # Of the first of `residuals`, for data of unit variance.
        self.variance = float(self.crew.sum(np.sum(self.outer**2 / fit.weight))) / 2

    def _image(self, values: Complex) -> Single:
        image = np.zeros(self.shape, np.float32)
        self.fit.operator.add_adjoint(values, image)
        return self.crew.sum_image(image)

    def residuals(self, model: Single) -> Single:
        """Return the (2, y, x) residual images: of the longer baselines, then of all."""
        residual = self.fit.target - self.fit.operator.forward(model)
        return np.stack([self._image(weight * residual) for weight in (self.outer, self.whole)])

    def refit(self, model: Single, residual: Single, pixels: Index) -> None:
        """Set the (pixel, 2) pixels of `model` to their non-negative least-squares fit."""
        at = tuple(pixels.T)
        lags = pixels[:, None] - pixels + np.array(self.shape) // 2
        gram = ndimage.map_coordinates(self.psf, lags.T, np.float64, order=0)
        values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-4 * values[-1]
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
        design = roots[:, None] * vectors.T
        wanted = design @ model[at] + vectors.T @ residual[at] / roots
        model[at] = optimize.nnls(design, wanted, maxiter=100 * len(pixels))[0]


def compact_sources(
    problem: Problem,
    fits: Mapping[int, LeastSquares],
    cells: Mapping[int, Averager],
    variances: Mapping[int, float],
) -> Single:
    """Return (own band, y, x) planes that hold the sources, each in at most 3 x 3 pixels.

    Args:
        fits: with the data as their targets.
        cells: where those targets lie.
    """
    shape = problem.grid.shape
    model = np.zeros((len(problem.layout.own_bands), *shape), np.float32)
    bands = problem.per_band(lambda index: _Band(fits[index], cells[index], shape))
    precision = {index: 1 / (band.variance * variances[index]) for index, band in bands.items()}
    total = problem.total(precision.values())
    sources = np.zeros((0, 2), np.intp)
    for _ in range(_ROUNDS):
        images = problem.per_band(lambda index: bands[index].residuals(model[index]))
        stack = np.zeros((2, *shape), np.float32)
        for index, image in images.items():
            stack += precision[index] / total * image
        outer, whole = problem.layout.sum_over_bands(stack)
        found = _new_sources(outer, whole, total**-0.5, sources)
        sources = np.vstack([sources, found])[:_MOST_SOURCES]
        if len(sources):
            pixels = _patches(sources, shape)
            for index, band in bands.items():
                band.refit(model[index], images[index][0], pixels)
        if not len(found) or len(sources) == _MOST_SOURCES:
            break
    return model


def _new_sources(outer: Double, whole: Double, noise: float, known: Index) -> Index:
    """Return the (source, 2) pixels of the highest compact peaks, highest first."""
    sidelobes = 1.48 * np.median(np.abs(outer[::2, ::2]))
    limit = max(_OVER_NOISE * noise, _OVER_SIDELOBES * sidelobes, _WITH_THE_HIGHEST * outer.max())
    is_peak = (outer >= limit) & (outer == ndimage.maximum_filter(outer, 5))
    # A sidelobe of the ring-like PSF of the long baselines fades once the short ones join.
    is_peak &= (outer >= _UNRESOLVED * whole) & (whole >= _UNRESOLVED * outer)
    is_peak[tuple(known.T)] = False
    return np.argwhere(is_peak)[np.argsort(-outer[is_peak])]


def _patches(sources: Index, shape: tuple[int, int]) -> Index:
    steps = np.argwhere(np.ones((3, 3))) - 1
    pixels = (sources[:, None] + steps).reshape(-1, 2)
    return np.unique(np.clip(pixels, 0, np.array(shape) - 1), axis=0)
