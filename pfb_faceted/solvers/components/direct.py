"""Components that no stamp can hold, whose visibilities are summed directly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.solvers.components.catalogue import SHAPE_PARAMETERS, Components


@dataclass(frozen=True)
class DirectComponent:
    """A component anywhere above the horizon, with a linear spectrum within each band.

    Attributes:
        shape: (5,) as in `Components`, on the image's grid continued beyond its edges.
        fluxes: (band,) apparent fluxes at the bands' mean frequencies.
        slopes: (band,) their derivatives by ln ν.
    """

    shape: Float64Array
    fluxes: Float64Array
    slopes: Float64Array

    @classmethod
    def from_row(cls, row: Sequence[float]) -> Self:
        """The inverse of `row`."""
        fluxes, slopes = np.reshape(row[SHAPE_PARAMETERS:], (2, -1))
        return cls(np.array(row[:SHAPE_PARAMETERS]), fluxes, slopes)

    def row(self) -> list[float]:
        """Return the component's numbers, for a checkpoint."""
        return list(np.concatenate([self.shape, self.fluxes, self.slopes]).tolist())


def as_components(direct: Sequence[DirectComponent], nband: int) -> Components:
    """Return the components without their slopes."""
    return Components.from_rows([[*each.shape, *each.fluxes] for each in direct], nband)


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


def direct_sum(
    grid: ImageGrid,
    visibilities: Visibilities,
    band: int,
    components: Sequence[DirectComponent],
    at: slice,
) -> Complex64Array:
    """Return the span `at` of the components' visibilities, in band number `band` of a sub-cube."""
    uvw = visibilities.uvw[at]
    offsets = np.zeros(1, np.float32)
    if visibilities.channel_offsets is not None:
        offsets = visibilities.channel_offsets[at]
    total = np.zeros(len(uvw), np.complex64)
    for each in components:
        spectrum = np.float32(each.fluxes[band]) + np.float32(each.slopes[band]) * offsets
        total += spectrum * waves_of(grid, each.shape, uvw)[0]
    return total
