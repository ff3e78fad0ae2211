"""The density preconditioner U of Onose et al. (2017), and the norm that scales it."""

import numpy as np

from pfb_faceted.core.communicator import Communicator, SerialCommunicator
from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.gridder import Measurement
from pfb_faceted.operators.measurement.uv_cells import cell_of
from pfb_faceted.operators.transforms.lanczos import ritz_pairs

_LANCZOS_STEPS = 12
# Lanczos approaches the norm from below.
_MARGIN = 1.05


def inverse_density(grid: ImageGrid, uvw: Float64Array, weight: Float32Array) -> Float64Array:
    """Return each sample's share of the weight in its cell of the twice oversampled uv grid."""
    cells = Groups.of(cell_of(grid, uvw, 2), SerialCommunicator())
    return weight / cells.spread(cells.sum(weight))


def block_inverse_density(grid: ImageGrid, visibilities: Visibilities) -> Float64Array:
    """Return one over the number of its own block's samples in each sample's cell of that grid."""
    cells = Groups.of(cell_of(grid, visibilities.uvw, 2), visibilities.band_comm).labels.astype(
        np.intp
    )
    shared = Groups.of(
        cells * len(visibilities.blocks) + visibilities.blocks.labels, visibilities.band_comm
    )
    return shared.spread(1 / shared.counts)


def squared_norm(
    operator: Measurement, weight: Float64Array, shape: tuple[int, int], band_comm: Communicator
) -> float:
    """Return a close upper estimate of ‖Re Φ† diag(weight) Φ‖; a crew shares the rows of Φ."""
    scale = band_comm.gather(weight.max(initial=0)).max()
    relative = (weight / scale).astype(np.float32)

    def apply(vector: Float32Array) -> Float32Array:
        image = np.zeros(shape, np.float32)
        operator.add_adjoint(relative * operator.forward(vector), image)
        return band_comm.sum_image(image)

    start = np.random.default_rng(0).standard_normal(shape, np.float32)
    return float(_MARGIN * scale * ritz_pairs(apply, start, _LANCZOS_STEPS)[0][-1])
