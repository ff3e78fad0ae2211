"""Correcting a line's model for the part of the line that a fitted continuum has taken."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pfb_faceted.core.geometry import Float32Array, Float64Array, IndexArray
from pfb_faceted.core.threads import strips
from pfb_faceted.solvers.constants import MARGINAL
from pfb_faceted.solvers.lines.line_free import LEAST_SHARE
from pfb_faceted.solvers.lines.scales import reach_of

# A baseline is fitted so many times, to ever fewer of the lowest bins.
_PASSES = 6
# In Newton's step, a bin with a line counts as this share of one without. A change is then at most
# doubled, so the steps shrink even where none was needed.
_DAMPING = 0.5
# The model through the beam is empty under this share of the noise.
_EMPTY = 0.1
# A pixel is full if more than this share of its bins is.
_FULL = 2 / 3
# How far the wings of a line reach beyond its clear voxels.
_WINGS_IN_BINS = 2
_PIXELS_AT_ONCE = 2**14


def through_beam(plane: Float32Array, beam: float) -> Float32Array:
    """Return a (y, x) model per beam, given the beam's standard deviation in pixels."""
    area = np.float32(max(2 * np.pi * beam**2, 1))
    return np.asarray(area * ndimage.gaussian_filter(plane, beam))


@dataclass(frozen=True)
class Baselines:
    """How a continuum is fitted to the bins of a segment.

    Attributes:
        noise: (bin,) in the model's unit per beam; zero for a bin to which it is not fitted.
        beam: the standard deviation of a Gaussian like the beam, in pixels.
        planes: one for a level spectrum, or two for a straight line through each half's mean.
    """

    noise: Float64Array
    beam: float
    planes: int

    def correct(self, model: Float32Array, before: Float32Array) -> bool:
        """Turn the model of the data less the continuum into that of the line, in place.

        What lies under each pixel's baseline is continuum. Above it, the model lacks the smooth
        part of whatever line was still in the data when the continuum was fitted. A damped Newton
        step restores that, given the bins in which the pixel has a line.

        Args:
            model: (bin, y, x), nowhere negative.
            before: (bin, y, x) the line that was subtracted for the continuum's fit.

        Returns:
            Whether a line fills so many bins at some pixel that it may hide its baseline.
        """
        bins = np.flatnonzero(self.noise)
        model[self.noise == 0] = 0
        pixels = np.flatnonzero(model.any(axis=0))
        terms = np.vander((bins - bins.mean()) / len(model), self.planes)
        halves = np.eye(self.planes)[np.arange(len(bins)) * self.planes // len(bins)]
        # From one bin to the next, the model's flux moves between the pixels of a beam.
        seen = np.array([through_beam(model[at], self.beam).ravel()[pixels] for at in bins])
        noise = self.noise[bins, None]
        is_lowest = np.zeros(seen.shape, bool)
        excess = np.zeros_like(seen)
        for first, stop in strips(len(pixels), _PIXELS_AT_ONCE):
            own = np.s_[:, first:stop]
            is_lowest[own], excess[own] = _lowest_quarter(terms, seen[own].astype(float))
        excess /= noise
        # The lowest values of a noisy pedestal lie under its mean, so all without a line count.
        has_pedestal = np.mean(seen > _EMPTY * noise, axis=0) > _FULL
        is_near = self._near(excess > MARGINAL, bins, pixels, model.shape)
        is_free = is_lowest | (has_pedestal & ~is_near)
        for first, stop in strips(len(pixels), _PIXELS_AT_ONCE):
            own = np.s_[:, first:stop]
            voxels = np.ix_(bins, pixels[first:stop])
            spectra = model.reshape(len(model), -1)[voxels].astype(float)
            spectra -= _solved(terms, terms, is_free[own], is_free[own] * spectra)
            gained = spectra - before.reshape(len(model), -1)[voxels]
            weights = np.where(is_free[own] | (excess[own] < 1), 1, _DAMPING)
            spectra += (1 - weights) * _solved(halves, terms, weights, gained)
            model.reshape(len(model), -1)[voxels] = spectra
        return bool(np.any(np.mean(excess > MARGINAL, axis=0) > _FULL))

    def _near(
        self,
        is_line: NDArray[np.bool_],
        bins: IndexArray,
        pixels: IndexArray,
        shape: tuple[int, ...],
    ) -> NDArray[np.bool_]:
        """Widen a (bin, pixel) mask of the voxels with a line, to take in its wings."""
        cube = np.zeros(shape, bool)
        voxels = np.ix_(bins, pixels)
        cube.reshape(len(cube), -1)[voxels] = is_line
        side = 2 * reach_of(self.beam) + 1
        wider = ndimage.maximum_filter(cube, (2 * _WINGS_IN_BINS + 1, side, side))
        return np.asarray(wider.reshape(len(cube), -1)[voxels])


def _lowest_quarter(
    terms: Float64Array, spectra: Float64Array
) -> tuple[NDArray[np.bool_], Float64Array]:
    """Return the (bin, pixel) values that lie lowest about their own fit, and all the excesses."""
    is_lowest = np.ones(spectra.shape, bool)
    excess = spectra - _solved(terms, terms, is_lowest, spectra)
    for share in (*np.geomspace(1, LEAST_SHARE, _PASSES + 1)[1:], LEAST_SHARE):
        is_lowest = excess.argsort(axis=0).argsort(axis=0) < max(share * len(spectra), 2)
        excess = spectra - _solved(terms, terms, is_lowest, is_lowest * spectra)
    return is_lowest, excess


def _solved(
    sums: Float64Array, terms: Float64Array, weights: np.ndarray, values: Float64Array
) -> Float64Array:
    """Return each pixel's sum of the terms that, once weighted, has the same `sums` as its values.

    Args:
        sums, terms: (bin, plane) factors.
        weights, values: (bin, pixel).
    """
    matrices = np.einsum("bi,bj,bp->pij", sums, terms, weights.astype(float), optimize=True)
    coefficients = np.linalg.solve(matrices, (values.T @ sums)[..., None])
    return np.asarray(terms @ coefficients[..., 0].T)
