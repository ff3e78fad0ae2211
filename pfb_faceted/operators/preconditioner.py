"""The density preconditioner U of Onose et al. (2017), and the norm that scales it."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pfb_faceted.geometry import Double, ImageGrid, Single
from pfb_faceted.groups import Groups
from pfb_faceted.operators.gridder import Measurement
from pfb_faceted.operators.uv_cells import cell_of
from pfb_faceted.samples import Samples
from pfb_faceted.team import Solo, Team

_LANCZOS_STEPS = 12
# Lanczos approaches the norm from below.
_MARGIN = 1.05


def inverse_density(grid: ImageGrid, uvw: Double, weight: Single) -> Double:
    """Return each sample's share of the weight in its cell of the twice oversampled uv grid."""
    cells = Groups.of(cell_of(grid, uvw, 2), Solo())
    return weight / cells.spread(cells.sum(weight))


def block_inverse_density(grid: ImageGrid, samples: Samples) -> Double:
    """Return one over the number of its own block's samples in each sample's cell of that grid."""
    cells = Groups.of(cell_of(grid, samples.uvw, 2), samples.crew).labels.astype(np.intp)
    shared = Groups.of(cells * len(samples.blocks) + samples.blocks.labels, samples.crew)
    return shared.spread(1 / shared.counts)


def squared_norm(
    operator: Measurement, weight: Double, shape: tuple[int, int], crew: Team
) -> float:
    """Return a close upper estimate of ‖Re Φ† diag(weight) Φ‖; a crew shares the rows of Φ."""
    scale = crew.gather(weight.max(initial=0)).max()
    relative = (weight / scale).astype(np.float32)
    vector = np.random.default_rng(0).standard_normal(shape, np.float32)
    vector /= np.sqrt(_dot(vector, vector), dtype=np.float32)
    previous = np.zeros(shape, np.float32)
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = np.zeros(shape, np.float32)
        operator.add_adjoint(relative * operator.forward(vector), image)
        image = crew.sum_image(image) - beside[-1] * previous
        diagonal.append(_dot(image, vector))
        image -= diagonal[-1] * vector
        beside.append(_dot(image, image) ** 0.5)
        if beside[-1] <= 1e-4 * max(diagonal):
            break
        previous, vector = vector, image / beside[-1]
    return float(_MARGIN * scale * eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])


def _dot(first: Single, second: Single) -> float:
    return float(np.sum(first * second, dtype=np.float64))
