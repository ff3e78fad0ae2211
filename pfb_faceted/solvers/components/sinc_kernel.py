"""Point sources between pixel centres, as pixels that have the same visibilities.

Non-negative pixels cannot do that: half-way between two, they lose half the amplitude on a fringe
of three pixels. A windowed sinc can, with its negative lobes, on every fringe that is sampled.
"""

import numpy as np
from scipy import special

from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid

REACH = 10


class PointKernel:
    """The separable kernel for samples at (sample, 3) `uvw`. A point is (flux, row, column)."""

    def __init__(self, grid: ImageGrid, uvw: Float64Array) -> None:
        # The band between the highest frequency and its alias, over Nyquist's, sets the accuracy.
        gaps = 2 - 4 * grid.cell * np.abs(uvw[:, 1::-1]).max(axis=0)
        decibels = np.clip(7.95 + 2.285 * 2 * REACH * np.pi * gaps, 50, 120)
        self._shapes = 0.1102 * (decibels - 8.7)  # Both formulas are Kaiser's.

    def taps(self, axis: int, offsets: Float64Array) -> Float64Array:
        """Return the kernel along an axis at distances, in pixels, from the point."""
        inside = np.maximum(1 - (offsets / (REACH + 0.5)) ** 2, 0)
        window = special.i0(self._shapes[axis] * np.sqrt(inside)) / special.i0(self._shapes[axis])
        return np.sinc(offsets) * window * (inside > 0)

    def window(
        self, position: Float64Array, shape: tuple[int, ...]
    ) -> tuple[tuple[slice, ...], list[Float64Array]]:
        """Return the pixels that a point covers, and their distances from it along each axis."""
        spans = [
            np.arange(max(round(at) - REACH, 0), min(round(at) + REACH + 1, size))
            for at, size in zip(position, shape, strict=True)
        ]
        box = tuple(slice(span[0], span[-1] + 1) for span in spans)
        return box, [span - at for span, at in zip(spans, position, strict=True)]

    def add(self, points: Float64Array, image: Float32Array, factor: float = 1.0) -> None:
        """Add (point, 3) points to an image."""
        for point in points[points[:, 0] > 0]:
            box, (down, across) = self.window(point[1:], image.shape)
            image[box] += factor * point[0] * np.outer(self.taps(0, down), self.taps(1, across))

    def read(self, position: Float64Array, image: Float32Array) -> float:
        """Return an image's value at a (row, column) between its pixels."""
        box, (down, across) = self.window(position, image.shape)
        return float(self.taps(0, down) @ image[box] @ self.taps(1, across))
