"""The measurement operator of reduced data: Λ H F Z, equation 15 of Thouvenin et al."""

from typing import Any

import numpy as np
from ducc0 import fft
from numpy.polynomial import legendre

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.groups import Column
from pfb_faceted.core.visibilities import Reduction
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.measurement.gridder import ACCURACY, Gridder, Measurement
from pfb_faceted.operators.measurement.kaiser_bessel import KaiserBessel
from pfb_faceted.operators.measurement.reduction import MOMENT_UNIT, ORDERS, OVERSAMPLING
from pfb_faceted.operators.measurement.w_screens import Screened

_SUPPORT = 7
_KERNEL = KaiserBessel(_SUPPORT, OVERSAMPLING)


class ReducedGridder(Gridder):
    """Gives each cell's weighted mean of the visibilities, with the w-term of its mean w.

    It always works to ACCURACY.
    """

    def __init__(
        self, grid: ImageGrid, uvw: Float64Array, reduction: Reduction, nthreads: int
    ) -> None:
        super().__init__(grid, uvw, nthreads)
        self._operator: Measurement = _Holographic(grid, reduction, nthreads)
        if self._stacks(ACCURACY):
            self._operator = Screened(self._operator, grid, uvw[:, 2], slice(None), ACCURACY)

    def forward(self, image: Float32Array, accuracy: float) -> Complex64Array:
        return self._operator.forward(image)

    def image(self, values: Column, accuracy: float) -> Float32Array:
        plane = np.zeros(self.grid.shape, np.float32)
        self._operator.add_adjoint(np.ascontiguousarray(values(slice(None)), np.complex64), plane)
        return plane


class _Holographic:
    """A row of H is the mean of the interpolation kernels of a cell's visibilities.

    Within a cell the kernel's taps are polynomials of the position, so the moments give that mean.
    """

    def __init__(self, grid: ImageGrid, reduction: Reduction, nthreads: int) -> None:
        self._nthreads = nthreads
        self._padded = tuple(OVERSAMPLING * n for n in grid.shape)
        nodes, _ = legendre.leggauss(4 * ORDERS)
        values = _KERNEL.at(np.arange(_SUPPORT) - _SUPPORT // 2 - nodes[:, None] / 2)
        taps = legendre.legfit(nodes, values, ORDERS - 1)
        # v runs against the rows of the transform.
        expansion = np.kron(taps[:, ::-1], taps) / MOMENT_UNIT
        self._rows = reduction.moments.reshape(-1, ORDERS**2) @ expansion.astype(np.float32)
        corners = (reduction.cells * [-1, 1] - _SUPPORT // 2) % self._padded
        self._corners = np.ascontiguousarray(corners, np.int32)
        self._correction = np.outer(*map(_KERNEL.correction, grid.shape, self._padded))
        self._pixels = np.ix_(*(np.arange(n) - n // 2 for n in grid.shape))

    def forward(self, image: Float32Array) -> Complex64Array:
        padded = np.zeros(self._padded, np.float32)
        padded[self._pixels] = image * self._correction
        values = np.empty(len(self._rows), np.complex64)
        plane = fft.c2c(padded, nthreads=self._nthreads)
        _apply(plane, self._corners, self._rows, values, False)
        return values

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        plane = np.zeros(self._padded, np.complex64)
        _apply(plane, self._corners, self._rows, values, True)
        fft.c2c(plane, forward=False, out=plane, nthreads=self._nthreads)
        image += plane.real[self._pixels] * self._correction


@kernel("void(c8[:,::1], i4[:,::1], f4[:,::1], c8[::1], b1)")
def _apply(
    plane: Complex64Array, corners: Any, rows: Float32Array, values: Complex64Array, adjoint: bool
) -> None:
    """Set `values` to H times the uv plane or, if `adjoint`, add H† `values` to the plane."""
    height, width = plane.shape
    for cell in range(len(values)):
        total = np.complex64(0)
        for down in range(_SUPPORT):
            line = plane[corners[cell, 0] + down - height]
            for across in range(_SUPPORT):
                at = corners[cell, 1] + across - width
                tap = rows[cell, down * _SUPPORT + across]
                if adjoint:
                    line[at] += tap * values[cell]
                else:
                    total += tap * line[at]
        if not adjoint:
            values[cell] = total
