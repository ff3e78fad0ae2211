"""Cutting a line cube into runs of bands, and into segments for its continuum."""

import math
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Bands, split_evenly

# A run has about this many voxels, within these limits on its bands.
_VOXELS = 2**26
_SHORTEST = 16
_LONGEST = 64
# A run is solved with this share of its length more on either side.
_OVERLAP = 1 / 8
# Across this share of its frequency, a continuum's spectrum is nearly a straight line.
_SEGMENT = 0.05
# Fewer bands than this in a segment do not tell a line from the continuum.
LEAST_BANDS = 6


@dataclass(frozen=True)
class LineRun:
    """Neighbouring bands that are `solved` together. Those that are not `kept` are another's."""

    solved: range
    kept: range


def run_length(pixels: int) -> int:
    """Return the most bands that a run keeps, in an image of so many pixels."""
    return min(max(_VOXELS // pixels, _SHORTEST), _LONGEST)


def runs_of(nband: int, pixels: int) -> list[LineRun]:
    """Return the runs. They do not depend on the ranks, so neither does the model."""
    length = run_length(pixels)
    more = int(_OVERLAP * length)
    return [
        LineRun(range(max(first - more, 0), min(stop + more, nband)), range(first, stop))
        for first, stop in split_evenly(nband, math.ceil(nband / length))
    ]


def segments_of(bands: Bands) -> list[range]:
    """Return the segments, which cover the bands, or none if there are too few bands for that."""
    if bands.centre[0] <= 0:  # Images without frequencies have their bands numbered from zero.
        return []
    logs = np.log(bands.centre)
    gaps = 1 + np.flatnonzero(np.diff(logs) > _SEGMENT)
    segments = []
    for unbroken in np.split(np.arange(len(bands)), gaps):
        count = max(math.ceil(np.ptp(logs[unbroken]) / _SEGMENT), 1)
        if len(unbroken) < LEAST_BANDS * count:
            return []
        segments += [range(part[0], part[-1] + 1) for part in np.array_split(unbroken, count)]
    return segments
