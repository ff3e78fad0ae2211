"""Sharing sub-cubes, tiles and bands between ranks by their work. Nothing here communicates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import Box, Float64Array, IndexArray, split_evenly

# The work of a sample, and of the priors on a voxel, over that of a pixel's share of the FFTs.
_SAMPLE_WORK, _PRIOR_WORK = 2, 3
# A tile's border is 14 rows, so a strip should be several times higher.
_LEAST_STRIP = 128


@dataclass(frozen=True)
class Ranks:
    """The number of ranks. With `facet_workers`, the first so many hold only tiles and the rest
    only data; without, each rank holds both."""

    count: int = 1
    facet_workers: int | None = None

    @classmethod
    def chosen(cls, count: int, facet_workers: int | None, data_workers: int | None) -> "Ranks":
        if {facet_workers, data_workers} <= {None, count}:
            return cls(count)
        facets = facet_workers or count - (data_workers or 0)
        data = data_workers or count - facets
        if min(facets, data) < 1 or facets + data != count:
            raise OptionError(
                f"--facet-workers and --data-workers must each be at least 1 and add up to the"
                f" number of ranks, which is {count}; change them or leave both out."
            )
        return cls(count, facets)


@dataclass(frozen=True)
class SubcubeAssignment:
    """Who works on one sub-cube.

    Attributes:
        index: the sub-cube's number.
        bands: its bands.
        ranks: its team, in ascending order. A member is a place in this list.
        tiles: those of the first members, the facet workers; they cover the image once.
        band_ranks: the members that hold each band's data. One of several holds no other band.
    """

    index: int
    bands: list[int]
    ranks: list[int]
    tiles: list[Box]
    band_ranks: list[range]


def assign(
    subcubes: Sequence[list[int]], visibilities: IndexArray, shape: tuple[int, int], ranks: Ranks
) -> list[SubcubeAssignment]:
    """Return each sub-cube's roster, given the (band,) numbers of samples.

    Two sub-cubes have the same team, and take turns, or have no rank in common.
    """
    pixels = shape[0] * shape[1]
    band_work = _SAMPLE_WORK * visibilities + pixels * (visibilities > 0) + 1.0
    work = np.array([(band_work[bands] + _PRIOR_WORK * pixels).sum() for bands in subcubes])
    pools = [range(ranks.count)] * 2
    if ranks.facet_workers:
        pools = [range(ranks.facet_workers), range(ranks.facet_workers, ranks.count)]
    ranks_of = _deal(work, min(len(subcubes), *map(len, pools)))
    facet_teams, data_teams = (
        _share(pool, np.bincount(ranks_of, work).astype(float)) for pool in pools
    )
    assignments = []
    for index, (bands, comm) in enumerate(zip(subcubes, ranks_of, strict=True)):
        members = sorted({*facet_teams[comm], *data_teams[comm]})
        holders = range(len(members) - len(data_teams[comm]), len(members))
        tiles = tiles_for(shape, len(facet_teams[comm]))
        assignments.append(
            SubcubeAssignment(
                index, bands, members, tiles, band_ranks_for(band_work[bands], holders)
            )
        )
    return assignments


def tiles_for(shape: tuple[int, int], count: int) -> list[Box]:
    """Return tiles of equal area: whole strips while those are high enough, else cut across."""
    ny, nx = shape
    strips = min(count, max(ny // _LEAST_STRIP, math.ceil(math.sqrt(count * ny / nx))))
    rows = split_evenly(ny, count)
    return [
        Box(rows[first][0], rows[last - 1][1], *columns)
        for first, last in split_evenly(count, strips)
        for columns in split_evenly(nx, last - first)
    ]


def band_ranks_for(work: Float64Array, holders: range) -> list[range]:
    """Give each band several holders, or each holder a run of neighbouring bands."""
    if len(holders) >= len(work):
        return _share(holders, work)
    before = np.concatenate([[0], np.cumsum(work)])
    band_ranks: list[range] = []
    for left, holder in zip(range(len(holders), 0, -1), holders, strict=True):
        start = len(band_ranks)
        goal = before[start] + (before[-1] - before[start]) / left
        length = 1 + np.abs(before[start + 1 : len(before) - left + 1] - goal).argmin()
        band_ranks += [range(holder, holder + 1)] * int(length)
    return band_ranks


def _deal(work: Float64Array, count: int) -> list[int]:
    """Give each job, the largest first, to whichever of `count` teams has least."""
    loads, ranks_of = np.zeros(count), [0] * len(work)
    for job in np.argsort(-work, kind="stable"):
        ranks_of[job] = int(loads.argmin())
        loads[ranks_of[job]] += work[job]
    return ranks_of


def _share(pool: range, work: Float64Array) -> list[range]:
    """Give each job one of the pool, and each further one to the job with most work per head."""
    heads = np.ones(len(work), int)
    for _ in range(len(pool) - len(work)):
        heads[(work / heads).argmax()] += 1
    return [pool[start:stop] for start, stop in pairwise([0, *accumulate(heads.tolist())])]
