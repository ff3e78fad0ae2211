"""The transforms and the averaging by which a large image costs what its sky does."""

import numpy as np
import pytest
from oracles import predict
from scipy import signal
from thread_ranks import visibilities_of

from pfb_faceted.core.geometry import Box, ImageGrid
from pfb_faceted.operators.measurement.averaging import Averager, small_cells
from pfb_faceted.operators.measurement.facet_cells import FacetCells
from pfb_faceted.operators.transforms.local_psf import LocalPsf
from pfb_faceted.operators.transforms.resampling import Resampler


def transform(image, spacings, frequencies):
    down, across = (
        np.exp(2j * np.pi * np.outer(each, (np.arange(size) - size // 2) * spacing))
        for each, size, spacing in zip(frequencies, image.shape, spacings, strict=True)
    )
    return np.sum((down @ image) * across, axis=1)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4])
@pytest.mark.parametrize("highest", [(0.1, 0.25), (0.3, 0.5), (0.02, 0.02)])
def test_coarser_pixels_keep_the_frequencies_that_are_asked_for(highest, accuracy):
    generator = np.random.default_rng(0)
    image = generator.standard_normal((400, 522), np.float32)
    resampler = Resampler(image.shape, highest, accuracy)
    coarse = resampler.coarse(image)
    assert coarse.size < 0.8 * image.size
    frequencies = (generator.uniform(-1, 1, (300, 2)) * highest).T
    exact = transform(image, (1, 1), frequencies)
    ours = transform(coarse, resampler.spacings, frequencies)
    assert np.linalg.norm(ours - exact) < accuracy * np.linalg.norm(exact)

    other = generator.standard_normal(coarse.shape, np.float32)
    difference = np.sum(coarse * other, dtype=float) - np.sum(image * resampler.fine(other))
    assert abs(difference) < 1e-5 * np.linalg.norm(coarse) * np.linalg.norm(other)


@pytest.mark.parametrize("count", [1, 12, 3000])
def test_the_local_psf_is_a_convolution(count):
    generator = np.random.default_rng(count)
    psf = generator.standard_normal((41, 41), np.float32)
    psf += psf[::-1, ::-1].copy()
    box = Box(10, 310, -20, 430)
    places = generator.integers([box.top, box.left], [box.bottom, box.right], (count, 2))
    change = np.zeros(box.shape, np.float32)
    change[tuple((places - [box.top, box.left]).T)] = generator.standard_normal(count)
    image = generator.standard_normal(box.shape, np.float32)
    convolved = signal.fftconvolve(change.astype(float), psf, "same")
    wanted = image - convolved
    products = np.sum(change * image), np.sum(change * convolved)
    found = LocalPsf(psf).subtract(lambda part: part.view(change, box), places, image, box)
    np.testing.assert_allclose(image, wanted, atol=1e-5 * np.abs(wanted).max())
    np.testing.assert_allclose(found, products, rtol=1e-3)


@pytest.mark.parametrize("box", [Box(240, 272, 240, 272), Box(16, 48, 448, 496)])
def test_a_boxs_cells_are_the_visibilities_of_its_own_sky(box):
    generator = np.random.default_rng(0)
    grid = ImageGrid(512, 512, 1e-4)
    uvw = generator.uniform(-1, 1, (100_000, 3)) * np.array([0.1, 0.1, 0.05]) / grid.cell
    part = np.zeros(box.shape, np.float32)
    part[tuple(generator.integers(0, box.shape, (12, 2)).T)] = 1
    image = np.zeros(grid.shape, np.float32)
    box.view(image, grid.box)[...] = part
    weight = generator.uniform(0.5, 1, len(uvw)).astype(np.float32)
    visibilities = visibilities_of(uvw, predict(image, uvw, grid.cell).astype("c8"), weight)
    cells = Averager(visibilities, small_cells(grid, visibilities))

    facet = FacetCells(grid, box, cells)
    means, weights = facet.mean(*cells.mean(visibilities.vis, weight))
    assert len(weights) < len(cells.weight) / 10
    assert weights.sum() == pytest.approx(weight.sum(), rel=1e-4)
    exact = predict(part, facet.uvw, grid.cell)
    assert np.linalg.norm(means - exact) < 0.1 * np.linalg.norm(exact)
