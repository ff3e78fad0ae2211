"""Where a large image needs diffuse emission: the boxes that its residual asks for.

The prior's dual variables can absorb a residual of about the noise at every scale, so an empty
pixel is optimal wherever the residual is no more than that. The image is cut into squares, and a
square wakes when the residual near it is far above the noise at any scale.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from pfb_faceted.core.geometry import Box, Float32Array, ImageGrid
from pfb_faceted.core.planes import occupancy
from pfb_faceted.operators.measurement.gridder import COARSEST
from pfb_faceted.operators.transforms.wavelets import LEVELS
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.components.selection import ResidualImage, robust_rms
from pfb_faceted.solvers.constants import CONTRAST, DISAGREEMENT, SIDELOBE, STEADY, WAKING
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.noise.robust_weights import MISCALIBRATED
from pfb_faceted.solvers.problem import Problem

# A box that begins on this lattice has the same wavelet coefficients as the whole image.
SQUARE = 2**LEVELS

Flags = NDArray[np.bool_]


class _Doubts(NamedTuple):
    """What else than sky might fill a residual image: bad baselines, or calibration errors."""

    stripes: bool = True
    errors: bool = True


def asked_at_the_beam(mean: ResidualImage, *, is_signed: bool) -> Flags:
    """Return the squares in which the components have left a peak."""
    pixels = np.abs(mean.pixels) if is_signed else mean.pixels
    threshold = _threshold(pixels, mean.noise, mean.thermal_noise, _Doubts())
    return widened(occupancy(pixels > threshold, SQUARE), 2 * mean.width)


def asked_at_larger_scales(
    problem: Problem,
    bands: Mapping[int, Band],
    beam: float,
    *,
    is_signed: bool,
    is_first: bool,
) -> Flags:
    """Return the squares with extended emission in the bands' cells. Collective.

    The naturally weighted residual is seen through ever wider Gaussians, in Jy/beam. Emission
    belongs to the widest scale at which that still grows, and needs room in proportion.

    Args:
        beam: the deviation of the views' beam, in pixels.
        is_first: whether no patch has been fitted yet.
    """
    ladder = Ladder(problem.grid, beam)
    image = np.zeros(ladder.coarse.shape, np.float32)
    sums = np.zeros((len(ladder.scales), 3))
    images = problem.per_band(
        lambda index: ladder.coarse_image(bands[index].view, 2 / bands[index].misfit.band_variance)
    )
    for own_image, own_sums in images.values():
        image += own_image
        sums += own_sums
    image = problem.partition.comm.sum_image(image)
    sums = problem.partition.comm.sum(sums)
    doubts = _Doubts() if is_first else _doubts(problem, bands)

    finer = np.zeros(ladder.shape, np.float32)
    asked = ladder.squares(finer > 0)
    for scale, (total, squares, moment) in zip(ladder.scales, sums, strict=True):
        if not total > 1e-6 * sums[0, 0]:
            break
        seen = ladder.seen(image, scale) / np.float32(total)
        seen = np.abs(seen) if is_signed else seen
        thermal_noise = np.sqrt(squares) / total
        deviation = min(np.sqrt(total / (2 * np.pi**2 * moment + 1e-300)), max(image.shape))
        threshold = _threshold(seen, robust_rms(seen), thermal_noise, doubts)
        nearby = ndimage.maximum_filter(finer, 2 * int(2 * deviation) + 1)
        flags = ladder.squares((seen > threshold) & (seen > STEADY * nearby))
        asked |= widened(flags, ladder.zoom * deviation)
        finer = seen
    return asked


def _doubts(problem: Problem, bands: Mapping[int, Band]) -> _Doubts:
    """Sky that the model lacks stands out on all the shortest baselines, and a fault on a few.

    While χ² still falls, what stands out may be the sky of the present patches, and its sidelobes.
    So may a small share of those baselines' signal.
    """
    now = problem.total(band.chi2 for band in bands.values())
    if problem.total(band.chi2_previous for band in bands.values()) > STEADY * now:
        return _Doubts()
    levels = [
        band.weights.coherent_levels(band.baseline_scans, band.misfit.band_variance)
        for band in bands.values()
    ]
    shortest, typical, of_data = (problem.total(each[at] for each in levels) for at in range(3))
    if shortest < max(MISCALIBRATED * typical, DISAGREEMENT**2 * of_data):
        return _Doubts()
    return _Doubts(stripes=False, errors=typical > STEADY * problem.total([len(levels)]))


class Ladder:
    """Coarse images of a residual, through ever wider Gaussians.

    Args:
        beam: the deviation of the views' beam, in pixels.

    Attributes:
        zoom: the side of a coarse pixel, in the image's.
        scales: the Gaussians' deviations, in coarse pixels.
        shape: that of the image in those.
        coarse: their grid, with a margin.
    """

    def __init__(self, grid: ImageGrid, beam: float) -> None:
        self._grid = grid
        self.zoom = max(CONTRAST * beam, 1)
        self.scales = 2.0 ** np.arange(max(np.log2(min(grid.shape) / self.zoom / 8), 1))
        ny, nx = (2 * int(size / self.zoom / 2 + 1) for size in grid.shape)
        self.shape = ny, nx
        # Without a margin, the widest Gaussian would see the edge cut through the finest fringes.
        self._margin = int(4 * self.scales[-1]) + 16
        self.coarse = ImageGrid(ny + 2 * self._margin, nx + 2 * self._margin, self.zoom * grid.cell)

    def coarse_image(self, view: BandView, precision: float) -> tuple[Float32Array, np.ndarray]:
        """Return the sums of this rank's cells through the first Gaussian.

        Returns:
            The (y, x) image, and (scale, 3) sums of the weights times: the taper of that scale, its
            square, and the taper times the squared spatial frequency.
        """
        squares = (view.uvw[:, 0] ** 2 + view.uvw[:, 1] ** 2) * self.coarse.cell**2
        chosen = np.flatnonzero(squares < 0.25)
        squares = squares[chosen].astype(np.float32)
        weight = np.float32(precision) * view.natural[chosen]
        sums = np.zeros((len(self.scales), 3))
        for row, scale in zip(sums, self.scales, strict=True):
            taper = np.exp(np.maximum(np.float32(-2 * (np.pi * scale) ** 2) * squares, -30))
            row[:] = [np.sum(weight * taper * each, dtype=float) for each in (1, taper, squares)]
        values = weight * np.exp(np.float32(-2 * np.pi**2) * squares) * view.residual[chosen]
        return view.operator_on(self.coarse, chosen).adjoint(values.__getitem__, COARSEST), sums

    def seen(self, image: Float32Array, scale: float) -> Float32Array:
        """Return a `coarse_image` at one of the scales, without its margin."""
        shape = [fft.next_fast_len(size, True) for size in image.shape]
        spectrum = fft.rfft2(image, shape)
        spectrum = ndimage.fourier_gaussian(spectrum, np.sqrt(scale**2 - 1), shape[1])
        inner = tuple(slice(self._margin, self._margin + size) for size in self.shape)
        return fft.irfft2(spectrum, shape)[inner]

    def squares(self, mask: Flags) -> Flags:
        """Return the squares that hold the centres of some coarse pixels."""
        shape = self._grid.shape
        pixels = (np.argwhere(mask) - np.floor_divide(self.shape, 2)) * self.zoom + np.divide(
            shape, 2
        )
        flags = np.zeros([-(-size // SQUARE) for size in shape], bool)
        flags[tuple(np.clip(pixels // SQUARE, 0, np.subtract(flags.shape, 1)).astype(int).T)] = True
        return flags


def _threshold(pixels: Float32Array, rms: float, thermal_noise: float, doubts: _Doubts) -> float:
    """Return the least brightness that asks for flux, in a (y, x) image with that robust rms.

    The rms has the sidelobes and the confusion. In a field that is full of emission it has that
    too, so the brightest parts wake in any case, unless they may be stripes, whose troughs are as
    deep, or errors. The faintest parts wait until the brightest are fitted.
    """
    peak = float(pixels.max())
    of_stripes = -STEADY * float(pixels.min()) * doubts.stripes
    of_errors = CONTRAST * WAKING * thermal_noise * doubts.errors
    of_peak = max(SIDELOBE * peak, of_stripes, of_errors)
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
