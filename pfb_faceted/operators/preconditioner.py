"""The density preconditioner U of Onose et al. (2017), and the norm that scales it."""

import numpy as np

from pfb_faceted.geometry import Double, ImageGrid, Single
from pfb_faceted.groups import Groups
from pfb_faceted.operators.gridder import Measurement
from pfb_faceted.operators.lanczos import ritz_pairs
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

    def apply(vector: Single) -> Single:
        image = np.zeros(shape, np.float32)
        operator.add_adjoint(relative * operator.forward(vector), image)
        return crew.sum_image(image)

    start = np.random.default_rng(0).standard_normal(shape, np.float32)
    return float(_MARGIN * scale * ritz_pairs(apply, start, _LANCZOS_STEPS)[0][-1])
