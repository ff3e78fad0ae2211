import numpy as np
import pytest

from pfb_faceted.operators.transforms.facets import tapered_facets
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.terms.base import Step
from pfb_faceted.terms.low_rank import LowRank


@pytest.mark.parametrize("seed", range(20))
def test_tapers_sum_to_one(seed):
    generator = np.random.default_rng(seed)
    shape, counts = tuple(generator.integers(40, 200, 2)), tuple(generator.integers(1, 6, 2))
    total = np.zeros(shape)
    for facet in tapered_facets(shape, counts, generator.choice([0, 0.1, 0.33, 0.5])):
        box = facet.box
        assert min(facet.down.min(), facet.across.min()) > 0
        total[box.top : box.bottom, box.left : box.right] += np.outer(facet.down, facet.across)
    np.testing.assert_allclose(total, 1, atol=1e-6)


@pytest.mark.parametrize(("overlap", "pixels"), [(0, 0), (0.2, 64), (1 / 3, 128), (0.5, 256)])
def test_overlaps_are_the_papers(overlap, pixels):
    assert tapered_facets((1024, 1024), (4, 4), overlap)[5].box.shape == (256 + pixels,) * 2


@pytest.mark.parametrize(("bands", "counts"), [(2, (1, 1)), (5, (2, 3)), (11, (3, 2))])
def test_step_clips_the_singular_values_of_each_facet(bands, counts):
    generator = np.random.default_rng(bands)
    # One component is a thousand times the rest, as in a bright source.
    cube = generator.standard_normal((bands, 70, 45)) * generator.uniform(0.2, 2, (bands, 1, 1))
    cube = (cube + 1e3 * generator.random((70, 45))).astype(np.float32)
    partition, facets = Partition(cube.shape), tapered_facets((70, 45), counts, 0.3)
    term, gradient = LowRank(partition, facets, 1.0), partition.new_haloed()
    term.reweight(cube, 2.0)
    term.update(cube, gradient, Step(0.8, 1.5))
    expected = np.zeros(cube.shape)
    for facet in facets:
        taper, noise = np.outer(facet.down, facet.across), np.sqrt(facet.box.size)
        matrix = (facet.box.view(cube, partition.image) * taper.astype(float)).reshape(bands, -1)
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        clipped = np.minimum(0.8 * values, noise * 2 * noise / (2 * noise + values))
        dual = 1.5 * (left * clipped) @ right
        facet.box.view(expected, partition.image)[...] += taper * dual.reshape(bands, *taper.shape)
    np.testing.assert_allclose(gradient, expected, atol=1e-3)
