"""Where a large image needs diffuse emission: the boxes that its residual asks for.

The prior's dual variables can absorb a residual of about the noise at every scale, so an empty
pixel is optimal wherever the residual is no more than that. The image is cut into squares, and a
square wakes when the residual near it is far above the noise at any scale.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from pfb_faceted.core.geometry import Box, Float32Array, ImageGrid
from pfb_faceted.core.planes import occupancy
from pfb_faceted.operators.measurement.gridder import COARSEST, Gridder
from pfb_faceted.operators.transforms.wavelets import LEVELS
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.components.selection import ResidualImage, robust_rms
from pfb_faceted.solvers.constants import CONTRAST, SIDELOBE, STEADY, WAKING
from pfb_faceted.solvers.problem import Problem

# A box that begins on this lattice has the same wavelet coefficients as the whole image.
SQUARE = 2**LEVELS

Flags = NDArray[np.bool_]


def asked_at_the_beam(mean: ResidualImage, *, is_signed: bool) -> Flags:
    """Return the squares in which the components have left a peak."""
    pixels = np.abs(mean.pixels) if is_signed else mean.pixels
    threshold = _threshold(pixels, mean.noise, mean.thermal_noise)
    return widened(occupancy(pixels > threshold, SQUARE), 2 * mean.width)


def asked_at_larger_scales(
    problem: Problem,
    views: Mapping[int, BandView],
    variances: Mapping[int, float],
    beam: float,
    *,
    is_signed: bool,
) -> Flags:
    """Return the squares with extended emission in the views' cells. Collective.

    The naturally weighted residual is seen through ever wider Gaussians, in Jy/beam. Emission
    belongs to the widest scale at which that still grows, and needs room in proportion.

    Args:
        variances: each band's thermal noise, as the mean of weight · |noise|².
        beam: the deviation of the views' beam, in pixels.
    """
    grid = problem.grid
    zoom = max(CONTRAST * beam, 1)
    scales = 2.0 ** np.arange(max(np.log2(min(grid.shape) / zoom / 8), 1))
    ny, nx = (2 * int(size / zoom / 2 + 1) for size in grid.shape)
    # Without a margin, the widest Gaussian would see the edge cut through the finest fringes.
    margin = int(4 * scales[-1]) + 16
    coarse = ImageGrid(ny + 2 * margin, nx + 2 * margin, zoom * grid.cell)

    def see(index: int) -> tuple[Float32Array, np.ndarray]:
        return _coarse_image(views[index], coarse, scales, 2 / variances[index])

    image = np.zeros(coarse.shape, np.float32)
    sums = np.zeros((len(scales), 3))
    for own_image, own_sums in problem.per_band(see).values():
        image += own_image
        sums += own_sums
    image = problem.partition.comm.sum_image(image)
    sums = problem.partition.comm.sum(sums)

    asked = np.zeros([-(-size // SQUARE) for size in grid.shape], bool)
    finer = np.zeros((ny, nx), np.float32)
    for scale, (total, squares, moment) in zip(scales, sums, strict=True):
        if not total > 1e-6 * sums[0, 0]:
            break
        seen = _blurred(image, np.sqrt(scale**2 - 1))[margin:-margin, margin:-margin] / np.float32(
            total
        )
        seen = np.abs(seen) if is_signed else seen
        thermal_noise = np.sqrt(squares) / total
        deviation = min(np.sqrt(total / (2 * np.pi**2 * moment + 1e-300)), max(coarse.shape))
        threshold = _threshold(seen, robust_rms(seen), thermal_noise)
        nearby = ndimage.maximum_filter(finer, 2 * int(2 * deviation) + 1)
        places = np.argwhere((seen > threshold) & (seen > STEADY * nearby))
        pixels = (places - [ny // 2, nx // 2]) * zoom + np.divide(grid.shape, 2)
        flags = np.zeros_like(asked)
        flags[tuple(np.clip(pixels // SQUARE, 0, np.subtract(asked.shape, 1)).astype(int).T)] = True
        asked |= widened(flags, zoom * deviation)
        finer = seen
    return asked


def _coarse_image(
    view: BandView, coarse: ImageGrid, scales: np.ndarray, precision: float
) -> tuple[Float32Array, np.ndarray]:
    """Return the sums of this rank's cells through a Gaussian whose deviation is a coarse pixel.

    Returns:
        The (y, x) image, and (scale, 3) sums of the weights times: the taper of that scale, its
        square, and the taper times the squared spatial frequency.
    """
    squares = (view.uvw[:, 0] ** 2 + view.uvw[:, 1] ** 2) * coarse.cell**2
    chosen = np.flatnonzero(squares < 0.25)
    squares = squares[chosen].astype(np.float32)
    weight = np.float32(precision) * view.natural[chosen]
    sums = np.zeros((len(scales), 3))
    for row, scale in zip(sums, scales, strict=True):
        taper = np.exp(np.maximum(np.float32(-2 * (np.pi * scale) ** 2) * squares, -30))
        row[:] = [np.sum(weight * taper * each, dtype=float) for each in (1, taper, squares)]
    values = weight * np.exp(np.float32(-2 * np.pi**2) * squares) * view.residual[chosen]
    return Gridder(coarse, view.uvw[chosen], COARSEST).image(values.__getitem__), sums


def _blurred(image: Float32Array, deviation: float) -> Float32Array:
    shape = [fft.next_fast_len(size, True) for size in image.shape]
    spectrum = ndimage.fourier_gaussian(fft.rfft2(image, shape), deviation, shape[1])
    return fft.irfft2(spectrum, shape)[: image.shape[0], : image.shape[1]]


def _threshold(pixels: Float32Array, rms: float, thermal_noise: float) -> float:
    """Return the least brightness that asks for flux, in a (y, x) image with that robust rms.

    The rms has the sidelobes and the confusion. In a field that is full of emission it has that
    too, so the brightest parts wake in any case, unless the troughs are as deep: those are the
    stripes of bad data. The faintest parts wait until the brightest are fitted.
    """
    peak = float(pixels.max())
    of_peak = max(SIDELOBE * peak, -STEADY * float(pixels.min()), CONTRAST * WAKING * thermal_noise)
    return max(WAKING * thermal_noise, min(WAKING * rms, of_peak), SIDELOBE**2 * peak)


def widened(flags: Flags, pixels: float) -> Flags:
    """Return the squares that are within so many pixels of the flagged ones."""
    return ndimage.maximum_filter(flags, 2 * int(np.ceil(pixels / SQUARE)) + 1)


def boxes_for(asked: Flags, boxes: Sequence[Box], image: Box, overhead: float) -> list[Box]:
    """Return boxes that do not overlap, and hold the given ones and the squares that are asked for.

    Args:
        overhead: the cost of having one more box, in pixels.
    """
    found = ndimage.find_objects(ndimage.label(asked, np.ones((3, 3)))[0])
    held = np.zeros_like(asked)
    for box in boxes:
        held[_in_squares(box)] = True
    result = list(boxes)
    for rows, columns in found:
        if (asked[rows, columns] & ~held[rows, columns]).any():
            # A further square all round saves growing again at the next cycle.
            ends = rows.start - 1, rows.stop + 1, columns.start - 1, columns.stop + 1
            result.append(Box(*(SQUARE * end for end in ends)) & image)
    result = _merged(result, overhead)
    if result and sum(box.size + overhead for box in result) > image.size:
        return [reduce(Box.__or__, result)]
    return sorted(result, key=lambda box: (box.top, box.left))


def _in_squares(box: Box) -> tuple[slice, slice]:
    rows = slice(box.top // SQUARE, -(-box.bottom // SQUARE))
    return rows, slice(box.left // SQUARE, -(-box.right // SQUARE))


def _merged(boxes: list[Box], overhead: float) -> list[Box]:
    """Join boxes that overlap, or that are cheaper together."""
    result: list[Box] = []
    while boxes:
        box = boxes.pop()
        for other in result:
            if (box & other).size or (box | other).size <= box.size + other.size + overhead:
                result.remove(other)
                boxes.append(box | other)
                break
        else:
            result.append(box)
    return result
