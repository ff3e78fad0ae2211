"""Choosing the cheapest way to make an exact pass."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid
from pfb_faceted.operators.measurement.w_series import GROUP, WSeries, least_phases, support_for
from pfb_faceted.operators.transforms.resampling import Resampler

# On a smaller image the kernel's margins take up what coarser pixels save.
_LEAST_RESAMPLED = 384
# With less work than this, in nanoseconds, setting up the series would cost more than it saves.
_SET_UP = 5e6


@dataclass(frozen=True)
class Sizes:
    """What the cost of a pass depends on, besides the image.

    Attributes:
        longest: the visibilities' greatest |u|, |v| and |w|, in wavelengths.
        count: their number in one call.
        nthreads: those that the w-gridder may use. The series uses one.
    """

    longest: Float64Array
    count: int
    nthreads: int


class GriddingPlan:
    """The pixels and the operator of a pass.

    An image usually has more pixels than its longest baseline needs, above all in its lower bands.
    It is resampled to the coarsest pixels that hold every baseline.

    Attributes:
        shape, cells: those pixels' number and their size in radians, down and across.
        series: the operator on them, where that is cheaper than the w-gridder.
        nanoseconds: about what a call costs on one core of the host of docs/benchmarks.md.
    """

    def __init__(self, grid: ImageGrid, sizes: Sizes, accuracy: float) -> None:
        longest = sizes.longest
        self.resampler = Resampler(
            grid.shape, highest_frequencies(grid, longest).tolist(), accuracy / 4
        )
        self.shape = self.resampler.shape
        self.cells = [spacing * grid.cell for spacing in self.resampler.spacings]

        pixels = self.shape[0] * self.shape[1]
        half_phase = grid.w_phase(longest[2]) / 2
        self.nanoseconds = _cost_of_w_gridder(sizes.count, pixels, half_phase, accuracy)
        self.series = None
        is_held = (longest[[1, 0]] * self.cells <= 0.5).all() and min(self.shape) >= 32
        if _is_narrow(grid) and is_held and accuracy >= 1e-5 and half_phase < 100:
            groups = len(least_phases(half_phase, accuracy))
            cost, padding = min(
                (_cost_of_series(sizes.count, pixels, groups, accuracy, padding), padding)
                for padding in (1.5, 2.0)
            )
            if cost + _SET_UP < self.nanoseconds / sizes.nthreads:
                self.nanoseconds = cost
                self.series = WSeries(self.shape, self.cells, longest, accuracy, padding)

    def gain(self, *, divides_by_n: bool) -> Float32Array:
        """Return n if the w-gridder divides by it, or else one; and zero beyond the horizon."""
        down, across = (
            ((np.arange(size) - size // 2) * cell) ** 2
            for size, cell in zip(self.shape, self.cells, strict=True)
        )
        squares = np.maximum(1 - (down[:, None] + across), 0).astype(np.float32)
        return np.sqrt(squares) if divides_by_n else np.sign(squares)


def highest_frequencies(grid: ImageGrid, longest: Float64Array) -> Float64Array:
    """Return the cycles per pixel, down and across, that resampling must keep; one for all.

    Args:
        longest: the visibilities' greatest |u|, |v| and |w|, in wavelengths.
    """
    if min(grid.shape) < _LEAST_RESAMPLED or not _is_narrow(grid):
        return np.ones(2)
    # Away from the centre the w-term adds to a fringe's frequency. The factor allows for 1 / n,
    # and for the kernel's reach beyond the edge.
    edges = np.array(grid.shape) * grid.cell / 2
    return (longest[[1, 0]] + 1.5 * edges * longest[2]) * grid.cell


def _is_narrow(grid: ImageGrid) -> bool:
    """Tell whether the image's corners are within 30 degrees of its centre."""
    return bool(np.hypot(*grid.shape) * grid.cell < 1)


def _cost_of_w_gridder(count: int, pixels: int, half_phase: float, accuracy: float) -> float:
    support = support_for(accuracy, 1.7)
    planes = support + half_phase / 2
    return count * (100 + 70 * support) + 16 * pixels * planes


def _cost_of_series(count: int, pixels: int, groups: int, accuracy: float, padding: float) -> float:
    support = support_for(accuracy, padding)
    # Most visibilities have a small w, and need few of the groups.
    return count * groups**0.5 * (35 + support**2) + 8 * pixels * padding**2 * GROUP * groups
