"""An approximate measurement operator, for the minor cycles.

It interpolates a lightly padded real FFT with a 4 x 4 Kaiser-Bessel kernel and leaves out the
w-term. Only the columns of the uv plane that hold visibilities are transformed.
"""

from typing import Any

import numpy as np
from ducc0 import fft

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.operators.kernels.jit import inlined, kernel
from pfb_faceted.operators.kernels.simd import eight, lane, load_like, pack, pointer, store_whole
from pfb_faceted.operators.measurement.kaiser_bessel import KaiserBessel

_SUPPORT = 4
_PADDING = 1.25
_KERNEL = KaiserBessel(_SUPPORT, _PADDING)


class Nufft:
    """V = Σ I exp(2πi (ul + vm)), to about 1 %.

    It is quickest when consecutive visibilities are close in the uv plane.

    Args:
        uvw: (visibility, 3) float64, in wavelengths.

    Attributes:
        corners: (visibility, 2) int32 row and column of the first grid point under the kernel.
        taps: (visibility, 9) float32: the kernel's four values along v, its four along u, and
            -1 if the visibility is conjugated to bring it to u ≥ 0, or else 1.
        correction: the (y,) and (x,) float32 gridding corrections.
    """

    def __init__(self, grid: ImageGrid, uvw: Float64Array, nthreads: int = 1) -> None:
        self.shape = grid.shape
        self.nthreads = nthreads
        self.padded = tuple(
            2 * fft.good_size(int(np.ceil(n * _PADDING / 2)), True) for n in grid.shape
        )
        self.corners = np.empty((len(uvw), 2), np.int32)
        self.taps = np.empty((len(uvw), 2 * _SUPPORT + 1), np.float32)
        table = _KERNEL.at(np.linspace(-_SUPPORT / 2, _SUPPORT / 2, 1025)).astype(np.float32)
        _place(uvw, grid.cell, *self.padded, table, self.corners, self.taps)
        self.columns = int(self.corners[:, 1].max(initial=1)) + _SUPPORT
        self.correction = [
            _KERNEL.correction(*sizes) for sizes in zip(self.shape, self.padded, strict=True)
        ]

    def forward(self, image: Float32Array) -> Complex64Array:
        """Return the (visibility,) visibilities in Jy of a (y, x) image in Jy/pixel."""
        lines = np.empty((self.shape[0], self.padded[1]), np.float32)
        lines[:, self.shape[1] // 2 : -self.shape[1] // 2] = 0
        _pad(image, *self.correction, lines)
        half = fft.r2c(lines, axes=(1,), nthreads=self.nthreads)
        plane = np.zeros((self.padded[0], self.columns), np.complex64)
        _unfold(half, plane)
        fft.c2c(plane, axes=(0,), out=plane, nthreads=self.nthreads)
        values = np.empty(len(self.corners), np.complex64)
        _interpolate(plane, self.corners, self.taps, values)
        return values

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        """Add the real part of the adjoint of (visibility,) `values` to a (y, x) image."""
        plane = np.zeros((self.padded[0], self.columns), np.complex64)
        _spread(plane, self.corners, self.taps, values)
        fft.c2c(plane, axes=(0,), forward=False, out=plane, nthreads=self.nthreads)
        half = np.zeros((self.shape[0], self.padded[1] // 2 + 1), np.complex64)
        _fold(plane, half)
        lines = fft.c2r(
            half, axes=(1,), lastsize=self.padded[1], forward=False, nthreads=self.nthreads
        )
        _add_cropped(lines, *self.correction, image)


@kernel("void(f8[:,:], f8, i8, i8, f4[::1], i4[:,::1], f4[:,::1])")
def _place(
    uvw: Float64Array,
    cell: float,
    height: int,
    width: int,
    table: Float32Array,
    corners: Any,
    taps: Float32Array,
) -> None:
    """Fill `Nufft.corners` and `Nufft.taps` on a padded grid, from a table of the kernel."""
    middle = len(table) // 2
    spacing = (len(table) - 1) / _SUPPORT
    for sample in range(len(uvw)):
        mirror = -1.0 if uvw[sample, 0] < 0 else 1.0
        down = -mirror * uvw[sample, 1] * cell * height
        across = mirror * uvw[sample, 0] * cell * width
        row = int(np.floor(down)) - 1
        column = int(np.floor(across)) - 1
        corners[sample, 0] = row % height
        # The kernel reaches one column past u = 0, so the uv grid starts at column -1.
        corners[sample, 1] = column + 1
        for step in range(_SUPPORT):
            taps[sample, step] = table[int(np.rint(middle + (row - down + step) * spacing))]
            nearest = int(np.rint(middle + (column - across + step) * spacing))
            taps[sample, _SUPPORT + step] = table[nearest]
        taps[sample, 2 * _SUPPORT] = mirror


@kernel("void(f4[:,:], f4[::1], f4[::1], f4[:,::1])")
def _pad(
    image: Float32Array, down: Float32Array, across: Float32Array, lines: Float32Array
) -> None:
    """Apply the gridding correction, and wrap each row so that its centre comes first."""
    middle = image.shape[1] // 2
    east = across[:middle]
    west = across[middle:]
    for y in range(image.shape[0]):
        left = pointer(image[y])
        right = pointer(image[y, middle:])
        start = lines[y]
        end = lines[y, -middle:]
        gain = down[y]
        for x in range(middle):
            start[x] = right[x] * west[x] * gain
        for x in range(middle):
            end[x] = left[x] * east[x] * gain


@kernel("void(f4[:,::1], f4[::1], f4[::1], f4[:,:])")
def _add_cropped(
    lines: Float32Array, down: Float32Array, across: Float32Array, image: Float32Array
) -> None:
    """The adjoint of `_pad`."""
    middle = image.shape[1] // 2
    east = across[:middle]
    west = across[middle:]
    for y in range(image.shape[0]):
        left = pointer(image[y])
        right = pointer(image[y, middle:])
        start = lines[y]
        end = lines[y, -middle:]
        gain = down[y]
        for x in range(middle):
            right[x] += start[x] * west[x] * gain
        for x in range(middle):
            left[x] += end[x] * east[x] * gain


@kernel("void(c8[:,::1], c8[:,::1])")
def _unfold(half: Complex64Array, plane: Complex64Array) -> None:
    """Copy the rows' spectra, centre row first, adding the columns below zero and past Nyquist."""
    height = half.shape[0]
    nyquist = half.shape[1] - 1
    columns = plane.shape[1] - 1
    for y in range(height):
        source = half[y]
        row = plane[y - height // 2]
        row[0] = source[1].conjugate()
        target = row[1:]
        for k in range(min(columns, nyquist + 1)):
            target[k] = source[k]
        for k in range(nyquist + 1, columns):
            target[k] = source[2 * nyquist - k].conjugate()


@kernel("void(c8[:,::1], c8[:,::1])")
def _fold(plane: Complex64Array, half: Complex64Array) -> None:
    """The adjoint of `_unfold`, halved where the inverse real FFT counts a column twice."""
    height = half.shape[0]
    nyquist = half.shape[1] - 1
    columns = plane.shape[1] - 1
    share = np.float32(0.5)
    for y in range(height):
        target = half[y]
        row = plane[y - height // 2]
        source = pointer(row[1:])
        to = pointer(target)
        for k in range(2 * min(columns, nyquist + 1)):
            to[k] = share * source[k]
        for k in range(nyquist + 1, columns):
            target[2 * nyquist - k] += share * row[k + 1].conjugate()
        target[1] += share * row[0].conjugate()
        target[0] *= 2
        target[nyquist] *= 2


@inlined
def _row_start(plane: Complex64Array, corner: Any, step: int) -> int:
    """Return the float32 offset of the kernel's row `step` in the plane, which wraps in v."""
    row = corner[0] + step
    return 2 * ((row - len(plane) if row >= len(plane) else row) * plane.shape[1] + corner[1])


@kernel("void(c8[:,::1], i4[:,::1], f4[:,::1], c8[::1])")
def _interpolate(
    plane: Complex64Array, corners: Any, taps: Float32Array, values: Complex64Array
) -> None:
    """Degrid the plane into `values`. Four complex neighbours in a row make one vector."""
    cells = pointer(plane)
    out = pointer(values)
    for sample in range(len(values)):
        tap = taps[sample]
        total = eight(np.float32(0))
        for step in range(_SUPPORT):
            at = _row_start(plane, corners[sample], step)
            total = total + eight(tap[step]) * load_like(cells, at, total)
        real = imaginary = np.float32(0)
        for step in range(_SUPPORT):
            real += tap[4 + step] * lane(total, 2 * step)
            imaginary += tap[4 + step] * lane(total, 2 * step + 1)
        out[2 * sample] = real
        out[2 * sample + 1] = imaginary * tap[8]


@kernel("void(c8[:,::1], i4[:,::1], f4[:,::1], c8[::1])")
def _spread(
    plane: Complex64Array, corners: Any, taps: Float32Array, values: Complex64Array
) -> None:
    """The adjoint of `_interpolate`."""
    cells = pointer(plane)
    for sample in range(len(values)):
        tap = taps[sample]
        re = values[sample].real
        im = values[sample].imag * tap[8]
        line = pack((re, im, re, im, re, im, re, im))
        line = line * pack((tap[4], tap[4], tap[5], tap[5], tap[6], tap[6], tap[7], tap[7]))
        for step in range(_SUPPORT):
            at = _row_start(plane, corners[sample], step)
            store_whole(cells, at, load_like(cells, at, line) + eight(tap[step]) * line)
