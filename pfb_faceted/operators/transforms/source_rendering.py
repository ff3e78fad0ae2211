"""Drawing a list's components on an image's pixels, with their flux conserved."""

import math

import numpy as np

from pfb_faceted.core.geometry import Box, Float32Array, Float64Array, ImageGrid, PhaseCentre
from pfb_faceted.core.source_list import SourceList

# Standard deviations in pixels. A Gaussian narrower than the first is drawn as a point. Any other
# is widened to the second, so that it cannot fall between the pixels' centres.
_UNRESOLVED = 0.35
_NARROWEST = 0.5
# A Gaussian is cut off at this many standard deviations.
_REACH = 5
# Gaussians that cover more pixels are evaluated only inside the image.
_LARGEST_PATCH = 2**20


def add_points(image: np.ndarray, places: Float64Array, flux: np.ndarray) -> None:
    """Share (point,) fluxes between the four pixels of a (y, x) image around (point, 2) places."""
    for step in np.ndindex(2, 2):
        pixels = np.floor(places).astype(int) + step
        shares = flux * (1 - np.abs(places - pixels)).prod(axis=1)
        is_inside = np.all((pixels >= 0) & (pixels < image.shape), axis=1)
        np.add.at(image, tuple(pixels[is_inside].T), shares[is_inside])


class SourceRenderer:
    """Points are shared between the four nearest pixels, and Gaussians sampled at the pixels.

    Attributes:
        is_inside: (component,) whether its centre lies on a pixel of the image.
    """

    def __init__(self, sources: SourceList, grid: ImageGrid, centre: PhaseCentre) -> None:
        self._sources = sources
        self._grid = grid
        # From (l, m, n) to (y, x) in pixels.
        projection = np.array([[0, -1], [1, 0], [0, 0]]) / grid.cell
        directions = sources.directions(centre)
        self._positions = directions @ projection + [grid.ny // 2, grid.nx // 2]
        widths = sources.widths(centre) @ projection
        variances, self._axes = np.linalg.eigh(np.einsum("aci,acj->cij", widths, widths))
        self._variances = np.maximum(variances, _NARROWEST**2)
        is_in_front = directions[:, 2] > 0
        is_resolved = variances[:, 1] > _UNRESOLVED**2
        is_on_grid = (self._positions >= -0.5) & (self._positions <= np.array(grid.shape) - 0.5)
        self.is_inside = is_in_front & is_on_grid.all(axis=1)
        self._points = np.flatnonzero(self.is_inside & ~is_resolved)
        self._gaussians = np.flatnonzero(is_in_front & is_resolved)

    def plane(self, frequency: float) -> Float32Array:
        """Return the (y, x) sky in Jy/pixel at `frequency` Hz. It may be negative."""
        flux = self._sources.flux_at(np.array([frequency]))[0]
        image = np.zeros(self._grid.shape, np.float32)
        places = self._positions[self._points].clip(0, np.subtract(image.shape, 1))
        add_points(image, places, flux[self._points])
        for index in self._gaussians.tolist():
            self._add_gaussian(image, index, flux[index])
        return image

    def _add_gaussian(self, image: Float32Array, index: int, flux: float) -> None:
        y, x = self._positions[index]
        axes = self._axes[index]
        variances = self._variances[index]
        reach_y, reach_x = _REACH * np.sqrt(axes**2 @ variances)
        whole = Box(
            math.floor(y - reach_y),
            math.ceil(y + reach_y) + 1,
            math.floor(x - reach_x),
            math.ceil(x + reach_x) + 1,
        )
        visible = whole & self._grid.box
        if not visible.size:
            return
        box = whole if whole.size <= _LARGEST_PATCH else visible
        rows = np.arange(box.top, box.bottom)[:, None] - y
        columns = np.arange(box.left, box.right) - x
        across, along = (rows * axis[0] + columns * axis[1] for axis in axes.T)
        patch = np.exp(-(across**2 / variances[0] + along**2 / variances[1]) / 2)
        total = patch.sum() if box is whole else 2 * np.pi * np.sqrt(variances.prod())
        visible.view(image, self._grid.box)[...] += flux / total * visible.view(patch, box)
