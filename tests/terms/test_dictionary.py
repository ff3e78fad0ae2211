from itertools import pairwise

import numpy as np
import pytest
from oracles import sara_analysis, sara_coefficients
from thread_ranks import on_ranks, post_with

from pfb_faceted.core.geometry import Box
from pfb_faceted.core.threads import Threads
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.terms.base import Step
from pfb_faceted.terms.joint_sparsity import JointSparsity


def tiles_of(rows, columns):
    return [Box(*down, *across) for down in pairwise(rows) for across in pairwise(columns)]


def random_tiling(seed):
    generator = np.random.default_rng(seed)
    sizes = generator.integers(5, 140, 2)
    return [[0, *sorted(generator.integers(0, size + 1, 2).tolist()), int(size)] for size in sizes]


def one_step(partition, cube, strength):
    """Return the term and its pull after one step from zero duals."""
    term, haloed, gradient = (
        JointSparsity(partition, strength),
        partition.new_haloed(),
        partition.new_haloed(),
    )
    partition.halo.interior(haloed)[...] = partition.halo.tile.view(cube, partition.image)
    partition.halo.exchange(haloed)()
    term.update(haloed, gradient, Step(1.0))
    partition.halo.accumulate(gradient)()
    return term, partition.halo.interior(gradient)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([0, 64], [0, 64]),
        ([0, 250], [0, 301]),
        ([0, 1], [0, 2]),
        ([0, 83, 250], [0, 100, 171, 301]),
        ([0, 1, 3, 40, 41], [0, 31, 33]),
        *map(random_tiling, range(4)),
    ],
)
def test_faceted_dictionary_equals_pywavelets_on_the_whole_image(rows, columns):
    cube = np.random.default_rng(0).standard_normal((2, rows[-1], columns[-1]), np.float32)
    tiles = tiles_of(rows, columns)
    details, rest = sara_analysis(cube.astype(float))
    ranks = on_ranks(
        len(tiles),
        lambda comm: one_step(Partition(cube.shape, None, post_with(comm, tiles, 2)), cube, 1e9),
    )
    owned = 0
    for tile, (term, gradient) in zip(tiles, ranks, strict=True):
        boxes = [stage.halo.tile for stage in term.dictionary.stages]
        for box, dual, expected in zip(boxes, term.duals, details, strict=False):
            for ours, theirs in zip(np.split(dual, 3, axis=2), expected, strict=True):
                part = theirs[:, box.top : box.bottom, box.left : box.right]
                np.testing.assert_allclose(ours[..., : box.shape[1]], part, atol=3e-6)
                owned += part.size
        for box, dual, theirs in zip([*boxes[3::4], tile], term.duals[32:], rest, strict=True):
            part = theirs[:, box.top : box.bottom, box.left : box.right]
            np.testing.assert_allclose(dual, part, atol=3e-6)
            owned += part.size
        np.testing.assert_allclose(
            gradient, tile.view(cube, Box(0, rows[-1], 0, columns[-1])), atol=3e-6
        )
    assert owned == sara_coefficients(cube).size


def test_step_projects_each_row_on_its_weighted_ball_and_synthesis_is_the_adjoint():
    generator = np.random.default_rng(1)
    cube, model, probe = generator.standard_normal((3, 3, 37, 70), np.float32)
    partition = Partition(cube.shape)
    term, gradient = JointSparsity(partition, 0.6), partition.new_haloed()
    term.reweight(model, 0.5)
    radius = 0.6 * 0.5 / (0.5 + np.linalg.norm(sara_coefficients(model), axis=0))
    dual = np.zeros_like(sara_coefficients(cube), float)
    for step in (Step(0.7, 1.5), Step(0.4, 1.2)):
        gradient[...] = 0
        term.update(cube, gradient, step)
        moved = dual + step.size * sara_coefficients(cube)
        projected = moved / np.maximum(np.linalg.norm(moved, axis=0) / radius, 1)
        dual += step.relaxation * (projected - dual)
        for image in (probe, cube):
            assert np.sum(gradient * image) == pytest.approx(
                np.sum(dual * sara_coefficients(image)), rel=1e-4
            )


def test_threads_change_nothing():
    cube = np.random.default_rng(2).standard_normal((2, 300, 90), np.float32)
    alone, together = (one_step(Partition(cube.shape, Threads(n)), cube, 0.3)[1] for n in (1, 3))
    assert alone.any()
    np.testing.assert_array_equal(alone, together)
