"""One band's residual, as the fit of the components sees it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.cube_storage import CubeStorage
from pfb_faceted.core.geometry import (
    FWHM_PER_SIGMA,
    Box,
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
)
from pfb_faceted.core.groups import Column, Groups
from pfb_faceted.core.planes import add_scaled, corners_of, occupancy, squares_near
from pfb_faceted.core.visibilities import DirectionDependentEffects
from pfb_faceted.operators.measurement.averaging import Averager, Cells
from pfb_faceted.operators.measurement.gridder import COARSEST
from pfb_faceted.operators.measurement.operator import Operator
from pfb_faceted.operators.measurement.preconditioner import inverse_density
from pfb_faceted.operators.measurement.uv_cells import beam_deviation, weighted_median
from pfb_faceted.operators.measurement.w_screens import TOLERANCE
from pfb_faceted.operators.transforms.local_psf import LocalPsf
from pfb_faceted.sky.components import shape_slopes
from pfb_faceted.solvers.components.lobes import Lobes, stretch_of
from pfb_faceted.solvers.components.rendering import Renderer, uncut_stamps
from pfb_faceted.solvers.components.selection import ResidualImage, robust_rms
from pfb_faceted.solvers.components.stamps import REACH, cutouts
from pfb_faceted.solvers.components.waves import waves_of
from pfb_faceted.solvers.constants import SHORT_BASELINES
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.terms.least_squares import LeastSquares

# The uv cells that stand for all of them in a fit's curvature, which they give to a few per cent.
_PROBES = 512
# Briggs's factor on the density of the weights, for a robustness of zero.
_BRIGGS = 5.0**2
# The sides of the squares in which a change is sought, and in which a mean image is renewed.
_FINEST = 32
_RENEWED = 128


class BandView(ABC):
    """The uv cells under weights that leave extended emission to the diffuse cube.

    They are Briggs's weights, less the shortest baselines.

    Args:
        inverse_densities: (cell,) of all the band's cells, up to a factor.
        natural: the (cell,) learned weights of this rank's cells, which its owner updates in place.

    Attributes:
        briggs_factors: (cell,) Briggs's weights over the natural ones, in all the band's cells.
        factors: likewise for the weights of `image`, up to a common factor.
        probes: (2, probe) spatial frequencies down and across, in cycles per pixel, drawn in
            proportion to the weights.
        probe_variances: (probe,) their shares in the noise of `image`, which average to one.
        median_frequency: that within which half of Briggs's weights lie.
        uvw: (cell, 3) of this rank's cells, in wavelengths.
        residual: the (cell,) residual in them.
        precision: the inverse variance of the thermal noise in `image`.
        error: what `move` may leave in the image, as a share of the flux that it is given.
        reach: the pixels beyond which a change to the sky leaves the image as it is.
    """

    precision: float
    reach = np.inf
    error = TOLERANCE / 2

    def __init__(
        self, grid: ImageGrid, cells: Cells, inverse_densities: np.ndarray, natural: Float32Array
    ) -> None:
        self._grid = grid
        self.natural = natural
        self.uvw = cells.uvw[cells.own]
        self.residual: Complex64Array = np.zeros(len(self.uvw), np.complex64)
        self._band_comm = cells.band_comm
        self._footprints = [footprint for _, footprint in cells.pointings]
        sizes = [rows.stop - rows.start for rows, _ in cells.pointings]
        self._pointing_of = np.repeat(np.arange(len(sizes)), sizes)[cells.own]
        given = cells.weight.astype(float)
        density = given / inverse_densities
        briggs = given / (1 + _BRIGGS * density / np.average(density, weights=given))
        self.briggs_factors = (briggs / given).astype(np.float32)
        lengths = grid.cell * np.sqrt(cells.uvw[:, 0] ** 2 + cells.uvw[:, 1] ** 2)
        self.median_frequency = weighted_median(lengths, briggs)
        ratios = lengths / max(SHORT_BASELINES * self.median_frequency, 1e-9)
        weight = briggs * (1e-9 - np.expm1(-np.square(ratios * ratios)))
        weight /= weight.sum()
        self._given = cells.weight[cells.own]
        self.factors = (weight / given).astype(np.float32)
        self._factors = self.factors[cells.own]
        steps = (np.arange(_PROBES) + 0.5) / _PROBES
        probes = np.searchsorted(np.cumsum(weight), steps)
        self.probes = grid.cell * np.stack([cells.uvw[probes, 1], -cells.uvw[probes, 0]])
        variances = weight[probes] / given[probes]
        self.probe_variances = variances / variances.mean()

    def weigh(self, variance: float) -> None:
        """Follow the learned weights, given the thermal noise as the mean of weight · |noise|²."""
        factors = self._factors.astype(float)
        weight = factors * self.natural
        total, squares = self._band_comm.sum([weight.sum(), weight @ factors]).tolist()
        self._weight = (weight / total).astype(np.float32)
        self.precision = 2 * total**2 / (squares * variance)

    def set_residual(self, residual: Complex64Array) -> None:
        """Take a new (cell,) residual."""
        self.residual = residual
        self.forget_image()

    def forget_image(self) -> None:
        """Free the image, and with it any change that only the image has been given."""
        self._padded: Float32Array | None = None

    def operator_on(
        self, grid: ImageGrid, chosen: IndexArray | slice, nthreads: int = 1
    ) -> Operator:
        """Return the operator from another grid with the same centre to some of `uvw`."""
        effects = None
        if self._footprints:
            groups = Groups.of(self._pointing_of[chosen], SerialCommunicator())
            footprints = [self._footprints[each].on(grid, self._grid) for each in groups.keys]
            effects = DirectionDependentEffects(pointings=groups, footprints=footprints)
        return Operator(grid, self.uvw[chosen], effects=effects, nthreads=nthreads)

    @abstractmethod
    def image(self) -> Float32Array:
        """Return the (y, x) image of the residual, in which a point's peak is its flux."""

    @abstractmethod
    def central_image(self) -> Float32Array:
        """Return the `image` of a central point under the given weights, or its middle."""

    @abstractmethod
    def move(
        self, index: int, before: Renderer, after: Renderer, diffuse: Float32Array | None
    ) -> Float64Array:
        """Update the residual of the band `index` for a change of the components.

        Args:
            diffuse: the (y, x) addition to the diffuse sky that goes with it, if any.

        Returns:
            The change's product with the old residual, and with itself, in units of χ².
        """

    @abstractmethod
    def project(self, shape: Float64Array, highest: float) -> Float64Array:
        """Return what `Stamps.project` would give of `image`, if the image had no edge."""


class CellView(BandView):
    """Keeps the residual in the cells, through the approximate operator of the minor cycles."""

    def __init__(self, grid: ImageGrid, cells: Cells, fit: LeastSquares) -> None:
        super().__init__(grid, cells, cells.band_comm.concatenate(fit.metric), fit.weight)
        self._operator = fit.operator

    def image(self) -> Float32Array:
        return self._image_of(self._weight * self.residual)

    def natural_image(self, values: Complex64Array) -> Float32Array:
        """Return the (y, x) image of (cell,) values times the natural weights."""
        return self._image_of(self.natural * values)

    def _image_of(self, values: Complex64Array) -> Float32Array:
        image = np.zeros(self._grid.shape, np.float32)
        self._operator.add_adjoint(values, image)
        return self._band_comm.sum_image(image)

    def subtract(self, change: Float32Array) -> None:
        """Update the residual for a (y, x) addition to the diffuse sky."""
        self.residual -= self.predict(change)

    def move(
        self, index: int, before: Renderer, after: Renderer, diffuse: Float32Array | None
    ) -> Float64Array:
        moved = self.predict(after.gridded(index, diffuse) - before.gridded(index))
        if direct := Operator(self._grid, self.uvw).direct(after.edge_change_from(before, index)):
            moved += direct(slice(None))
        products = self.precision * self._products(self._weight, moved)
        self.residual -= moved
        return products

    def project(self, shape: Float64Array, highest: float) -> Float64Array:
        waves, frequencies = waves_of(self._grid, shape, self.uvw)
        matched = self._weight * waves.conj() * self.residual
        slopes = shape_slopes(frequencies).conj()
        own = [np.sum((each * matched).real, dtype=float) for each in (1, *slopes)]
        return self._band_comm.sum(own)

    @cached_property
    def psf(self) -> Float32Array:
        """The middle of a central point's `image`, as a square with an odd side. Collective.

        A Gaussian taper keeps its transform positive.
        """
        reach = psf_shape(self._grid.shape)[0] // 2
        taper = np.exp(-0.5 * (3 * np.arange(-reach, reach + 1) / max(reach, 1)) ** 2)
        middle = cutouts(self.central_image(), np.floor_divide([self._grid.shape], 2), reach)[0]
        return (middle * np.outer(taper, taper)).astype(np.float32)

    def central_image(self) -> Float32Array:
        return self._image_of(self._factors * self._given * self.of_central_point())

    def of_central_point(self) -> Complex64Array:
        """Return the (cell,) visibilities of unit flux in the middle pixel."""
        point = np.zeros(self._grid.shape, np.float32)
        point[self._grid.ny // 2, self._grid.nx // 2] = 1
        return self.predict(point)

    def predict(self, change: Float32Array) -> Complex64Array:
        """Return the (cell,) visibilities of a (y, x) change to the sky."""
        return self._operator.forward(change)

    def natural_products(self, moved: Complex64Array) -> Float64Array:
        """Return the products of (cell,) values with the residual and with themselves."""
        return self._products(self.natural, moved)

    def _products(self, weight: Float32Array, moved: Complex64Array) -> Float64Array:
        weighted = weight * moved.conj()
        own = [np.sum((weighted * each).real, dtype=float) for each in (self.residual, moved)]
        return self._band_comm.sum(own)


class ImageView(BandView):
    """Grids each new residual once, and then updates only its image, with the middle of the PSF.

    That is Clark's minor cycle, and its cost follows the sources. The image has a margin for the
    stamps at the edge. Construction is collective.

    Args:
        exact: the band's operator, among whose passes these images count.
    """

    def __init__(
        self, exact: Operator, cells: Averager, storage: CubeStorage, nthreads: int
    ) -> None:
        grid = exact.grid
        self._exact = exact
        densities = inverse_density(grid, cells.uvw, cells.weight)
        super().__init__(grid, cells, densities, cells.weight[cells.own].copy())
        self._box = grid.box.padded(REACH + 1)
        padded = ImageGrid(*self._box.shape, grid.cell)
        self._operator = self.operator_on(padded, slice(None), nthreads)
        self._storage = storage
        self.forget_image()
        # The PSF is whole over its inner sidelobes, and falls to zero over a stamp's reach.
        width = FWHM_PER_SIGMA * beam_deviation(self.median_frequency, grid.shape)
        reach = int(min(max(4 * REACH, REACH * width), min(grid.shape) // 4))
        plain = Operator(padded, self.uvw, nthreads=nthreads) if cells.pointings else self._operator
        psf = self._image_of(plain, lambda at: self._factors[at] * self._given[at])
        middle = psf[tuple(slice(size // 2 - reach, size // 2 + reach + 1) for size in psf.shape)]
        taper = np.clip((reach - np.abs(np.arange(-reach, reach + 1))) / min(REACH, reach), 0, 1)
        self._middle = middle.copy()
        kept = middle * np.outer(taper, taper).astype(np.float32)
        middle -= kept
        self.error = max(self.error, float(psf.max()), -float(psf.min()))
        self.reach = reach
        self._psf = LocalPsf(kept)

    def image(self) -> Float32Array:
        return self._grid.box.view(self._imaged(), self._box)

    def central_image(self) -> Float32Array:
        return self._middle

    def move(
        self, index: int, before: Renderer, after: Renderer, diffuse: Float32Array | None
    ) -> Float64Array:
        whole = self._grid.box
        corners = corners_of(np.rint(after.changed_since(before)), REACH)
        if diffuse is not None:
            half = (_FINEST - 1) / 2
            middles = _FINEST * np.argwhere(occupancy(diffuse, _FINEST)) + half
            corners = np.vstack([corners, corners_of(middles, half)])

        def draw(box: Box) -> Float32Array:
            change = after.change_from(before, index, box)
            if diffuse is not None:
                inside = box & whole
                inside.view(change, box)[...] += inside.view(diffuse, whole)
            return change

        products = self._psf.subtract(draw, corners, self._imaged(), self._box)
        return self.precision * np.array(products)

    def project(self, shape: Float64Array, highest: float) -> Float64Array:
        stamps = uncut_stamps(shape[None], highest, with_derivatives=True)
        return stamps.project(self._imaged(), self._box)[0]

    def _imaged(self) -> Float32Array:
        if self._padded is None:
            image = self._image_of(self._operator, lambda at: self._weight[at] * self.residual[at])
            self._padded = self._storage.copy(image)
        return self._padded

    def _image_of(self, operator: Operator, values: Column) -> Float32Array:
        self._exact.passes += 1
        return self._band_comm.sum_image(operator.adjoint(values, COARSEST))


def psf_shape(image_shape: tuple[int, int]) -> tuple[int, int]:
    """Return the shape of `CellView.psf`."""
    side = 2 * min(4 * REACH, min(image_shape) // 2 - 1) + 1
    return side, side


def beam_of(problem: Problem, views: Mapping[int, BandView]) -> float:
    """Return the deviation, in pixels, of a Gaussian like the views' beam. Collective."""
    median = problem.total(view.median_frequency for view in views.values())
    return beam_deviation(median / max(problem.total([len(views)]), 1), problem.grid.shape)


def lobes_of(problem: Problem, views: Mapping[int, BandView], beam: float) -> Lobes:
    """Return those of the views' mean PSF, given `beam_of` them. Collective."""
    shape = problem.grid.shape
    stretches = (stretch_of(view.probes.T, max(max(shape) / beam, 1)) for view in views.values())
    stretch = problem.partition.sum_over_bands(sum(stretches, 1e-9 * np.eye(2)))
    lobes = Lobes(stretch / np.linalg.det(stretch) ** 0.5)
    reaches = problem.every_band({i: min(e.reach, min(shape) // 2 - 1) for i, e in views.items()})
    reach = int(max(reaches))

    def middle(index: int) -> Float32Array:
        image = views[index].central_image()
        return cutouts(image, np.floor_divide([image.shape], 2), reach)[0]

    ones = np.ones(problem.partition.nband)
    psf = mean_over_bands(problem, problem.per_band(middle), ones, (2 * reach + 1,) * 2)
    psf /= max(psf.max(), 1e-30)
    is_beyond = lobes.radii(reach) > FWHM_PER_SIGMA * beam
    return replace(lobes, psf=psf, sidelobe=float(np.abs(psf[is_beyond]).max(initial=0)))


def residual_images(
    problem: Problem,
    views: Mapping[int, BandView],
    beam: float,
    allowed: np.ndarray | None,
    lobes: Lobes | None = None,
) -> tuple[dict[int, Float32Array], ResidualImage]:
    """Return the (y, x) image of each view, and the mean of all in the sub-cube. Collective.

    Args:
        beam: `beam_of` the views.
        allowed: the (y, x) pixels that the mask allows in any band, if there is a mask.
        lobes: `lobes_of` them, unless the beam may be taken as round.
    """
    images = problem.per_band(lambda index: views[index].image())
    precisions = np.array(problem.every_band({i: view.precision for i, view in views.items()}))
    shares = precisions / precisions.sum()
    pixels = mean_over_bands(problem, images, shares)
    thermal_noise = float(precisions.sum() ** -0.5)
    noise = max(robust_rms(pixels), thermal_noise)
    if allowed is not None:
        pixels *= allowed
    return images, ResidualImage(pixels, noise, thermal_noise, beam, shares, lobes or Lobes())


def renewed_near(
    problem: Problem,
    images: Mapping[int, Float32Array],
    mean: ResidualImage,
    allowed: np.ndarray | None,
    places: Float64Array,
    reach: float,
) -> ResidualImage:
    """Bring a result of `residual_images` up to date in place. Collective.

    Args:
        places, reach: the images have changed only within so many pixels of (place, 2) pixels.
    """
    whole = problem.grid.box
    boxes = squares_near(places, reach, _RENEWED, whole)
    sums = np.zeros((len(boxes), _RENEWED, _RENEWED), np.float32)
    parts = [each[: box.shape[0], : box.shape[1]] for box, each in zip(boxes, sums, strict=True)]
    for index, image in images.items() if problem.partition.band_comm.is_root else ():
        share = np.float32(mean.shares[problem.partition.own_bands[index]])
        for box, part in zip(boxes, parts, strict=True):
            part += share * box.view(image, whole)
    sums[...] = problem.partition.comm.sum_image(sums)
    for box, part in zip(boxes, parts, strict=True):
        box.view(mean.pixels, whole)[...] = part * (
            True if allowed is None else box.view(allowed, whole)
        )
    if allowed is not None:
        return mean
    return replace(mean, noise=max(robust_rms(mean.pixels), mean.thermal_noise))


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
        add_scaled(total, shares[partition.own_bands[index]], planes[index])
    return partition.sum_planes(total)
