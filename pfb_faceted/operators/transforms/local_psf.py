"""Convolving a large, mostly empty plane with the middle of a PSF."""

from collections.abc import Callable

import numpy as np
from ducc0 import fft

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer

# The sides of the transforms to choose from, in the kernel's radii. A greater one saves little
# margin, and outgrows the processor's cache.
_RADII = (3, 4, 6, 9)


class LocalPsf:
    """Overlap-add convolution, in squares whose size suits how crowded the plane is.

    Args:
        psf: a (y, x) square with an odd side, which is symmetric about its middle pixel.

    Attributes:
        reach: the pixels on each side of that one.
    """

    def __init__(self, psf: Float32Array) -> None:
        self.reach = len(psf) // 2
        self._transfers = {}
        for radii in _RADII:
            size = fft.good_size(radii * max(self.reach, 32), True)
            centred = np.roll(np.pad(psf, (0, size - len(psf))), -self.reach, axis=(0, 1))
            self._transfers[size - 2 * self.reach] = fft.r2c(centred, inorm=2).real.copy()

    def subtract(
        self, draw: Callable[[Box], Float32Array], places: np.ndarray, image: Float32Array, box: Box
    ) -> tuple[float, float]:
        """Subtract a convolved change from a (y, x) image that covers `box`.

        Args:
            draw: returns the (y, x) change on any part of the box.
            places: (place, 2) pixels. Each part of the change is a rectangle of at most 32 pixels a
                side, and they include its corners.

        Returns:
            The change's products with the image as it was, and with what is subtracted.
        """
        side, squares = self._squares(places, box)
        changes = [(square, draw(square)) for square in squares]

        def product() -> float:
            return float(sum(_dot(change, square.view(image, box)) for square, change in changes))

        before = product()
        transfer = self._transfers[side]
        size = len(transfer)
        for square, change in changes:
            top = square.top - self.reach
            left = square.left - self.reach
            frame = Box(top, top + size, left, left + size)
            padded = np.zeros(frame.shape, np.float32)
            square.view(padded, frame)[...] = change
            spectrum = fft.r2c(padded)
            spectrum *= transfer
            fft.c2r(
                spectrum, lastsize=size, forward=False, out=padded, allow_overwriting_input=True
            )
            common = frame & box
            common.view(image, box)[...] -= common.view(padded, frame)
        return before, before - product()

    def _squares(self, places: np.ndarray, box: Box) -> tuple[int, list[Box]]:
        """Return the side that makes the transforms cheapest, and the squares that hold places."""
        origin = np.array([box.top, box.left])
        within = np.clip(places - origin, 0, np.subtract(box.shape, 1)).astype(int)
        width = box.shape[1]
        used = {side: np.unique(within // side @ [width, 1]) for side in self._transfers}
        side = min(used, key=lambda side: len(used[side]) * self._transfers[side].size)
        corners = origin + side * np.column_stack(np.divmod(used[side], width))
        return side, [Box(y, y + side, x, x + side) & box for y, x in corners.tolist()]


@kernel("f8(f4[:,:], f4[:,:])")
def _dot(first: Float32Array, second: Float32Array) -> float:
    """The rows must be contiguous."""
    total = 0.0
    for y in range(len(first)):
        one = pointer(first[y])
        other = pointer(second[y])
        row = np.float32(0)
        for x in range(first.shape[1]):
            row += one[x] * other[x]
        total += float(row)
    return total
