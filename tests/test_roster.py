import numpy as np
import pytest

from pfb_faceted.geometry import interleave
from pfb_faceted.parallel.roster import Ranks, assign, crews_for


@pytest.mark.parametrize("seed", range(60))
def test_every_rank_works_and_everything_has_an_owner(seed):
    generator = np.random.default_rng(seed)
    nband, count = (int(n) for n in generator.integers(1, 40, 2))
    shape = tuple(int(n) for n in generator.integers(16, 600, 2))
    facet_workers = int(generator.integers(1, count)) if seed % 2 and count > 1 else None
    samples = generator.integers(0, 10**6, nband) * generator.integers(0, 2, nband)
    subcubes = interleave(nband, int(generator.integers(1, min(nband, 6) + 1)))
    rosters = assign(subcubes, samples, shape, Ranks(count, facet_workers))
    teams = {tuple(roster.ranks) for roster in rosters}
    assert sorted(rank for team in teams for rank in team) == list(range(count))
    for roster in rosters:
        cover = np.zeros(shape)
        for tile in roster.tiles:
            cover[tile.top : tile.bottom, tile.left : tile.right] += 1
        assert (cover == 1).all()
        members = [member for crew in roster.crews for member in crew]
        first = len(roster.tiles) if facet_workers else 0
        assert set(members) == set(range(first, len(roster.ranks)))
        assert len(roster.crews) == len(roster.bands)
        assert len(members) == max(len(roster.bands), len(roster.ranks) - first)


def test_work_sets_the_shares():
    assert [len(crew) for crew in crews_for(np.array([1.0, 6, 3]), range(10))] == [1, 6, 3]
    runs = crews_for(np.array([5.0, 1, 1, 1, 1, 1]), range(2))
    assert [crew.start for crew in runs] == [0, 1, 1, 1, 1, 1]
    rosters = assign([[0], [1]], np.array([3 * 10**6, 10**6]), (16, 16), Ranks(4))
    assert [roster.ranks for roster in rosters] == [[0, 1, 2], [3]]
