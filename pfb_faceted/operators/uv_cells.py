"""Grouping samples by their cell in the uv plane."""

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.geometry import Double, ImageGrid, Index

# Columns in a row of cells: twelve for each pixel of the widest image.
_ROW = 2**20


def is_mirrored(uvw: Double) -> NDArray[np.bool_]:
    """Return the samples to conjugate so that all lie in the half-plane v ≥ 0."""
    return uvw[:, 1] < 0


def cell_of(grid: ImageGrid, uvw: Double, oversampling: float, *, centred: bool = True) -> Index:
    """Label each sample's cell, of width 1 / (oversampling · field), in the half-plane v ≥ 0.

    The origin is the middle of a cell if `centred`, and a corner otherwise.
    """
    scale = np.where(is_mirrored(uvw), -oversampling, oversampling) * grid.cell
    whole = np.rint if centred else np.floor
    column = whole(uvw[:, 0] * scale * grid.nx).astype(np.intp)
    row = whole(uvw[:, 1] * scale * grid.ny).astype(np.intp)
    return row * _ROW + column + _ROW // 2
