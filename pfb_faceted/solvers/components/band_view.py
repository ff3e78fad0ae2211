"""One band's residual, as the fit of the components sees it."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.operators.measurement.averaging import Averager
from pfb_faceted.operators.measurement.uv_cells import weighted_median
from pfb_faceted.solvers.components.catalogue import shape_slopes
from pfb_faceted.solvers.components.direct import waves_of
from pfb_faceted.solvers.components.stamps import REACH, cutouts
from pfb_faceted.solvers.constants import SHORT_BASELINES
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.terms.least_squares import LeastSquares

# The uv cells that stand for all of them in a fit's curvature, which they give to a few per cent.
_PROBES = 512
# Briggs's factor on the density of the weights, for a robustness of zero.
_BRIGGS = 5.0**2


class BandView:
    """The uv cells under weights that leave extended emission to the diffuse cube.

    They are Briggs's weights, less the shortest baselines.

    Attributes:
        briggs_factors: (cell,) Briggs's weights over the natural ones, in all the band's cells.
        probes: (2, probe) spatial frequencies down and across, in cycles per pixel, drawn in
            proportion to the weights.
        probe_variances: (probe,) their shares in the noise of `image`, which average to one.
        median_frequency: that within which half of Briggs's weights lie.
        uvw: (cell, 3) of this rank's cells, in wavelengths.
        residual: the (cell,) residual in them.
        precision: the inverse variance of the thermal noise in `image`.
    """

    residual: Complex64Array
    precision: float

    def __init__(self, grid: ImageGrid, fit: LeastSquares, cells: Averager) -> None:
        self._grid = grid
        self._fit = fit
        self.uvw = cells.uvw[fit.own]
        self._band_comm = cells.visibilities.band_comm
        natural = cells.weight.astype(float)
        density = natural / self._band_comm.concatenate(fit.metric)
        briggs = natural / (1 + _BRIGGS * density / np.average(density, weights=natural))
        self.briggs_factors = (briggs / natural).astype(np.float32)
        frequencies = grid.cell * np.stack([cells.uvw[:, 1], -cells.uvw[:, 0]])
        lengths = np.hypot(*frequencies)
        self.median_frequency = weighted_median(lengths, briggs)
        ratios = lengths / max(SHORT_BASELINES * self.median_frequency, 1e-9)
        weight = briggs * (1e-9 - np.expm1(-(ratios**4)))
        weight /= weight.sum()
        self._given_weight = weight[fit.own].astype(np.float32)
        self._factors = (weight / natural)[fit.own]
        steps = (np.arange(_PROBES) + 0.5) / _PROBES
        probes = np.searchsorted(np.cumsum(weight), steps)
        self.probes = frequencies[:, probes]
        variances = weight[probes] / natural[probes]
        self.probe_variances = variances / variances.mean()

    def weigh(self, variance: float) -> None:
        """Follow the learned weights, given the thermal noise as the mean of weight · |noise|²."""
        learned = self._fit.weight.astype(float)
        weight = self._factors * learned
        total, squares = self._band_comm.sum([weight.sum(), weight @ self._factors]).tolist()
        self._weight = (weight / total).astype(np.float32)
        self.precision = 2 * total**2 / (squares * variance)

    def image(self) -> Float32Array:
        """Return the (y, x) image of the residual, in which a point's peak is its flux."""
        image = np.zeros(self._grid.shape, np.float32)
        self._fit.operator.add_adjoint(self._weight * self.residual, image)
        return self._band_comm.sum_image(image)

    @cached_property
    def psf(self) -> Float32Array:
        """The middle of a central point's `image`, as a square with an odd side. Collective.

        A Gaussian taper keeps its transform positive.
        """
        point = np.zeros(self._grid.shape, np.float32)
        centre = np.floor_divide(self._grid.shape, 2)
        point[tuple(centre)] = 1
        image = np.zeros(self._grid.shape, np.float32)
        self._fit.operator.add_adjoint(self._given_weight * self.predict(point), image)
        reach = psf_shape(self._grid.shape)[0] // 2
        taper = np.exp(-0.5 * (3 * np.arange(-reach, reach + 1) / max(reach, 1)) ** 2)
        middle = cutouts(self._band_comm.sum_image(image), centre[None], reach)[0]
        return (middle * np.outer(taper, taper)).astype(np.float32)

    def project(self, shape: Float64Array) -> Float64Array:
        """Return what `Stamps.project` would give of `image`, if the image had no edge."""
        waves, frequencies = waves_of(self._grid, shape, self.uvw)
        matched = self._weight * waves.conj() * self.residual
        slopes = shape_slopes(frequencies).conj()
        own = [np.sum((each * matched).real, dtype=float) for each in (1, *slopes)]
        return self._band_comm.sum(own)

    def predict(self, change: Float32Array) -> Complex64Array:
        """Return the (cell,) visibilities of a (y, x) change to the sky."""
        return self._fit.operator.forward(change)

    def products(self, moved: Complex64Array) -> Float64Array:
        """Return the products of (cell,) values with the residual and with themselves, as χ²."""
        return self.precision * self._products(self._weight, moved)

    def natural_products(self, moved: Complex64Array) -> Float64Array:
        """Return `products` under the natural weights, up to a factor."""
        return self._products(self._fit.weight, moved)

    def _products(self, weight: Float32Array, moved: Complex64Array) -> Float64Array:
        weighted = weight * moved.conj()
        own = [np.sum((weighted * each).real, dtype=float) for each in (self.residual, moved)]
        return self._band_comm.sum(own)


def psf_shape(image_shape: tuple[int, int]) -> tuple[int, int]:
    """Return the shape of `BandView.psf`."""
    side = 2 * min(4 * REACH, min(image_shape) // 2 - 1) + 1
    return side, side


def mean_over_bands(
    problem: Problem,
    planes: Mapping[int, Float32Array] | Float32Array,
    shares: Float64Array,
    shape: tuple[int, int] | None = None,
) -> Float32Array:
    """Return the mean over a sub-cube of a plane for each of `problem.bands`. Collective.

    Args:
        shares: the (band,) weights, which sum to one.
        shape: that of a plane, if it is not the image's.
    """
    partition = problem.partition
    total = np.zeros(shape or problem.grid.shape, np.float32)
    for index in problem.bands:
        total += np.float32(shares[partition.own_bands[index]]) * planes[index]
    return partition.sum_over_bands(total).astype(np.float32)
