"""Where a model may be negative."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Box, Float32Array, Float64Array


@dataclass
class SignedPixels:
    """Boxes of the image in which positivity is lifted, in all bands. It is false without any."""

    boxes: list[Box] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.boxes)

    def within(self, frame: Box) -> NDArray[np.bool_]:
        """Return the (y, x) mask of a part of the image."""
        mask = np.zeros(frame.shape, bool)
        for box in self.boxes:
            (box & frame).view(mask, frame)[...] = True
        return mask

    def at(self, positions: Float64Array) -> NDArray[np.bool_]:
        """Return which (position, 2) rows and columns are in any box."""
        rows, columns = np.rint(positions).T
        is_signed = np.zeros(len(positions), bool)
        for box in self.boxes:
            is_signed |= (
                (box.top <= rows)
                & (rows < box.bottom)
                & (box.left <= columns)
                & (columns < box.right)
            )
        return is_signed

    def magnitudes(self, image: Float32Array) -> Float32Array:
        """Return a whole (y, x) image with its absolute values in the boxes."""
        return np.where(self.within(Box.of(image)), np.abs(image), image) if self else image
