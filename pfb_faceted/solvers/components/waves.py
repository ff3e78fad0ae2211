"""The visibilities of one component, with what a fit needs for their derivatives."""

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid


def frame_of(grid: ImageGrid, position: Float64Array) -> Float64Array:
    """Return the (3, 3) l, m and n - 1 of a position, and their changes a pixel down and across."""
    cell = grid.cell
    north = (position[0] - grid.ny // 2) * cell
    east = (grid.nx // 2 - position[1]) * cell
    squared = min(east**2 + north**2, 1 - 1e-9)
    n = (1 - squared) ** 0.5
    offset = [east, north, -squared / (1 + n)]
    return np.array([offset, [0, cell, -cell * north / n], [-cell, 0, cell * east / n]])


def waves_of(
    grid: ImageGrid, shape: Float64Array, uvw: Float64Array
) -> tuple[Complex64Array, Float32Array]:
    """Return the (visibility,) values of a component of unit flux, and the spatial frequencies.

    Those are (2, visibility), down and across in cycles per pixel, as seen from the component.
    """
    frame = frame_of(grid, shape[:2])
    turns = uvw @ frame[0]
    # Reduced to one turn, the phase is exact enough in single precision, which is far quicker.
    phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    frequencies = (frame[1:] @ uvw.T).astype(np.float32)
    down, across = frequencies
    yy, xx, xy = (-2 * np.pi**2 * shape[2:]).tolist()
    # The floor avoids subnormal numbers, which are slow.
    envelope = np.exp(np.maximum(down * (yy * down + 2 * xy * across) + xx * across**2, -40))
    waves = np.empty(len(uvw), np.complex64)
    waves.real = envelope * np.cos(phase)
    waves.imag = envelope * np.sin(phase)
    return waves, frequencies
