"""The diffuse emission as components of a source list."""

import numpy as np
from numpy.polynomial import polynomial

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid, IndexArray

# The sides of the squares that may become one Gaussian, in pixels.
_SIDES = (64, 32, 16, 8, 4, 2)


class DiffusePixels:
    """Collects the pixels that hold diffuse flux, in each of this rank's bands."""

    def __init__(self, grid: ImageGrid) -> None:
        self._grid = grid
        self._bands: dict[int, tuple[IndexArray, Float32Array]] = {}

    def add(self, band: int, plane: Float32Array) -> None:
        """Add a band's (y, x) model without its components, in Jy/pixel."""
        places = np.flatnonzero(plane)
        self._bands[band] = places, plane.ravel()[places]

    def gaussians(
        self, offsets: Float64Array, degree: int, noise: float, world: Communicator
    ) -> tuple[Float64Array, Float64Array]:
        """Return the (component, 5) shapes and the (component, term) spectra. Collective.

        A square of pixels whose flux is under the noise becomes one Gaussian with its flux, centre
        and size, which no image of these data can tell from it. Brighter pixels stay points. A
        shape is a row, a column, and the covariance's yy, xx and xy.

        Args:
            offsets: the (band,) values of ν / ν₀ - 1, in which a spectrum is a polynomial.
            degree: its highest.
            noise: that of the image of all bands, in Jy/beam.
        """
        own = [np.zeros(0, np.intp), *(places for places, _ in self._bands.values())]
        pixels = np.unique(world.concatenate(np.unique(np.concatenate(own))))
        has_data = world.sum(np.isin(np.arange(len(offsets)), list(self._bands))) > 0
        sizes = np.zeros(len(pixels))
        for places, values in self._bands.values():
            sizes[pixels.searchsorted(places)] += np.abs(values) / has_data.sum()
        sizes = world.sum(sizes)
        rows, columns = np.divmod(pixels, self._grid.nx)
        labels = _squares(rows, columns, sizes, noise)
        count = int(labels.max(initial=-1)) + 1
        shares = sizes / np.bincount(labels, sizes)[labels]
        y, x = (np.bincount(labels, shares * each) for each in (rows, columns))
        down = rows - y[labels]
        across = columns - x[labels]
        spreads = [np.bincount(labels, shares * e) for e in (down**2, across**2, down * across)]
        # The fit is linear, so each band adds its own share to the terms.
        powers = polynomial.polyvander(offsets, min(degree, has_data.sum() - 1))
        fit = np.linalg.pinv(powers * has_data[:, None], rcond=1e-9)
        terms = np.zeros((count, len(fit)))
        for band, (places, values) in self._bands.items():
            fluxes = np.bincount(labels[pixels.searchsorted(places)], values, count)
            terms += np.outer(fluxes, fit[:, band])
        return np.column_stack([y, x, *spreads]), world.sum(terms)


def _squares(
    rows: IndexArray, columns: IndexArray, sizes: Float64Array, noise: float
) -> IndexArray:
    """Label each pixel by the largest square around it whose `sizes` sum to at most the noise."""
    labels = np.full(len(rows), -1)
    for side in _SIDES:
        free = np.flatnonzero(labels < 0)
        keys = rows[free] // side * 2**16 + columns[free] // side
        squares = np.unique(keys, return_inverse=True)[1]
        is_faint = np.bincount(squares, sizes[free])[squares] <= noise
        labels[free[is_faint]] = labels.max(initial=-1) + 1 + squares[is_faint]
    labels[labels < 0] = labels.max(initial=-1) + 1 + np.arange(np.count_nonzero(labels < 0))
    return np.unique(labels, return_inverse=True)[1]
