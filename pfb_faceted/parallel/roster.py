"""Sharing sub-cubes, tiles and bands between ranks by their work. Nothing here communicates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from pfb_faceted.errors import OptionError
from pfb_faceted.geometry import Box, Double, Index, split_evenly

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
class Roster:
    """Who works on one sub-cube.

    Attributes:
        index: the sub-cube's number.
        bands: its bands.
        ranks: its team, in ascending order. A member is a place in this list.
        tiles: those of the first members, the facet workers; they cover the image once.
        crews: the members that hold each band's data. One of several holds no other band.
    """

    index: int
    bands: list[int]
    ranks: list[int]
    tiles: list[Box]
    crews: list[range]


def assign(
    subcubes: Sequence[list[int]], samples: Index, shape: tuple[int, int], ranks: Ranks
) -> list[Roster]:
    """Return each sub-cube's roster, given the (band,) numbers of samples.

    Two sub-cubes have the same team, and take turns, or have no rank in common.
    """
    pixels = shape[0] * shape[1]
    band_work = _SAMPLE_WORK * samples + pixels * (samples > 0) + 1.0
    work = np.array([(band_work[bands] + _PRIOR_WORK * pixels).sum() for bands in subcubes])
    pools = [range(ranks.count)] * 2
    if ranks.facet_workers:
        pools = [range(ranks.facet_workers), range(ranks.facet_workers, ranks.count)]
    team_of = _deal(work, min(len(subcubes), *map(len, pools)))
    facet_teams, data_teams = (
        _share(pool, np.bincount(team_of, work).astype(float)) for pool in pools
    )
    rosters = []
    for index, (bands, team) in enumerate(zip(subcubes, team_of, strict=True)):
        members = sorted({*facet_teams[team], *data_teams[team]})
        holders = range(len(members) - len(data_teams[team]), len(members))
        tiles = tiles_for(shape, len(facet_teams[team]))
        rosters.append(Roster(index, bands, members, tiles, crews_for(band_work[bands], holders)))
    return rosters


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


def crews_for(work: Double, holders: range) -> list[range]:
    """Give each band several holders, or each holder a run of neighbouring bands."""
    if len(holders) >= len(work):
        return _share(holders, work)
    before = np.concatenate([[0], np.cumsum(work)])
    crews: list[range] = []
    for left, holder in zip(range(len(holders), 0, -1), holders, strict=True):
        start = len(crews)
        goal = before[start] + (before[-1] - before[start]) / left
        length = 1 + np.abs(before[start + 1 : len(before) - left + 1] - goal).argmin()
        crews += [range(holder, holder + 1)] * int(length)
    return crews


def _deal(work: Double, count: int) -> list[int]:
    """Give each job, the largest first, to whichever of `count` teams has least."""
    loads, team_of = np.zeros(count), [0] * len(work)
    for job in np.argsort(-work, kind="stable"):
        team_of[job] = int(loads.argmin())
        loads[team_of[job]] += work[job]
    return team_of


def _share(pool: range, work: Double) -> list[range]:
    """Give each job one of the pool, and each further one to the job with most work per head."""
    heads = np.ones(len(work), int)
    for _ in range(len(pool) - len(work)):
        heads[(work / heads).argmax()] += 1
    return [pool[start:stop] for start, stop in pairwise([0, *accumulate(heads.tolist())])]
