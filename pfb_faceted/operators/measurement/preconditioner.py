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
    """Return each visibility's share of the weight in its cell of the twice oversampled uv grid.

    Args:
        uvw: (visibility, 3) float64, in wavelengths.
        weight: (visibility,) float32, in any unit.
    """
    cells = Groups.of(cell_of(grid, uvw, 2), SerialCommunicator())
    return weight / cells.spread(cells.sum(weight))


def block_inverse_density(grid: ImageGrid, visibilities: Visibilities) -> Float64Array:
    """Return, for each visibility, one over the number in its uv cell and its data block.

    The cells are those of `inverse_density`, and the count is over the band communicator.
    """
    band_comm = visibilities.band_comm
    blocks = visibilities.blocks
    cells = Groups.of(cell_of(grid, visibilities.uvw[:], 2), band_comm).labels.astype(np.intp)
    block_cells = Groups.of(cells * len(blocks) + blocks.labels, band_comm)
    return block_cells.spread(1 / block_cells.counts)


def squared_norm(
    operator: Measurement, weight: Float64Array, shape: tuple[int, int], band_comm: Communicator
) -> float:
    """Return a close upper estimate of ‖Re Φ† diag(weight) Φ‖.

    Args:
        operator: this rank's rows of Φ.
        weight: (visibility,) the weights of those rows.
        shape: the image's (y, x).
        band_comm: the ranks that share the rows of Φ. All must call this.
    """
    scale = band_comm.gather(weight.max(initial=0)).max()
    relative = (weight / scale).astype(np.float32)

    def apply(vector: Float32Array) -> Float32Array:
        image = np.zeros(shape, np.float32)
        operator.add_adjoint(relative * operator.forward(vector), image)
        return band_comm.sum_image(image)

    start = np.random.default_rng(0).standard_normal(shape, np.float32)
    eigenvalues, _ = ritz_pairs(apply, start, _LANCZOS_STEPS)
    return float(_MARGIN * scale * eigenvalues[-1])
