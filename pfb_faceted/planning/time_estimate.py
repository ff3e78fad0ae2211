"""Estimating a command's CPU time, before any visibility is read.

The costs are nanoseconds on the host of docs/benchmarks.md, and are scaled by this machine's speed.
"""

import time
from functools import cache

import numpy as np
from ducc0 import fft

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.geometry import Float64Array, ImageGrid, IndexArray
from pfb_faceted.operators.measurement.gridder import ACCURACY, COARSEST
from pfb_faceted.operators.measurement.gridding_plan import GriddingPlan, Sizes

# A round trip of a 256 x 256 FFT.
_PROBE = 2.5e5
_START_UP = 2.5e9
# For each visibility: reading and weighting it, grouping it into cells, and the statistics of a
# residual.
_READING = 500
_GROUPING = 600
_STATISTICS = 130
# For each voxel: writing one kind of image; the components' fit; and a dense solve's priors.
_WRITING = 25
_FITTING = 700
_PRIORS = 2700
# For each w-screen, over all the minor cycles: a voxel's FFTs, and a cell's interpolation.
_TRANSFORMS = 2000
_INTERPOLATING = 4500
# The pixels that the patches of a field of compact sources usually cover.
_PATCHES = 350**2
# A line cube: each band's files and calls; each voxel's search for the line; a voxel of the line
# over all its iterations; the voxels that are tuned, as so many of those; and the usual share of a
# cube that the line's regions take.
_PER_BAND = 4e7
_SEARCH = 300
_MUFFIN = 15_000
_TUNED = 300_000
_LINE_SHARE = 0.05
# A solve's exact residuals, and the passes of each with its slope and its image.
_RESIDUALS = 9
_PASSES = 2.5
# Calibration takes about so many solves.
_ROUNDS = 1.5
# The greatest |w| of a track over its rms.
_W_CONTRAST = 5


class TimeEstimate:
    """The CPU seconds of each command, over all its ranks.

    Args:
        counts: (band,) numbers of visibilities.
        longest: (band, 3) their greatest |u|, |v| and |w|, in wavelengths.
    """

    def __init__(self, grid: ImageGrid, counts: IndexArray, longest: Float64Array) -> None:
        self._grid = grid
        self._counts = counts
        self._longest = longest
        self._count = float(counts.sum())
        self._voxels = len(counts) * grid.box.size

    def seconds(self, command: str, *, is_sparse: bool) -> float:
        """Return the time of a subcommand with its default solver.

        Args:
            is_sparse: whether the diffuse cube is on patches, in a field of compact sources; or
                whether a line fills little of its cube.
        """
        total = _START_UP + _READING * self._count
        if command == "reduce":
            total += _GROUPING * self._count
        elif command == "predict":
            total += self._pass(ACCURACY) + 2 * _WRITING * self._voxels
        elif command == "dirty":
            total += 2 * (self._pass(ACCURACY, is_finest_image=True) + _WRITING * self._voxels)
        else:
            one_pass = self._pass(COARSEST / 10)
            total += _GROUPING * self._count + 4 * one_pass + 6 * _WRITING * self._voxels
            solve = _RESIDUALS * (_PASSES * one_pass + _STATISTICS * self._count)
            if command == "muffin":
                line = _TUNED + self._voxels * (_LINE_SHARE if is_sparse else 1)
                solve += _PER_BAND * len(self._counts) + _SEARCH * self._voxels + _MUFFIN * line
            else:
                solve += _FITTING * self._voxels + self._minor_cycles(is_sparse=is_sparse)
            total += solve * (_ROUNDS if command == "calibrate" else 1)
        return 1e-9 * total * _slowness()

    def _pass(self, accuracy: float, *, is_finest_image: bool = False) -> float:
        total = 0.0
        for count, longest in zip(self._counts.tolist(), self._longest, strict=True):
            sizes = Sizes(longest, longest[2] / _W_CONTRAST, count, ColumnStorage.batch, 1)
            plan = GriddingPlan(self._grid, sizes, accuracy)
            total += (count > 0) * (plan.of_w_gridder if is_finest_image else plan.nanoseconds)
        return total

    def _minor_cycles(self, *, is_sparse: bool) -> float:
        pixels = min(_PATCHES, self._grid.box.size) if is_sparse else self._grid.box.size
        phases = self._grid.w_phase(1) * self._longest[:, 2] * pixels / self._grid.box.size
        screens = 1 + phases / np.pi
        cells = np.minimum(self._counts, pixels)
        of_data = screens @ (_TRANSFORMS * pixels + _INTERPOLATING * cells)
        return float(of_data + _PRIORS * pixels * len(cells))


@cache
def _slowness() -> float:
    """Return this machine's time for an FFT, over that of the host of docs/benchmarks.md."""
    plane = np.ones((256, 256), np.float32)
    times = []
    for _ in range(8):
        began = time.perf_counter_ns()
        fft.c2r(fft.r2c(plane), lastsize=len(plane))
        times.append(time.perf_counter_ns() - began)
    return min(times) / _PROBE
