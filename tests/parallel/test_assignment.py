import numpy as np
import pytest

from pfb_faceted.core.geometry import interleave
from pfb_faceted.parallel.assignment import Ranks, assign, band_ranks_for


@pytest.mark.parametrize("seed", range(60))
def test_every_rank_works_and_everything_has_an_owner(seed):
    generator = np.random.default_rng(seed)
    nband, count = (int(n) for n in generator.integers(1, 40, 2))
    shape = tuple(int(n) for n in generator.integers(16, 600, 2))
    facet_workers = int(generator.integers(1, count)) if seed % 2 and count > 1 else None
    visibilities = generator.integers(0, 10**6, nband) * generator.integers(0, 2, nband)
    subcubes = interleave(nband, int(generator.integers(1, min(nband, 6) + 1)))
    assignments = assign(subcubes, visibilities, shape, Ranks(count, facet_workers))
    teams = {tuple(assignment.ranks) for assignment in assignments}
    assert sorted(rank for comm in teams for rank in comm) == list(range(count))
    for assignment in assignments:
        cover = np.zeros(shape)
        for tile in assignment.tiles:
            cover[tile.top : tile.bottom, tile.left : tile.right] += 1
        assert (cover == 1).all()
        members = [member for band_comm in assignment.band_ranks for member in band_comm]
        first = len(assignment.tiles) if facet_workers else 0
        assert set(members) == set(range(first, len(assignment.ranks)))
        assert len(assignment.band_ranks) == len(assignment.bands)
        assert len(members) == max(len(assignment.bands), len(assignment.ranks) - first)


def test_work_sets_the_shares():
    assert [len(band_comm) for band_comm in band_ranks_for(np.array([1.0, 6, 3]), range(10))] == [
        1,
        6,
        3,
    ]
    runs = band_ranks_for(np.array([5.0, 1, 1, 1, 1, 1]), range(2))
    assert [band_comm.start for band_comm in runs] == [0, 1, 1, 1, 1, 1]
    assignments = assign([[0], [1]], np.array([3 * 10**6, 10**6]), (16, 16), Ranks(4))
    assert [assignment.ranks for assignment in assignments] == [[0, 1, 2], [3]]
