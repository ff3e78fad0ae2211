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
from pfb_faceted.core.groups import Column
from pfb_faceted.operators.measurement.gridder import SWAP, Gridder


def gridder_on(
    grid: ImageGrid, box: Box, uvw: Float64Array, nthreads: int, shift: tuple[float, float] = (0, 0)
) -> "Gridder | OffsetGridder":
    """Return the gridder of the pixels in a box with even sides.

    Args:
        uvw: (visibility, 3) float64, in wavelengths.
        shift: the l and m of the grid's middle pixel.
    """
    if box == grid.box and not any(shift):
        return Gridder(grid, uvw, nthreads)
    return OffsetGridder(grid, box, uvw, nthreads, shift)


class OffsetGridder:
    """Does what `Gridder` does, with the arguments of `gridder_on`."""

    def __init__(
        self,
        grid: ImageGrid,
        box: Box,
        uvw: Float64Array,
        nthreads: int,
        shift: tuple[float, float],
    ) -> None:
        east, north = np.add(grid.part(box)[1:], shift).tolist()
        self._shape = box.shape
        self._w_phase = np.inf if any(shift) else grid.w_phase(np.abs(uvw[:, 2]).max())
        self._fixed: dict[str, Any] = {
            "uvw": uvw @ SWAP,
            "freq": np.array([LIGHT_SPEED]),
            "pixsize_x": grid.cell,
            "pixsize_y": grid.cell,
            "center_x": north,
            "center_y": -east,
            "divide_by_n": False,
            "nthreads": nthreads,
        }

    def forward(self, image: Float32Array, accuracy: float) -> Complex64Array:
        values = wgridder.dirty2vis(dirty=image.astype(float), **self._options(accuracy))
        return values[:, 0].astype(np.complex64)

    def image(self, values: Column, accuracy: float) -> Float32Array:
        height, width = self._shape
        column = values(slice(None)).astype(complex)[:, None]
        plane = wgridder.vis2dirty(
            vis=column, npix_x=height, npix_y=width, **self._options(accuracy)
        )
        return plane.astype(np.float32)

    def _options(self, accuracy: float) -> dict[str, Any]:
        stacks = bool(self._w_phase > accuracy / 10)
        return self._fixed | {"epsilon": accuracy, "do_wgridding": stacks}
