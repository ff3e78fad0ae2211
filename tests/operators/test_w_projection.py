"""The exact operator on images large enough for w-projection, or for coarser pixels."""

import numpy as np
import pytest
from oracles import dirty_pixels, predict

from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.operators.measurement import gridding_plan
from pfb_faceted.operators.measurement.gridder import Gridder

# The shape, the field's width in radians, the share of the uv plane that is used, and the w-term's
# phase at the edge in radians. The widest needs several terms.
FIELDS = {
    "flat": ((400, 400), 1e-3, 0.4999, 0.0),
    "narrow": ((384, 512), 0.01, 0.4999, 3.0),
    "oversampled": ((512, 400), 0.03, 0.12, 12.0),
    "wide": ((400, 400), 0.25, 0.3, 8.0),
}


@pytest.fixture(params=["w-projection", "w-gridder"])
def method(request, monkeypatch):
    cost = -np.inf if request.param == "w-projection" else np.inf
    monkeypatch.setattr(gridding_plan, "_SET_UP", cost)
    return request.param


def draw(shape, width, reach, phase, count=1500):
    generator = np.random.default_rng(1)
    grid = ImageGrid(*shape, width / max(shape))
    limits = reach / grid.cell, reach / grid.cell, phase / (np.pi * (width / 2) ** 2)
    uvw = generator.uniform(-1, 1, (count, 3)) * limits
    uvw[:3] *= [[0], [1e-9], [1e-3]]
    values = generator.standard_normal((count, 2), np.float32).view(np.complex64)[:, 0]
    rows = np.r_[0, 0, shape[0] - 1, shape[0] - 1, generator.integers(0, shape[0], 200)]
    columns = np.r_[0, shape[1] - 1, 0, shape[1] - 1, generator.integers(0, shape[1], 200)]
    image = np.zeros(shape, np.float32)
    image[rows, columns] = generator.standard_normal(len(rows))
    return grid, uvw, image, values


def error(ours, exact):
    return np.linalg.norm(ours - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.each_cpu_level
def test_both_directions_match_the_direct_sum(field, accuracy, method):
    grid, uvw, image, values = draw(*FIELDS[field])
    gridder = Gridder(grid, uvw)
    assert bool(gridder._plan(accuracy).terms()) == (method == "w-projection")
    assert error(gridder.forward(image, accuracy), predict(image, uvw, grid.cell)) < accuracy
    rows, columns = np.nonzero(image)
    exact = dirty_pixels(uvw, values, np.ones(len(uvw)), rows, columns, grid.shape, grid.cell)
    assert (
        error(gridder.image(values.__getitem__, accuracy)[rows, columns] / len(uvw), exact)
        < accuracy
    )


@pytest.mark.parametrize("field", FIELDS)
def test_the_image_is_the_adjoint_of_the_prediction(field, method):
    grid, uvw, image, values = draw(*FIELDS[field])
    gridder = Gridder(grid, uvw)
    forward = gridder.forward(image, 1e-3)
    back = gridder.image(values.__getitem__, 1e-3)
    scale = np.linalg.norm(forward) * np.linalg.norm(values)
    assert abs(np.vdot(forward, values).real - np.sum(image * back)) < 1e-5 * scale


def test_an_oversampled_image_is_gridded_on_fewer_pixels():
    grid, uvw, _, _ = draw(*FIELDS["oversampled"])
    assert np.prod(Gridder(grid, uvw)._plan(1e-3).shape) < grid.ny * grid.nx / 3
