"""Sharing sub-cubes, tiles and bands between ranks by their work. Nothing here communicates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import Box, Float64Array, IndexArray, split_evenly

# The work for one visibility, and for the priors on one voxel, in units of the FFTs' per pixel.
_VISIBILITY_WORK = 2
_PRIOR_WORK = 3
# A tile's halo is 14 rows, so a strip should be several times higher.
_LEAST_STRIP = 128


@dataclass(frozen=True)
class Ranks:
    """The number of ranks, and their roles.

    Attributes:
        facet_workers: if given, the first so many ranks hold only tiles and the rest only
            visibilities. Otherwise each rank holds both.
    """

    count: int = 1
    facet_workers: int | None = None

    @classmethod
    def chosen(cls, count: int, facet_workers: int | None, data_workers: int | None) -> "Ranks":
        """Check --facet-workers and --data-workers against `count`, and infer a missing one."""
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
    """The ranks that work on one sub-cube.

    Attributes:
        index: the sub-cube's number.
        bands: its bands.
        ranks: its world ranks in ascending order. An index into this list is a rank in the
            sub-cube's communicator.
        tiles: one for each of the first ranks, the facet workers; they cover the image once.
        band_ranks: for each band, the ranks of the sub-cube's communicator that hold its
            visibilities. A rank that shares a band holds no other.
    """

    index: int
    bands: list[int]
    ranks: list[int]
    tiles: list[Box]
    band_ranks: list[range]


def assign(
    subcubes: Sequence[list[int]], visibilities: IndexArray, shape: tuple[int, int], ranks: Ranks
) -> list[SubcubeAssignment]:
    """Return each sub-cube's assignment.

    Two sub-cubes either have the same ranks, and take turns, or have no rank in common.

    Args:
        subcubes: the bands of each.
        visibilities: (band,) numbers of visibilities.
        shape: (y, x) of the image.
        ranks: those available.
    """
    ny, nx = shape
    pixels = ny * nx
    band_work = _VISIBILITY_WORK * visibilities + pixels * (visibilities > 0) + 1.0
    work = np.array([(band_work[bands] + _PRIOR_WORK * pixels).sum() for bands in subcubes])
    if ranks.facet_workers:
        facet_pool = range(ranks.facet_workers)
        data_pool = range(ranks.facet_workers, ranks.count)
    else:
        facet_pool = range(ranks.count)
        data_pool = range(ranks.count)

    # Each communicator needs a facet worker and a data worker.
    comm_count = min(len(subcubes), len(facet_pool), len(data_pool))
    comm_indices = _deal(work, comm_count)
    comm_work = np.bincount(comm_indices, work).astype(float)
    facet_ranks = _share(facet_pool, comm_work)
    data_ranks = _share(data_pool, comm_work)

    assignments = []
    for index, (bands, comm_index) in enumerate(zip(subcubes, comm_indices, strict=True)):
        members = sorted({*facet_ranks[comm_index], *data_ranks[comm_index]})
        data_workers = range(len(members) - len(data_ranks[comm_index]), len(members))
        tiles = tiles_for(shape, len(facet_ranks[comm_index]))
        band_ranks = band_ranks_for(band_work[bands], data_workers)
        assignments.append(SubcubeAssignment(index, bands, members, tiles, band_ranks))
    return assignments


def tiles_for(shape: tuple[int, int], count: int) -> list[Box]:
    """Cut a (y, x) image into `count` tiles of about equal area.

    The tiles span the image's width while that leaves them high enough; otherwise each strip of
    rows is cut into several.
    """
    ny, nx = shape
    strips = min(count, max(ny // _LEAST_STRIP, math.ceil(math.sqrt(count * ny / nx))))
    rows = split_evenly(ny, count)
    return [
        Box(rows[first][0], rows[last - 1][1], *columns)
        for first, last in split_evenly(count, strips)
        for columns in split_evenly(nx, last - first)
    ]


def band_ranks_for(work: Float64Array, holders: range) -> list[range]:
    """Return each band's ranks: several for a band, or one for a run of neighbouring bands.

    Args:
        work: (band,) relative costs.
        holders: the ranks of the data workers.
    """
    if len(holders) >= len(work):
        return _share(holders, work)
    work_before = np.concatenate([[0], np.cumsum(work)])
    band_ranks: list[range] = []
    for ranks_left, rank in zip(range(len(holders), 0, -1), holders, strict=True):
        start = len(band_ranks)
        goal = work_before[start] + (work_before[-1] - work_before[start]) / ranks_left
        # Take at least one band, and leave one for each later rank.
        possible_ends = work_before[start + 1 : len(work_before) - ranks_left + 1]
        length = 1 + np.abs(possible_ends - goal).argmin()
        band_ranks += [range(rank, rank + 1)] * int(length)
    return band_ranks


def _deal(work: Float64Array, count: int) -> list[int]:
    """Give each job, the largest first, to the least loaded of `count` communicators."""
    loads = np.zeros(count)
    comm_indices = [0] * len(work)
    for job in np.argsort(-work, kind="stable"):
        comm_indices[job] = int(loads.argmin())
        loads[comm_indices[job]] += work[job]
    return comm_indices


def _share(pool: range, work: Float64Array) -> list[range]:
    """Give each job one rank, and each further rank to the job with the most work per rank."""
    rank_counts = np.ones(len(work), int)
    for _ in range(len(pool) - len(work)):
        rank_counts[(work / rank_counts).argmax()] += 1
    edges = [0, *accumulate(rank_counts.tolist())]
    return [pool[start:stop] for start, stop in pairwise(edges)]
