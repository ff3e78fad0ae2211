"""Imaging weights as WSClean makes them: one factor for each cell of a uv grid."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Float64Array, ImageGrid, IndexArray

# The rows of cells that the rank filter holds at once.
_STRIP = 256
# A band whose cells are all tapered away still has an image.
_LEAST_FACTOR = 1e-20


def cell_keys(grid: ImageGrid, uv: Float64Array) -> IndexArray:
    """Return the flat cell, in the half-plane v ≥ 0, of (…, 2 or 3) coordinates in wavelengths.

    The grid is that of the image whose transform has these cells. Beyond it the key is -1.
    """
    column, row = _cells(grid, uv)
    is_inside = (np.abs(column + 0.5) < grid.nx // 2) & (row < grid.ny // 2)
    return np.where(is_inside, row * grid.nx + column + grid.nx // 2, -1).astype(np.intp)


def corner_distances(grid: ImageGrid, uv: Float64Array) -> Float64Array:
    """Return the wavelengths by which WSClean tapers (…, 2 or 3) uv: to their cells' corners."""
    column, row = _cells(grid, uv)
    return np.asarray(np.hypot(column / grid.nx, row / grid.ny) / grid.cell)


def _cells(grid: ImageGrid, uv: Float64Array) -> tuple[Float64Array, Float64Array]:
    scale = np.where(uv[..., 1] < 0, -grid.cell, grid.cell)
    return np.floor(uv[..., 0] * scale * grid.nx), np.floor(uv[..., 1] * scale * grid.ny)


@dataclass(frozen=True)
class GridWeighting:
    """The choice of weights.

    Attributes:
        grid: as for `cell_keys`.
        robustness: Briggs's parameter; None for uniform weights.
        rank_filter: no factor exceeds the first times the mean of a box with the second's side.
        taper: the FWHM in the image plane of a Gaussian taper, in radians.
        uv_range: where the Tukey tapers begin and end, in wavelengths.
        tukey: the widths of the inner and the outer one, likewise.
    """

    grid: ImageGrid
    robustness: float | None
    rank_filter: tuple[float, float]
    taper: float | None
    uv_range: tuple[float, float]
    tukey: tuple[float, float]


class WeightGrid:
    """The factors on the natural weights.

    Args:
        keys: the (cell,) ascending `cell_keys` of the cells that hold rows; none if natural.
        density: their sums of natural weights.
    """

    def __init__(self, weighting: GridWeighting, keys: IndexArray, density: Float64Array) -> None:
        self._weighting = weighting
        self._keys = keys = keys if density.any() else keys[:0]
        # The factor of a cell without data.
        self._of_empty = float(weighting.robustness is not None or not len(keys))
        if not len(keys):
            return
        if weighting.robustness is None:
            self._factors = np.divide(1, density, out=np.zeros(len(keys)), where=density > 0)
        else:
            scale = (5 * 10**-weighting.robustness) ** 2 * density.sum() / (density @ density)
            self._factors = 1 / (1 + scale * density)
        level, side = weighting.rank_filter
        if level >= 1 and side >= 2:
            self._factors = np.minimum(self._factors, level * self._box_means(int(side) // 2))

    def _box_means(self, reach: int) -> Float64Array:
        """Return the mean of the factors that are not zero, in the box around each cell."""
        grid = self._weighting.grid
        rows, columns = np.divmod(self._keys, grid.nx)
        means = np.zeros(len(rows))
        for first in (np.unique(rows // _STRIP) * _STRIP).tolist():
            own = slice(*rows.searchsorted([first, first + _STRIP]))
            top = max(first - reach, 0)
            bottom = min(first + _STRIP + reach, grid.ny // 2)
            near = slice(*rows.searchsorted([top, bottom]))
            strip = np.full((bottom - top, grid.nx), self._of_empty)
            strip[rows[near] - top, columns[near]] = self._factors[near]
            y0, y1 = (np.clip(rows[own] + e, top, bottom) - top for e in (-reach, reach))
            x0, x1 = (np.clip(columns[own] + e, 0, grid.nx) for e in (-reach, reach))
            sums = []
            for values in (strip, strip > 0):
                table = np.pad(values.cumsum(axis=0).cumsum(axis=1), (1, 0))
                sums.append(table[y1, x1] - table[y0, x1] - table[y1, x0] + table[y0, x0])
            means[own] = sums[0] / np.maximum(sums[1], 1)
        return means

    def factors(self, uvw: Float64Array) -> Float64Array:
        """Return the (visibility,) ones of (visibility, 3) coordinates in wavelengths."""
        weighting = self._weighting
        factors = np.full(len(uvw), self._of_empty)
        if len(self._keys):
            keys = cell_keys(weighting.grid, uvw)
            at = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
            factors = np.where(self._keys[at] == keys, self._factors[at], factors)
        distances = corner_distances(weighting.grid, uvw)
        if weighting.taper:
            factors *= np.exp(-2 * (np.pi * weighting.taper / FWHM_PER_SIGMA * distances) ** 2)
        shortest, longest = weighting.uv_range
        depths = distances - shortest, longest - distances
        for depth, width in zip(depths, weighting.tukey, strict=True):
            if width:
                factors *= (1 - np.cos(np.pi * np.clip(depth / width, 0, 1))) / 2
        return np.maximum(factors, _LEAST_FACTOR)
