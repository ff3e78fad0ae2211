"""Making one component of a resolved source that the diffuse cube holds, wholly or in part.

The components' fit leaves out the shortest baselines, and the priors favour no shape. So a wide
source ends as pixels, or as a core with a skirt. When the solve is over, each island of the diffuse
cube is tried as one Gaussian, under the natural weights. The Gaussian takes the island's place if
the data fit it as well.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from pfb_faceted.core.geometry import Box, Float32Array, Float64Array
from pfb_faceted.sky.components import Components, envelopes, shape_slopes
from pfb_faceted.solvers.components.band_view import CellView, mean_over_bands
from pfb_faceted.solvers.components.newton import RIDGE
from pfb_faceted.solvers.components.selection import ResidualImage
from pfb_faceted.solvers.components.significance import chi2_bar
from pfb_faceted.solvers.components.stamps import Stamps, cutouts
from pfb_faceted.solvers.components.uncertainties import shape_errors
from pfb_faceted.solvers.constants import MARGINAL, SEARCH_STEPS, SIGNIFICANCE, STEADY
from pfb_faceted.solvers.problem import Problem

# The greatest side of an island, in pixels. A wider one would cost more than a cycle.
_WIDEST = 256


@dataclass(frozen=True)
class Gathered:
    """One Gaussian, its row of `errors_of`, and the numbers of the components that it replaces."""

    component: Components
    errors: Float64Array
    members: np.ndarray


class _Frame:
    """The Fourier plane of a box, with room for the PSF's reach across it."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self._side = fft.next_fast_len(2 * max(box.shape), True)
        down, across = np.meshgrid(fft.fftfreq(self._side), fft.rfftfreq(self._side), indexing="ij")
        self.frequencies = -np.stack([down.ravel(), across.ravel()])
        # Each mode stands for its mirror image too.
        self.shares = np.where(across.ravel() % 0.5, 2, 1) / self._side**2

    def of_pixels(self, pixels: Float32Array) -> np.ndarray:
        """Return the (mode,) transform of the box's (y, x) pixels."""
        return fft.rfft2(pixels.astype(float), (self._side,) * 2).ravel()

    def of_psf(self, psf: Float32Array) -> Float64Array:
        """Return the (mode,) weights that a (y, x) PSF with a central peak stands for."""
        reach = max(self.box.shape) - 1
        middle = cutouts(psf, np.floor_divide([psf.shape], 2), reach)[0].astype(float)
        centred = np.roll(np.pad(middle, (0, self._side - len(middle))), -reach, (0, 1))
        return fft.rfft2(centred).real.ravel()

    def waves(self, shapes: Float64Array) -> np.ndarray:
        """Return the (component, mode) transforms of Gaussians of unit flux."""
        offsets = shapes[:, :2] - (self.box.top, self.box.left)
        turns = np.exp(2j * np.pi * offsets @ self.frequencies)
        return envelopes(shapes, *self.frequencies) * turns

    def products(self, first: np.ndarray, second: np.ndarray) -> Float64Array:
        """Return the sums over the pixels of the products of (…, mode) transforms."""
        return ((first.conj() * self.shares) @ second.T).real


class Gatherer:
    """Works on one patch, and changes its planes and its views' residuals. It is collective.

    Args:
        precisions: the factors that make each view's natural weights inverse variances.
        planes: the (own band, y, x) diffuse model.
        mean: the views' residual image.
    """

    def __init__(
        self,
        problem: Problem,
        views: Mapping[int, CellView],
        precisions: Mapping[int, float],
        planes: Float32Array,
        mean: ResidualImage,
    ) -> None:
        self._problem = problem
        self._views = views
        self._precisions = precisions
        self._planes = planes
        self._mean = mean
        self._box = problem.partition.box

    @cached_property
    def _images(self) -> dict[int, Float32Array]:
        """Each band's (2, y, x) PSF and residual image, as the curvature and the slope of χ²/2."""

        def images(index: int) -> Float32Array:
            view = self._views[index]
            pair = [view.natural_image(each) for each in (view.of_central_point(), view.residual)]
            return np.float32(self._precisions[index]) * np.array(pair)

        return self._problem.per_band(images)

    def gather(self, components: Components, highest: float) -> Iterator[Gathered]:
        """Yield the Gaussians, given the image's components and their `highest_frequency`."""
        mean = self._mean
        diffuse = mean_over_bands(self._problem, self._planes, mean.shares)
        seen = mean.seen(diffuse)
        labels = ndimage.label(seen > mean.thermal_noise / MARGINAL)[0]
        is_free = np.ones(len(components), bool)
        for label, at in enumerate(ndimage.find_objects(labels), 1):
            is_island = labels[at] == label
            pixels = diffuse[at] * is_island
            peak = seen[at][is_island].max()
            if (
                peak < mean.noise
                or max(pixels.shape) > _WIDEST
                or not 0 <= pixels.min() < pixels.sum()
            ):
                continue
            top, left = self._box.top + at[0].start, self._box.left + at[1].start
            frame = _Frame(Box(top, top + pixels.shape[0], left, left + pixels.shape[1]))
            shape = _moments(pixels, frame.box)
            offsets = components.positions - shape[:2]
            spread = shape[[2, 4, 4, 3]].reshape(2, 2) + mean.covariance
            is_core = np.sum(offsets @ np.linalg.inv(spread) * offsets, axis=1) < 1
            cores = np.flatnonzero(is_core & is_free)
            # A point may lie on a halo, and stay what it is.
            choices = [cores] * bool(len(cores)) + [cores[:0]] * bool(
                peak > SIGNIFICANCE * mean.noise
            )
            for members in choices:
                if found := self._tried(frame, is_island, shape, components[members], highest):
                    is_free[members] = False
                    yield Gathered(*found, members)
                    break

    def _tried(
        self,
        frame: _Frame,
        is_island: np.ndarray,
        shape: Float64Array,
        cores: Components,
        highest: float,
    ) -> tuple[Components, Float64Array] | None:
        """Fit a Gaussian to an island and its cores, and exchange them for it if it will do."""
        problem = self._problem
        own_bands = problem.partition.own_bands
        of_cores = frame.waves(cores.shapes)
        models = problem.per_band(
            lambda index: (
                cores.fluxes[:, own_bands[index]] @ of_cores
                + frame.of_pixels(frame.box.view(self._planes[index], self._box) * is_island)
            )
        )
        residuals = {index: pair[1] for index, pair in self._images.items()}
        rise = np.inf
        for _ in range(SEARCH_STEPS // 4):
            if not (found := self._fitted(frame, models, residuals, shape)):
                return None
            gaussian = found[0]
            moved = self._exchange(frame.box, is_island, cores, gaussian, highest)
            before = rise
            rise = problem.total(
                self._precisions[i] * float(self._views[i].natural_products(each) @ [-2, 1])
                for i, each in moved.items()
            )
            # The pixels have fitted the noise, twice in each beam that they cover.
            if rise < chi2_bar(int(is_island.sum() / (np.pi * self._mean.beam**2)), MARGINAL):
                break
            if STEADY * rise > before:
                return None
            # The PSF is cut off and varies, so the fit goes on from the residual that it has left.
            shape = gaussian.shapes[0]
            waves = frame.waves(gaussian.shapes)[0]
            for index, view in self._views.items():
                models[index] = gaussian.fluxes[0, own_bands[index]] * waves
                image = view.natural_image(view.residual - moved[index])
                residuals[index] = np.float32(self._precisions[index]) * image
        else:
            return None
        if not (len(cores) or self._is_placed(frame.box, gaussian, highest)):
            return None
        for index, each in moved.items():
            self._views[index].residual -= each
        for plane in self._planes:
            frame.box.view(plane, self._box)[is_island] = 0
        return found

    def _fitted(
        self,
        frame: _Frame,
        models: Mapping[int, np.ndarray],
        residuals: Mapping[int, Float32Array],
        shape: Float64Array,
    ) -> tuple[Components, Float64Array] | None:
        """Return a Gaussian and its errors, unless it is not clearly resolved.

        Args:
            models: the (mode,) transforms of what it is to replace.
            residuals: the (y, x) images that go with them, as in `_images`.
        """
        problem = self._problem
        bands = {}
        for index, (psf, _) in self._images.items():
            weights = frame.of_psf(psf)
            left = frame.of_pixels(frame.box.view(residuals[index], self._box))
            bands[index] = np.array([weights, weights * models[index] + left])
        total = sum(bands.values(), np.zeros((2, len(frame.shares)), complex))
        weights, dirty = problem.partition.sum_over_bands(total.view(float)).view(complex)
        if not (fitted := _best_shape(frame, weights.real, dirty, shape, self._mean.beam)):
            return None
        shape, covariance = fitted
        waves = frame.waves(shape[None])[0]
        own = np.zeros((len(problem.partition.own_bands), 2))
        for index, (weights, dirty) in bands.items():
            own[index] = frame.products(waves, np.array([weights * waves, dirty]))
        powers, matches = problem.partition.every_band(own, (2,)).T
        variances = np.divide(1, powers, out=0 * powers, where=powers > 0)
        gaussian = Components(shape[None], np.maximum(matches * variances, 0)[None])
        of_shape = shape_errors(gaussian, covariance[None, 1:, 1:])[0]
        if not gaussian.axes()[0][0, 1] > MARGINAL * of_shape[-1]:
            return None
        common = max(covariance[0, 0] - 1 / (gaussian.fluxes[0] ** 2 @ powers), 0) ** 0.5
        return gaussian, np.r_[of_shape, common, np.sqrt(variances)]

    def _is_placed(self, box: Box, gaussian: Components, highest: float) -> bool:
        """Tell whether so many baselines see a Gaussian that it is no sidelobe of another."""
        problem = self._problem
        drawn = np.zeros(self._box.shape, np.float32)
        Stamps(gaussian.shapes, problem.partition.whole.shape, highest).add(
            np.ones(1), drawn, self._box
        )
        images = problem.per_band(
            lambda i: self._views[i].natural_image(self._views[i].predict(drawn))
        )
        dirty = mean_over_bands(problem, images, self._mean.shares)
        peak = box.view(dirty, self._box).max()
        box.view(dirty, self._box)[...] = 0
        return bool(MARGINAL * dirty.max() < peak)

    def _exchange(
        self,
        box: Box,
        is_island: np.ndarray,
        cores: Components,
        gaussian: Components,
        highest: float,
    ) -> dict[int, np.ndarray]:
        """Return the (cell,) visibilities of a Gaussian, less an island's and its cores'."""
        problem = self._problem
        both = gaussian + cores.with_terms(-cores.terms)
        stamps = Stamps(both.shapes, problem.partition.whole.shape, highest)

        def predict(index: int) -> np.ndarray:
            change = np.zeros(self._box.shape, np.float32)
            box.view(change, self._box)[...] = -box.view(self._planes[index], self._box) * is_island
            stamps.add(both.fluxes[:, problem.partition.own_bands[index]], change, self._box)
            return self._views[index].predict(change)

        return problem.per_band(predict)


def _moments(pixels: Float32Array, box: Box) -> Float64Array:
    """Return the (5,) shape that has the centre and the spread of a box's (y, x) pixels."""
    places = np.indices(pixels.shape).reshape(2, -1)
    weights = pixels.ravel().astype(float)
    centre = places @ weights / weights.sum() + (box.top, box.left)
    return np.r_[centre, np.cov(places, aweights=weights, bias=True).ravel()[[0, 3, 1]]]


def _best_shape(
    frame: _Frame, weights: Float64Array, dirty: np.ndarray, shape: Float64Array, beam: float
) -> tuple[Float64Array, Float64Array] | None:
    """Return a Gaussian's shape, and the (6, 6) covariance of ln flux and that; None if it fails.

    Args:
        weights, dirty: the (mode,) transforms of the PSF and of the source's dirty image.
        shape: the (5,) start.
    """
    slopes = np.vstack([np.ones(len(dirty)), shape_slopes(frame.frequencies)])
    for _ in range(SEARCH_STEPS):
        rows = frame.waves(shape[None]) * slopes
        curvature = frame.products(rows, weights * rows)
        curvature += RIDGE**2 * np.diag(np.diag(curvature))
        matches = frame.products(rows, dirty)
        if not (matches[0] > 0 and np.linalg.eigvalsh(curvature)[0] > 0):
            return None
        flux = matches[0] / curvature[0, 0]
        covariance = np.linalg.inv(curvature) / flux**2
        step = (flux * covariance @ matches)[1:]
        if np.all(step**2 < np.diag(covariance)[1:] / SIGNIFICANCE**2):
            break
        # The linear model holds for about half the source's own width.
        variance = (shape[2] + shape[3]) / 2 + beam**2
        step /= max(2 * np.abs(step / variance ** np.array([0.5, 0.5, 1, 1, 1])).max(), 1)
        shape = Components((shape + step)[None], np.ones((1, 1))).within(_WIDEST**2 / 64).shapes[0]
    return shape, covariance
