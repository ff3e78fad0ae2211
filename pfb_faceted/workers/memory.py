"""Estimating a plan's peak memory."""

from pfb_faceted.errors import OptionError
from pfb_faceted.io.visibilities import band_counts
from pfb_faceted.workers import machine
from pfb_faceted.workers.plan import Plan

_INTERPRETER = 330e6
# Bytes that last the whole solve. A voxel has 9.2 wavelet duals, 2.7 approximations, 1.5
# low-rank duals and 5 planes; a pixel has the wavelet weights.
_PER_VOXEL, _PER_PIXEL, _PER_SAMPLE, _PER_CELL = 76, 38, 53, 104
# Bytes that a thread needs while it works on one band.
_BUSY_PER_PIXEL, _BUSY_PER_SAMPLE = 70, 70
_CELLS_PER_PIXEL = 2


def peak_bytes(plan: Plan, nthreads: int, *, solving: bool) -> int:
    """Return the estimated peak of the whole process."""
    counts = band_counts(plan.observation, plan.bands)
    pixels = plan.grid.ny * plan.grid.nx
    largest = max(plan.subcubes, key=len)
    busy = min(nthreads, len(largest)) * (
        _BUSY_PER_PIXEL * pixels + _BUSY_PER_SAMPLE * counts.max()
    )
    total = _INTERPRETER + _PER_SAMPLE * counts.sum() + busy
    if solving:
        cells = counts[largest].clip(max=_CELLS_PER_PIXEL * pixels).sum()
        total += (_PER_VOXEL * len(largest) + _PER_PIXEL) * pixels + _PER_CELL * cells
    return int(total)


def check_memory(needed: int) -> None:
    """Refuse a run that cannot fit."""
    if needed > (available := machine.memory()):
        raise OptionError(
            f"This run needs about {needed / 1e9:.1f} GB and the machine allows"
            f" {available / 1e9:.1f} GB; lower --nx, --ny or --nband, raise --subcubes, or select"
            " fewer data."
        )
