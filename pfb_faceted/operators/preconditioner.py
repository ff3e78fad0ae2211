"""The density preconditioner U of Onose et al. (2017), and the norm that scales it."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pfb_faceted.geometry import Double, ImageGrid, Single
from pfb_faceted.operators.gridder import Measurement
from pfb_faceted.operators.uv_cells import cell_of

_LANCZOS_STEPS = 12
# Lanczos approaches the norm from below.
_MARGIN = 1.05


def inverse_density(grid: ImageGrid, uvw: Double, weight: Double) -> Double:
    """Return each sample's share of the weight in its cell of the twice oversampled uv grid."""
    cells = cell_of(grid, uvw, 2)
    return weight / np.bincount(cells, weight)[cells]


def squared_norm(operator: Measurement, weight: Double, shape: tuple[int, int]) -> float:
    """Return a close upper estimate of ‖Re Φ† diag(weight) Φ‖."""
    scale = weight.max()
    relative = (weight / scale).astype(np.float32)
    vector = np.random.default_rng(0).standard_normal(shape, np.float32)
    vector /= np.sqrt(_dot(vector, vector), dtype=np.float32)
    previous = np.zeros(shape, np.float32)
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = -beside[-1] * previous
        operator.add_adjoint(relative * operator.forward(vector), image)
        diagonal.append(_dot(image, vector))
        image -= diagonal[-1] * vector
        beside.append(_dot(image, image) ** 0.5)
        if beside[-1] <= 1e-4 * max(diagonal):
            break
        previous, vector = vector, image / beside[-1]
    return float(_MARGIN * scale * eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])


def _dot(first: Single, second: Single) -> float:
    return float(np.sum(first * second, dtype=np.float64))
