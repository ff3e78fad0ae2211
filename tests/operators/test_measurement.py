import numpy as np
import pytest
from oracles import fourier_matrix
from thread_ranks import visibilities_of

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.operators.measurement.averaging import Averager, small_cells
from pfb_faceted.operators.measurement.gridder import ACCURACY
from pfb_faceted.operators.measurement.operator import Operator
from pfb_faceted.operators.measurement.preconditioner import squared_norm
from pfb_faceted.operators.measurement.w_screens import w_screen_operator

# A narrow field, a wide one, microarcsecond pixels, and w all zero.
FIELDS = [((32, 48), 1e-6, 0.3), ((48, 34), 8e-3, 0.5), ((16, 16), 1e-11, 0.3), ((32, 32), 2e-2, 0)]


def draw(shape, cell, depth, count=400):
    generator = np.random.default_rng(0)
    uvw = generator.uniform(-1, 1, (count, 3)) * [0.4999, 0.4999, depth] / cell
    values = generator.standard_normal((count, 2), np.float32).view(np.complex64)[:, 0]
    return ImageGrid(*shape, cell), uvw, generator.standard_normal(shape, np.float32), values


def error(ours, exact):
    return np.linalg.norm(ours.ravel() - exact) / np.linalg.norm(exact)


def exact_operator(grid, uvw):
    return Operator(grid, uvw).at(ACCURACY)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(
    ("make", "accuracy"), [(exact_operator, ACCURACY), (w_screen_operator, 0.05)]
)
def test_operators_match_the_direct_sum_and_their_adjoints(field, make, accuracy):
    grid, uvw, image, values = draw(*field)
    matrix, operator = fourier_matrix(uvw, grid.shape, grid.cell), make(grid, uvw)
    forward, back = operator.forward(image), np.zeros(grid.shape, np.float32)
    operator.add_adjoint(values, back)
    assert error(forward, matrix @ image.ravel()) < accuracy
    assert error(back, (matrix.conj().T @ values).real) < accuracy
    scale = np.linalg.norm(forward) * np.linalg.norm(values)
    assert abs(np.vdot(forward, values).real - np.sum(image * back)) < 1e-6 * scale


@pytest.mark.parametrize("make", [exact_operator, w_screen_operator])
@pytest.mark.parametrize("depth", [0, 0.1])
def test_pixels_beyond_the_horizon_are_neither_read_nor_written(make, depth):
    grid, uvw, image, values = draw((32, 32), 0.06, depth)
    operator, beyond = make(grid, uvw), grid.radius_squared() > 1.001
    back = np.zeros(grid.shape, np.float32)
    operator.add_adjoint(values, back)
    assert np.isfinite(back).all()
    assert back.any()
    assert not back[beyond].any()
    assert not operator.forward(image * beyond).any()


@pytest.mark.parametrize("count", [1, 3, 400])
def test_norm_estimate_is_just_above_the_true_norm(count):
    grid, uvw, _, _ = draw((16, 20), 1e-4, 0.1, count)
    weight = np.random.default_rng(1).uniform(0.1, 3, count)
    matrix = fourier_matrix(uvw, grid.shape, grid.cell)
    exact = np.linalg.eigvalsh((matrix.conj().T * weight @ matrix).real)[-1]
    assert (
        1
        <= squared_norm(exact_operator(grid, uvw), weight, grid.shape, SerialCommunicator()) / exact
        < 1.06
    )


@pytest.mark.parametrize(("count", "limit"), [(30_000, 0.06), (300_000, 0.1)])
def test_averaged_samples_are_the_visibilities_at_their_centroids(count, limit):
    """The second has so many samples that its cells are wider."""
    grid, uvw, image, _ = draw((16, 16), 1e-2, 0.5, count)
    uvw[:, :2] /= 4
    gridder, weight = (
        exact_operator(grid, uvw),
        np.random.default_rng(2).random(len(uvw), np.float32),
    )
    visibilities = visibilities_of(uvw, gridder.forward(image), weight)
    cells = Averager(visibilities, small_cells(grid, visibilities))
    assert len(cells.weight) < visibilities.count / 10
    assert cells.weight.sum() == pytest.approx(weight.sum())
    assert (
        error(
            cells.mean(visibilities.vis, weight)[0], exact_operator(grid, cells.uvw).forward(image)
        )
        < limit
    )
