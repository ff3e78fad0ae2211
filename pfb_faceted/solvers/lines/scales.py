"""A cube at ever coarser spatial and spectral resolution, as a source finder looks at it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.threads import Threads
from pfb_faceted.solvers.constants import MARGINAL

Mask = NDArray[np.bool_]

# The coarsest pixels are this many deviations of the beam wide, and leave this many in a side.
_WIDEST = 6
_FEWEST = 8
_KERNEL = np.array([1, 3, 3, 1]) / 8


def reach_of(beam: float) -> int:
    """Return the pixels on either side that a beam covers, given its deviation in pixels."""
    return max(round(MARGINAL * beam), 1)


def halved(values: Float32Array, axis: int) -> Float32Array:
    """Smooth an axis of n values by `_KERNEL`, with zeros beyond them, and keep (n + 1) // 2."""
    values = np.moveaxis(values, axis, 0)
    even = values[0::2]
    odd = values[1::2]
    result = even.copy(order="K")
    result[: len(odd)] += odd
    result *= np.float32(3)
    result[1:] += odd[: len(result) - 1]
    result[:-1] += even[1:]
    result *= np.float32(1 / 8)
    return np.moveaxis(result, 0, axis)


@dataclass(frozen=True)
class Scale:
    """Some (band, y, x) cubes at one resolution.

    Attributes:
        cubes: changes to them are passed on to the coarser scales.
        zoom, width: the pixels along a side, and the bands, that one of their voxels spans.
        gain: the rms that smoothing along the bands leaves of independent noise.
    """

    cubes: list[Float32Array]
    zoom: int
    width: int = 1
    gain: float = 1.0

    def spread(self, mask: Mask, target: Mask) -> None:
        """Set in a (band, y, x) mask at full resolution the voxels of one at this scale."""
        for index in np.flatnonzero(mask.any(axis=(1, 2))).tolist():
            plane = mask[index].repeat(self.zoom, axis=0).repeat(self.zoom, axis=1)
            bands = target[index * self.width : (index + 1) * self.width]
            bands |= plane[: target.shape[1], : target.shape[2]]


def spatial_scales(cubes: list[Float32Array], beam: float, threads: Threads) -> Iterator[Scale]:
    """Yield (band, y, x) cubes at each spatial scale, the finest first.

    Args:
        beam: the standard deviation of a Gaussian like the beam, in pixels.
    """
    widest = min(_WIDEST * max(beam, 1), min(cubes[0].shape[1:]) / _FEWEST)
    zoom = 1
    while True:
        # Pixels far finer than the beam hold nothing that the next ones lack.
        if 2 * zoom > min(beam / 1.5, widest):
            yield Scale(cubes, zoom)
        if 2 * zoom > widest:
            return
        zoom *= 2
        cubes = [_coarser_cube(cube, threads) for cube in cubes]


def _coarser_cube(cube: Float32Array, threads: Threads) -> Float32Array:
    nband, rows, columns = cube.shape
    result = np.empty((nband, (rows + 1) // 2, (columns + 1) // 2), np.float32)

    def fill(index: int) -> None:
        result[index] = halved(halved(cube[index], 0), 1)

    threads.map(fill, range(nband))
    return result


def spectral_scales(first: Scale) -> Iterator[Scale]:
    """Yield a scale, and then its cubes smoothed ever more along the bands."""
    yield first
    cubes = first.cubes
    kernel = np.ones(1)
    width = 1
    while len(cubes[0]) >= 4:
        spaced = np.zeros(3 * width + 1)
        spaced[::width] = _KERNEL
        kernel = np.convolve(kernel, spaced)
        width *= 2
        cubes = [halved(cube, 0) for cube in cubes]
        yield Scale(cubes, first.zoom, width, float(np.linalg.norm(kernel)))
