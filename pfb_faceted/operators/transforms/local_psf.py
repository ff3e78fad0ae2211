"""Convolving a large, mostly empty plane with the middle of a PSF."""

import numpy as np
from ducc0 import fft

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.planes import occupied

# The side of a transform, in the kernel's radii. Its margins then add a half to its area.
_RADII = 10


class LocalPsf:
    """Overlap-add convolution, which skips the squares that are empty.

    Args:
        kernel: a (y, x) square with an odd side, which is symmetric about its middle pixel.
        length: the longer side of the planes, which the squares divide evenly.
    """

    def __init__(self, kernel: Float32Array, length: int) -> None:
        self._reach = len(kernel) // 2
        count = max(round(length / ((_RADII - 2) * max(self._reach, 8))), 1)
        size = fft.good_size(-(-length // count) + 2 * self._reach, True)
        self._side = size - 2 * self._reach
        padded = np.zeros((size, size), np.float32)
        padded[: len(kernel), : len(kernel)] = kernel
        centred = np.roll(padded, -self._reach, axis=(0, 1))
        self._transfer = fft.r2c(centred, inorm=2).real.copy()

    def subtract(self, change: Float32Array, image: Float32Array) -> tuple[float, float]:
        """Subtract the convolved (y, x) change from an image.

        Returns:
            The change's products with the image as it was, and with what is subtracted.
        """
        whole = Box.of(image)
        size = len(self._transfer)
        boxes = list(occupied(change, self._side))

        def product() -> float:
            pairs = ((box.view(change, whole), box.view(image, whole)) for box in boxes)
            return sum(np.einsum("yx,yx->y", *pair).sum(dtype=float) for pair in pairs)

        before = product()
        for box in boxes:
            top = box.top - self._reach
            left = box.left - self._reach
            frame = Box(top, top + size, left, left + size)
            padded = np.zeros(frame.shape, np.float32)
            box.view(padded, frame)[...] = box.view(change, whole)
            spectrum = fft.r2c(padded)
            spectrum *= self._transfer
            fft.c2r(
                spectrum, lastsize=size, forward=False, out=padded, allow_overwriting_input=True
            )
            common = frame & whole
            common.view(image, whole)[...] -= common.view(padded, frame)
        return before, before - product()
