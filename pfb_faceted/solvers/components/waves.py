"""The visibilities of one component, with what a fit needs for their derivatives."""

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid


def waves_of(
    grid: ImageGrid, shape: Float64Array, uvw: Float64Array
) -> tuple[Complex64Array, Float32Array]:
    """Return the (visibility,) values of a component of unit flux, and the spatial frequencies.

    Those are (2, visibility), down and across in cycles per pixel, as seen from the component.
    """
    north = (shape[0] - grid.ny // 2) * grid.cell
    east = (grid.nx // 2 - shape[1]) * grid.cell
    squared = min(east**2 + north**2, 1 - 1e-9)
    n = np.sqrt(1 - squared)
    turns = uvw @ [east, north, -squared / (1 + n)]
    # Reduced to one turn, the phase is exact enough in single precision, which is far quicker.
    phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    to_frequencies = grid.cell * np.array([[0, 1, -north / n], [-1, 0, east / n]])
    frequencies = (to_frequencies @ uvw.T).astype(np.float32)
    down, across = frequencies
    yy, xx, xy = (-2 * np.pi**2 * shape[2:]).tolist()
    # The floor avoids subnormal numbers, which are slow.
    envelope = np.exp(np.maximum(down * (yy * down + 2 * xy * across) + xx * across**2, -40))
    waves = np.empty(len(uvw), np.complex64)
    waves.real = envelope * np.cos(phase)
    waves.imag = envelope * np.sin(phase)
    return waves, frequencies
