"""A cube at ever coarser spatial and spectral resolution, as a source finder looks at it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array

Mask = NDArray[np.bool_]

# The coarsest pixels are this many deviations of the beam wide, and leave this many in a side.
_WIDEST = 6
_FEWEST = 8
_KERNEL = np.array([1, 3, 3, 1]) / 8


def halved(values: Float32Array, axis: int) -> Float32Array:
    """Smooth an axis by `_KERNEL`, with zeros beyond its ends, and keep every second value."""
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


def coarser(planes: Float32Array) -> Float32Array:
    """Return (…, y, x) planes on pixels that are twice as wide."""
    return halved(halved(planes, -2), -1)


@dataclass(frozen=True)
class Scale:
    """Some (band, y, x) cubes at one resolution.

    Attributes:
        cubes: changes to them are passed on to the coarser scales.
        zoom, width: the pixels along a side, and the bands, that one of their voxels spans.
        thermal_noise: the rms of noise in them, if that is one in the original cubes.
    """

    cubes: list[Float32Array]
    zoom: int
    width: int
    thermal_noise: float

    def spread(self, mask: Mask, target: Mask) -> None:
        """Set in a (band, y, x) mask at full resolution the voxels of one at this scale."""
        for index in np.flatnonzero(mask.any(axis=(1, 2))).tolist():
            plane = mask[index].repeat(self.zoom, axis=0).repeat(self.zoom, axis=1)
            bands = target[index * self.width : (index + 1) * self.width]
            bands |= plane[: target.shape[1], : target.shape[2]]


def scales_of(
    cubes: list[Float32Array],
    noise: Float32Array,
    beam: float,
    each: Callable[[Callable[[int], None], range], object],
) -> Iterator[Scale]:
    """Yield the cubes at each scale, the finest first.

    Args:
        noise: (draw, y, x) draws of the noise of one band, whose rms is one.
        beam: the standard deviation of a Gaussian like the beam, in pixels.
        each: runs a task for each number of a range, as `Threads.map` does.
    """
    widest = min(_WIDEST * max(beam, 1), min(noise.shape[1:]) / _FEWEST)
    zoom = 1
    while True:
        # Pixels far finer than the beam hold nothing that the next ones lack.
        if 2 * zoom > min(beam / 1.5, widest):
            yield from _along_bands(Scale(cubes, zoom, 1, float(np.sqrt(np.mean(noise**2)))))
        if 2 * zoom > widest:
            return
        zoom *= 2
        noise = coarser(noise)
        cubes = [_coarser_cube(cube, noise.shape[1:], each) for cube in cubes]


def _coarser_cube(
    cube: Float32Array,
    shape: tuple[int, ...],
    each: Callable[[Callable[[int], None], range], object],
) -> Float32Array:
    result = np.empty((len(cube), *shape), np.float32)

    def fill(index: int) -> None:
        result[index] = coarser(cube[index])

    each(fill, range(len(cube)))
    return result


def _along_bands(first: Scale) -> Iterator[Scale]:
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
        yield Scale(cubes, first.zoom, width, first.thermal_noise * float(np.linalg.norm(kernel)))
