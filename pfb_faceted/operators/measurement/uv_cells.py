"""Grouping samples by their cell in the uv plane."""

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid, IndexArray
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import Visibilities

# Columns in a row of cells: twelve for each pixel of the widest image.
_ROW = 2**20


def is_mirrored(uvw: Float64Array) -> NDArray[np.bool_]:
    """Return the samples to conjugate so that all lie in the half-plane v ≥ 0."""
    return uvw[:, 1] < 0


def cell_of(
    grid: ImageGrid, uvw: Float64Array, oversampling: float, *, centred: bool = True
) -> IndexArray:
    """Label each sample's cell, of width 1 / (oversampling · field), in the half-plane v ≥ 0.

    The origin is the middle of a cell if `centred`, and a corner otherwise.
    """
    scale = np.where(is_mirrored(uvw), -oversampling, oversampling) * grid.cell
    whole = np.rint if centred else np.floor
    column = whole(uvw[:, 0] * scale * grid.nx).astype(np.intp)
    row = whole(uvw[:, 1] * scale * grid.ny).astype(np.intp)
    return row * _ROW + column + _ROW // 2


def by_pointing(visibilities: Visibilities, cells: Groups) -> Groups:
    """Return the cells cut again, so that each pointing of a mosaic has a run of its own."""
    if not (pointings := visibilities.effects and visibilities.effects.pointings):
        return cells
    return visibilities.grouped(
        lambda at: pointings.labels[at] * np.intp(len(cells)) + cells.labels[at]
    )


def weighted_median(distances: Float64Array, weight: Float32Array) -> float:
    """Return a distance, not above the greatest, within which about half the weight lies."""
    steps = (np.sqrt(distances / max(distances.max(), 1e-300)) * 1000).astype(np.intp)
    totals = np.cumsum(np.bincount(steps, weight))
    return float((np.searchsorted(totals, totals[-1] / 2) / 1000) ** 2 * distances.max())


def part_of(cells: IndexArray) -> IndexArray:
    """Return a number under 64 that tells apart the cells of any square of eight by eight."""
    return cells // _ROW % 8 * 8 + cells % 8
