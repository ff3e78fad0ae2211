"""Choosing the cheapest way to make an exact pass."""

import math
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid
from pfb_faceted.operators.measurement.w_kernels import support_for
from pfb_faceted.operators.measurement.w_projection import Paraboloid, WProjection, padded_shape
from pfb_faceted.operators.transforms.resampling import Resampler

# On a smaller image the kernel's margins take up what coarser pixels save.
_LEAST_RESAMPLED = 384
# With less work than this, in nanoseconds, fitting the w-kernels would cost more than it saves.
_SET_UP = 5e6
# Beyond these, the w-kernels' table outgrows the cache, and their terms cancel to rounding.
_WIDEST_KERNEL = 160
_MOST_TERMS = 4
_ROUGHEST = 0.1


@dataclass(frozen=True)
class Sizes:
    """What the cost of a pass depends on, besides the image.

    Attributes:
        longest: the visibilities' greatest |u|, |v| and |w|, in wavelengths.
        rms_w: the rms of their w.
        count, batch: their number, and the most that the w-gridder takes in one call.
        nthreads: those that the w-gridder may use. W-projection uses one.
    """

    longest: Float64Array
    rms_w: float
    count: int
    batch: int
    nthreads: int


class GriddingPlan:
    """The operator of a pass: w-projection where that is cheaper, or else the w-gridder.

    An image usually has more pixels than its longest baseline needs, above all in its lower bands.
    For the w-gridder, it is resampled to the coarsest pixels that hold every baseline.

    Attributes:
        shape, cells: those pixels' number and their size in radians, down and across.
        accuracies: that of each term of the w-projection; empty for the w-gridder.
        nanoseconds: about what a pass costs on one core of the host of docs/benchmarks.md.
        of_w_gridder: what it would cost by the w-gridder.
    """

    def __init__(self, grid: ImageGrid, sizes: Sizes, accuracy: float) -> None:
        self._grid = grid
        self._longest = sizes.longest
        self.resampler = Resampler(
            grid.shape, highest_frequencies(grid, sizes.longest).tolist(), accuracy / 3
        )
        self.shape = self.resampler.shape
        self.cells = [spacing * grid.cell for spacing in self.resampler.spacings]
        pixels = self.shape[0] * self.shape[1]
        self.of_w_gridder = _cost_of_w_gridder(grid, sizes, pixels, accuracy)
        self.nanoseconds = self.of_w_gridder
        self.accuracies = _accuracies_of_terms(grid, sizes, accuracy)
        cost = sum(_cost_of_term(grid, sizes, each) for each in self.accuracies)
        if self.accuracies and cost + _SET_UP < self.nanoseconds / sizes.nthreads:
            self.nanoseconds = cost
        else:
            self.accuracies = []

    def terms(self) -> list[WProjection]:
        """Return those of the w-projection, if it is to be used."""
        pairs = enumerate(self.accuracies)
        return [WProjection(self._grid, self._longest, each, order) for order, each in pairs]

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


def _accuracies_of_terms(grid: ImageGrid, sizes: Sizes, accuracy: float) -> list[float]:
    """Return what each term of the w-projection needs, or nothing if that cannot be used."""
    is_held = sizes.longest[:2].max() * grid.cell <= 0.5
    if not (_is_narrow(grid) and is_held and accuracy >= 1e-5):
        return []
    paraboloid = Paraboloid.of(grid)
    phase = paraboloid.edge_phase(max(grid.shape) * grid.cell) * sizes.longest[2]
    # The table may reach twice as far.
    if support_for(accuracy, 2 * phase) > min(2 * _WIDEST_KERNEL, min(grid.shape) / 2):
        return []
    per_w = 2 * np.pi * paraboloid.greatest
    accuracies = [accuracy]
    for order in range(1, _MOST_TERMS + 1):
        size = per_w**order * sizes.rms_w * sizes.longest[2] ** (order - 1) / math.factorial(order)
        if size < accuracy / 2:
            return accuracies
        accuracies.append(float(np.clip(accuracy / size, accuracy, _ROUGHEST)))
    return []


def _cost_of_w_gridder(grid: ImageGrid, sizes: Sizes, pixels: int, accuracy: float) -> float:
    support = support_for(accuracy)
    planes = support + grid.w_phase(sizes.longest[2]) / 4
    calls = -(-sizes.count // max(sizes.batch, 1))
    return sizes.count * (100 + 70 * support) + 24 * pixels * planes * calls


def _cost_of_term(grid: ImageGrid, sizes: Sizes, accuracy: float) -> float:
    phase = Paraboloid.of(grid).edge_phase(max(grid.shape) * grid.cell) * sizes.rms_w
    support = support_for(accuracy, phase)
    return sizes.count * (30 + 6 * support + support**2 / 2) + 5 * math.prod(padded_shape(grid))
