"""The one prediction of a sky: images, pixels and components, each with its spectrum."""

import numpy as np
import pytest
from oracles import directions, predict

from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.operators.measurement.operator import Operator
from pfb_faceted.sky.components import Components
from pfb_faceted.sky.sky import Sky


def gaussian(uvw, grid, row, column, covariance):
    """Return the visibilities of a unit Gaussian, as a sum over a fine grid of points."""
    steps = np.linspace(-5, 5, 41)
    down, across = np.meshgrid(steps, steps)
    weights = np.exp(-(down**2 + across**2) / 2).ravel()
    spread = np.linalg.cholesky(covariance) @ [down.ravel(), across.ravel()]
    places = directions(row + spread[0], column + spread[1], grid.shape, grid.cell)
    return np.exp(2j * np.pi * uvw @ places.T) @ weights / weights.sum()


@pytest.mark.parametrize("seed", range(4))
def test_a_sky_is_the_sum_of_its_parts(seed):
    generator = np.random.default_rng(seed)
    grid = ImageGrid(24, 32, 10 ** generator.uniform(-7, -4.5))
    uvw = generator.uniform(-0.3, 0.3, (200, 3)) / grid.cell
    offsets = generator.uniform(-0.2, 0.2, len(uvw)).astype(np.float32)
    model, slope, bent = generator.standard_normal((3, *grid.shape), np.float32)
    places = generator.uniform(-200, 200, (3, 2))
    roots = 0.5 * generator.standard_normal((3, 2, 2))
    covariances = roots @ roots.mT
    shapes = np.column_stack([places, covariances.reshape(3, 4)[:, [0, 3, 1]]])
    terms = 10 * generator.standard_normal((3, 1, 1 + seed))
    sky = Sky({0: model, 1: slope}, Components(shapes, terms)).with_pixels(bent, [0.5, 0, 2], 0)

    spectra = 1, offsets, 0.5 + 2 * offsets**2
    pairs = zip((model, slope, bent), spectra, strict=True)
    exact = sum(spectrum * predict(image, uvw, grid.cell) for image, spectrum in pairs)
    for place, covariance, own in zip(places, covariances, terms[:, 0], strict=True):
        exact += np.polyval(own[::-1], offsets) * gaussian(uvw, grid, *place, covariance)
    ours = Operator(grid, uvw, offsets).predict(sky, 1e-5)
    assert np.linalg.norm(ours - exact) < 1e-4 * np.linalg.norm(exact)
