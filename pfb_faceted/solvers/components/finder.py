"""Bright compact sources, which are fitted directly.

The iteration moves a pixel by about the noise at a time, so it would take thousands of iterations
to gather such a source. They are found greedily on the longer baselines, which extended emission
hardly reaches. Each is fitted by the non-negative pixels around it and, where those are too coarse,
a point between their centres, which stays outside the priors.
"""

from collections.abc import Iterator

import numpy as np
from scipy.cluster import hierarchy

from pfb_faceted.core.geometry import (
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
)
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.averaging import Averager
from pfb_faceted.operators.measurement.uv_cells import weighted_median
from pfb_faceted.solvers.components.patch_fit import PatchFit
from pfb_faceted.solvers.components.sinc_kernel import PointKernel
from pfb_faceted.terms.least_squares import LeastSquares

MOST_SOURCES = 128
# A source must stand this far above the noise, and above the rms of the sidelobes.
_OVER_NOISE, _OVER_SIDELOBES = 30.0, 4.5
# It must show this share of its peak on the longer baselines alone.
_UNRESOLVED = 0.6
# Peaks under this share of the highest may be its sidelobes, and wait for the next round.
_WITH_THE_HIGHEST = 0.5
# Pixels on each side of a peak that are fitted with it; peaks that may lie within twice that.
_PATCH, _MOST_NEIGHBOURS = 2, 3
# Cells that stand for all in a fit's curvature.
_PROBES = 1500
# A new point must remove this many times the residual image's rms, and its noise.
_POINT_OVER_RMS, _POINT_OVER_NOISE = 3.0, 8.0


class SourceFitter:
    """Fits one band, weighting the longer half of its baselines uniformly.

    Attributes:
        points: (point, 3) flux, row and column; a row without flux is free.
        variance: that of the first of `images`, for data of unit variance.
    """

    def __init__(self, grid: ImageGrid, fit: LeastSquares, cells: Averager) -> None:
        self.grid, self.fit, self.band_comm = grid, fit, cells.visibilities.band_comm
        self.kernel, self.points = PointKernel(grid, cells.uvw), np.zeros((MOST_SOURCES, 3))
        length, metric = np.hypot(*cells.uvw.T[:2]), self.band_comm.concatenate(fit.metric)
        outer = metric * (length >= weighted_median(length, metric))
        self._whole, self._outer = (each[fit.own] / each.sum() for each in (metric, outer))
        self.variance = float(np.sum((outer / outer.sum()) ** 2 / cells.weight, dtype=float)) / 2
        shares = np.cumsum(outer, dtype=float)
        steps = (np.arange(_PROBES) + 0.5) * shares[-1] / _PROBES
        self._probes = cells.uvw[np.searchsorted(shares, steps)]

    def state_slices(self) -> Iterator[StateSlice]:
        yield StateSlice("points", (0, 0), self.points)

    def _image(self, residual: Complex64Array, weight: Float32Array) -> Float32Array:
        """A cell that the learned weights distrust counts for less here too."""
        image = np.zeros(self.grid.shape, np.float32)
        self.fit.operator.add_adjoint(weight * self.fit.trust * residual, image)
        return self.band_comm.sum_image(image)

    def images(self, residual: Complex64Array) -> Float32Array:
        """Return the (2, y, x) images of the cells' residual: of the longer baselines, and all."""
        return np.stack([self._image(residual, each) for each in (self._outer, self._whole)])

    def refit(
        self,
        peaks: IndexArray,
        plane: Float32Array,
        residual: Complex64Array,
        variance: float,
        *,
        is_smooth: bool,
    ) -> tuple[Float32Array, float]:
        """Take a Gauss-Newton step, and update the points and the cells' `residual`.

        `variance` is the data's. Pixels that the priors have shaped (`is_smooth`) move only as
        far as the data demand.

        Return the change to the pixels of `plane`, and the size of the whole step as a flux.
        """
        image, change = self._image(residual, self._outer), np.zeros_like(plane)
        points, rms = self.points.copy(), rms_of(image)
        worthwhile = max(
            _POINT_OVER_RMS * rms, _POINT_OVER_NOISE * (variance * self.variance) ** 0.5
        )
        for cluster in _clusters(peaks):
            patch = PatchFit(self.grid, self._probes, _patches(cluster, plane.shape))
            at, rows = tuple(patch.pixels.T), patch.among(points)
            now = np.maximum(plane[at], 0)
            patch.observe(now, points[rows], image, self.kernel)
            free = np.flatnonzero(points[:, 0] == 0)[: int(len(rows) < 2 * len(cluster))]
            values, found = patch.improve(points[rows], worthwhile if len(free) else np.inf)
            if not len(found) and is_smooth:
                values = patch.nudge(now, rms)
            change[at], points[np.append(rows, free)[: len(found)]] = values - now, found
        step = change.copy()
        self.kernel.add(points, step)
        self.kernel.add(self.points, step, -1)
        moved, weight = self.fit.operator.forward(step), self._outer * self.fit.trust
        products = [np.vdot(weight * moved, each).real for each in (residual, moved)]
        gain, size = self.band_comm.sum(products)
        # Sources are fitted apart, so their sidelobes can make the steps overshoot together.
        if gain <= 0:
            return 0 * change, 0.0
        if (share := gain / size) < 0.7:
            change, moved = share * change, share * moved
            old = np.where(self.points[:, :1] > 0, self.points, points * [0, 1, 1])
            points = old + share * (points - old)
        self.points[...], residual[...] = points, residual - moved
        return change.astype(np.float32), float(np.sqrt(size))


def rms_of(image: Float32Array | Float64Array) -> float:
    """Return the rms of an image's noise or sidelobes, ignoring its sources."""
    return float(1.48 * np.median(np.abs(image[::3, ::3])))


def more_peaks(
    outer: Float64Array, whole: Float64Array, noise: float, known: IndexArray
) -> IndexArray:
    """Return the (source, 2) pixels of the known peaks and, after them, the highest new ones."""
    floor = max(_OVER_NOISE * noise, _OVER_SIDELOBES * rms_of(outer))
    is_peak = outer >= max(floor, _WITH_THE_HIGHEST * outer.max())
    # A sidelobe of the ring-like PSF of the long baselines fades once the short ones join.
    is_peak &= (outer >= _UNRESOLVED * whole) & (whole >= _UNRESOLVED * outer)
    for peak in np.argwhere(is_peak)[np.argsort(-outer[is_peak])]:
        around = tuple(slice(max(at - _PATCH, 0), at + _PATCH + 1) for at in peak)
        distances = np.abs(known - peak).max(axis=1)
        has_room = np.sum(distances <= 4 * _PATCH) < _MOST_NEIGHBOURS and len(known) < MOST_SOURCES
        if has_room and outer[tuple(peak)] == outer[around].max() and np.all(distances > 1):
            known = np.vstack([known, peak])
    return known


def _clusters(peaks: IndexArray) -> list[IndexArray]:
    """Return the sets of peaks whose patches touch."""
    if len(peaks) < 2:
        return [peaks] * len(peaks)
    labels = hierarchy.fclusterdata(peaks, 2 * _PATCH + 1, "distance", "chebyshev")
    return [peaks[labels == label] for label in np.unique(labels)]


def _patches(peaks: IndexArray, shape: tuple[int, ...]) -> IndexArray:
    steps = np.argwhere(np.ones((2 * _PATCH + 1,) * 2)) - _PATCH
    pixels = (peaks[:, None] + steps).reshape(-1, 2)
    return np.unique(np.clip(pixels, 0, np.array(shape) - 1), axis=0)
