"""Grouping visibilities by their cell in the uv plane."""

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid, IndexArray
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import Visibilities

# Columns in a row of cells: twelve for each pixel of the widest image.
_ROW = 2**20


def is_mirrored(uvw: Float64Array) -> NDArray[np.bool_]:
    """Return which visibilities to conjugate so that all lie in the half-plane v ≥ 0."""
    return uvw[:, 1] < 0


def cell_of(
    grid: ImageGrid, uvw: Float64Array, oversampling: float, *, centred: bool = True
) -> IndexArray:
    """Return the (visibility,) key of each visibility's uv cell in the half-plane v ≥ 0.

    Args:
        uvw: (visibility, 3) float64, in wavelengths.
        oversampling: the number of cells across 1 / field of view.
        centred: whether the origin is the middle of a cell, rather than a corner.
    """
    scale = np.where(is_mirrored(uvw), -oversampling, oversampling) * grid.cell
    to_integer = np.rint if centred else np.floor
    column = to_integer(uvw[:, 0] * scale * grid.nx).astype(np.intp)
    row = to_integer(uvw[:, 1] * scale * grid.ny).astype(np.intp)
    return row * _ROW + column + _ROW // 2


def by_pointing(visibilities: Visibilities, cells: Groups) -> Groups:
    """Split the cells by pointing, so that each pointing of a mosaic has consecutive cells."""
    pointings = visibilities.effects and visibilities.effects.pointings
    if not pointings:
        return cells
    return visibilities.grouped(
        lambda at: pointings.labels[at] * np.intp(len(cells)) + cells.labels[at]
    )


def weighted_median(distances: Float64Array, weight: Float32Array) -> float:
    """Return a distance, not above the greatest, within which about half the weight lies.

    Args:
        distances: (visibility,) non-negative, in any unit.
        weight: (visibility,) their weights.
    """
    # A histogram, with bins even in the square root of the distance, saves a sort.
    greatest = distances.max()
    bins = (np.sqrt(distances / max(greatest, 1e-300)) * 1000).astype(np.intp)
    cumulative_weight = np.cumsum(np.bincount(bins, weight))
    median_bin = np.searchsorted(cumulative_weight, cumulative_weight[-1] / 2)
    return float((median_bin / 1000) ** 2 * greatest)


def beam_deviation(median: float, shape: tuple[int, int]) -> float:
    """Return the standard deviation, in pixels, of a Gaussian like the beam of some weights.

    Args:
        median: their `weighted_median` spatial frequency, in cycles per pixel.
        shape: the image's, which the result does not exceed.
    """
    # A Gaussian beam whose deviation is s has half its weight within √(2 ln 2) / 2πs.
    return float(min(np.sqrt(2 * np.log(2)) / (2 * np.pi * median + 1e-9), *shape))


def part_of(cells: IndexArray) -> IndexArray:
    """Return a number under 64 that tells apart the cells of any square of eight by eight."""
    return cells // _ROW % 8 * 8 + cells % 8
