"""The starlet transform, or IUWT: à trous with the B3 spline, and zero extension.

Each smoothing is symmetric with its spectrum in [0, 1], so the transform's norm is at most one.
"""

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.operators.kernels.jit import kernel

SCALES = 5


def analyse(plane: Float32Array, scales: Float32Array) -> None:
    """Write the starlet coefficients of a (y, x) plane to `scales`.

    Args:
        scales: (SCALES, y, x) float32: the details, finest first, and then the smooth remainder.
    """
    scales[0] = plane
    for level in range(SCALES - 1):
        _smooth(scales[level], 2**level, scales[level + 1])
        scales[level] -= scales[level + 1]


def add_adjoint(scales: Float32Array, plane: Float32Array) -> None:
    """Add the adjoint of `analyse`, applied to (SCALES, y, x) `scales`, to a (y, x) plane."""
    total = scales[-1].copy()
    for level in range(SCALES - 2, -1, -1):
        _smooth(total - scales[level], 2**level, total)
        total += scales[level]
    plane += total


@kernel("void(f4[:,::1], i8, f4[:,::1])")
def _smooth(source: Float32Array, gap: int, target: Float32Array) -> None:
    """Convolve along both axes with the B3 spline, whose taps are `gap` pixels apart."""
    height, width = source.shape
    taps = np.array([1, 4, 6, 4, 1], np.float32) / np.float32(16)
    line = np.empty(width + 4 * gap, np.float32)
    for y in range(height):
        line[:] = 0
        inner = line[2 * gap :]
        out = target[y]
        for k in range(5):
            row = y + (k - 2) * gap
            if 0 <= row < height:
                values = source[row]
                for x in range(width):
                    inner[x] += taps[k] * values[x]
        out[:] = 0
        for k in range(5):
            shifted = line[k * gap :]
            for x in range(width):
                out[x] += taps[k] * shifted[x]
