"""Gridding onto a box that lies off the image's centre.

The wrapper of codex-africanus knows no such offset, so this calls its engine, ducc, itself.
"""

from typing import Any

import numpy as np
from ducc0 import wgridder

from pfb_faceted.geometry import LIGHT_SPEED, Box, Complex, Double, ImageGrid, Single
from pfb_faceted.operators.gridder import SWAP, Gridder, Measurement


def gridder_on(
    grid: ImageGrid, box: Box, uvw: Double, accuracy: float, nthreads: int
) -> Measurement:
    """Return the exact operator of the pixels in a box with even sides."""
    if box == grid.box:
        return Gridder(grid, uvw, accuracy, nthreads)
    return _OffsetGridder(grid, box, uvw, accuracy, nthreads)


class _OffsetGridder:
    def __init__(
        self, grid: ImageGrid, box: Box, uvw: Double, accuracy: float, nthreads: int
    ) -> None:
        _, east, north = grid.part(box)
        self._options: dict[str, Any] = {
            "uvw": uvw @ SWAP,
            "freq": np.array([LIGHT_SPEED]),
            "pixsize_x": grid.cell,
            "pixsize_y": grid.cell,
            "center_x": north,
            "center_y": -east,
            "epsilon": accuracy,
            "do_wgridding": bool(grid.w_phase(np.abs(uvw[:, 2]).max()) > accuracy / 10),
            "divide_by_n": False,
            "nthreads": nthreads,
        }

    def forward(self, image: Single) -> Complex:
        return wgridder.dirty2vis(dirty=image.astype(float), **self._options)[:, 0].astype("c8")

    def add_adjoint(self, values: Complex, image: Single) -> None:
        sizes = {"npix_x": image.shape[0], "npix_y": image.shape[1]}
        image += wgridder.vis2dirty(vis=values.astype(complex)[:, None], **sizes, **self._options)
