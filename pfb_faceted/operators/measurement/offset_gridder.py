"""Gridding onto a box that lies off the image's centre.

The wrapper of codex-africanus knows no such offset, so this calls its engine, ducc, itself.
"""

from typing import Any

import numpy as np
from ducc0 import wgridder

from pfb_faceted.core.geometry import (
    LIGHT_SPEED,
    Box,
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
)
from pfb_faceted.operators.measurement.gridder import SWAP, Gridder, Measurement


def gridder_on(
    grid: ImageGrid,
    box: Box,
    uvw: Float64Array,
    accuracy: float,
    nthreads: int,
    shift: tuple[float, float] = (0, 0),
) -> Measurement:
    """Return the exact operator of the pixels in a box with even sides.

    Args:
        uvw: (visibility, 3) float64, in wavelengths.
        accuracy: the relative rms error.
        shift: the l and m of the grid's middle pixel.
    """
    if box == grid.box and not any(shift):
        return Gridder(grid, uvw, accuracy, nthreads)
    return _OffsetGridder(grid, box, uvw, accuracy, nthreads, shift)


class _OffsetGridder:
    def __init__(
        self,
        grid: ImageGrid,
        box: Box,
        uvw: Float64Array,
        accuracy: float,
        nthreads: int,
        shift: tuple[float, float],
    ) -> None:
        east, north = np.add(grid.part(box)[1:], shift).tolist()
        has_w_term = any(shift) or grid.w_phase(np.abs(uvw[:, 2]).max()) > accuracy / 10
        self._options: dict[str, Any] = {
            "uvw": uvw @ SWAP,
            "freq": np.array([LIGHT_SPEED]),
            "pixsize_x": grid.cell,
            "pixsize_y": grid.cell,
            "center_x": north,
            "center_y": -east,
            "epsilon": accuracy,
            "do_wgridding": bool(has_w_term),
            "divide_by_n": False,
            "nthreads": nthreads,
        }

    def forward(self, image: Float32Array) -> Complex64Array:
        values = wgridder.dirty2vis(dirty=image.astype(float), **self._options)
        return values[:, 0].astype(np.complex64)

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        height, width = image.shape
        column = values.astype(complex)[:, None]
        image += wgridder.vis2dirty(vis=column, npix_x=height, npix_y=width, **self._options)
