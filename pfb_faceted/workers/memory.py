"""Estimating each rank's peak memory and traffic."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfb_faceted.errors import OptionError
from pfb_faceted.geometry import Box, Index
from pfb_faceted.parallel.roster import Roster
from pfb_faceted.workers import machine

_INTERPRETER = 290e6
# Bytes that last the whole solve. A voxel of a tile has 9.2 wavelet duals, 2.7 approximations,
# 1.5 low-rank duals and 4 planes; a pixel of a tile has the wavelet weights.
_PER_VOXEL, _PER_PIXEL, _PER_SAMPLE, _PER_CELL = 70, 38, 57, 64
# A voxel of an own band has the offset; with several ranks, also the planes in transit.
_PER_OWN_VOXEL, _IN_TRANSIT = 4, 8
# A cell's centroid and weight, which every rank of its crew holds.
_PER_SHARED_CELL = 40
# Bytes that a thread needs while it works on one band, and those of the MFS sums.
_BUSY_PER_PIXEL, _BUSY_PER_SAMPLE = 70, 70
_CELLS_PER_PIXEL = 2
# Pixels that cross an edge in an iteration, for each along it: 14 of the image, and 49 of the
# approximations of the eight bases.
_BORDER_DEPTH = 63


@dataclass(frozen=True)
class Load:
    """What a rank holds, its peak bytes, and the most that it sends in an iteration."""

    subcubes: list[int]
    tile: Box
    bands: list[int]
    samples: int
    memory: int
    traffic: int


def load_of(
    rank: int, rosters: Sequence[Roster], counts: Index, nthreads: int, *, solving: bool
) -> Load:
    """Return the load of a rank, given the (band,) numbers of samples."""
    shares = [_Share(roster, rank, counts) for roster in rosters if rank in roster.ranks]
    samples = sum(share.samples.sum() for share in shares)
    largest = max(shares, key=lambda share: share.working(nthreads, solving=solving))
    return Load(
        [share.roster.index for share in shares],
        largest.tile,
        [band for share in shares for band in share.bands],
        int(samples),
        int(_INTERPRETER + _PER_SAMPLE * samples + largest.working(nthreads, solving=solving)),
        largest.traffic(),
    )


class _Share:
    """One rank's part of one sub-cube."""

    def __init__(self, roster: Roster, rank: int, counts: Index) -> None:
        self.roster, self.member = roster, roster.ranks.index(rank)
        last = roster.tiles[-1]
        self.image = Box(0, last.bottom, 0, last.right)
        self.tile = (
            roster.tiles[self.member] if self.member < len(roster.tiles) else Box(0, 0, 0, 0)
        )
        pairs = [
            pair for pair in zip(roster.bands, roster.crews, strict=True) if self.member in pair[1]
        ]
        self.bands = [band for band, _ in pairs]
        self.crew = max((len(crew) for _, crew in pairs), default=1)
        self.samples = counts[self.bands] / self.crew

    def working(self, nthreads: int, *, solving: bool) -> float:
        pixels, nband = self.image.size, len(self.roster.bands)
        busy = _BUSY_PER_PIXEL * pixels + _BUSY_PER_SAMPLE * self.samples.max(initial=0)
        total = float(min(nthreads, len(self.bands)) * busy)
        if not solving:
            return total
        cells = np.minimum(self.samples * self.crew, _CELLS_PER_PIXEL * pixels).sum()
        in_transit = _IN_TRANSIT * (len(self.roster.ranks) > 1)
        total += (
            _PER_VOXEL + in_transit / 2
        ) * nband * self.tile.size + _PER_PIXEL * self.tile.size
        total += (_PER_OWN_VOXEL + in_transit) * len(self.bands) * pixels
        return total + float(cells * (_PER_SHARED_CELL + _PER_CELL / self.crew))

    def traffic(self) -> int:
        tile, image = self.tile, self.image
        readers = sum(len(crew) - (self.member in crew) for crew in self.roster.crews)
        planes = readers * tile.size + len(self.bands) * (image.size - tile.size)
        edges = tile.shape[1] * ((tile.top > 0) + (tile.bottom < image.bottom))
        edges += tile.shape[0] * ((tile.left > 0) + (tile.right < image.right))
        return 4 * (planes + _BORDER_DEPTH * edges * len(self.roster.bands))


def check_memory(needed: float) -> None:
    """Refuse a run whose ranks on this machine cannot fit."""
    if needed > (available := machine.memory()):
        raise OptionError(
            f"This run needs about {needed / 1e9:.1f} GB and the machine allows"
            f" {available / 1e9:.1f} GB; lower --nx, --ny or --nband, raise --subcubes, select"
            " fewer data, or use more nodes."
        )
