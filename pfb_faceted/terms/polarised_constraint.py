"""The term on the pixels of Q and U together, or of one signed parameter."""

from typing import Any

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.threads import strips
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.terms.constraint import Constraint

_STRIP = 64


class PolarisedConstraint(Constraint):
    """Σ l1_weight ‖P‖, with ‖P‖ ≤ `bound`, where P is a pixel's parameters in one band.

    With I as the bound it is the constraint of Birdi, Repetti and Wiaux (2018), for a known I.

    Args:
        count: the parameters, whose planes follow one another in each band: one or two.

    Attributes:
        bound: (own band, y, x).
    """

    def __init__(self, partition: Partition, count: int) -> None:
        shape = partition.image.shape if partition.own_bands else (0, 0)
        super().__init__(partition, np.ones((1, *shape), bool), None)
        self._count = count
        self.bound = partition.zeros(len(partition.own_bands) // count, *shape)

    def descend(
        self,
        model: Float32Array,
        extrapolated: Float32Array,
        gradient: Float32Array,
        prior_gradient: Float32Array,
        step: float,
        relaxation: float,
    ) -> Float64Array:
        cubes = [model, extrapolated, gradient, prior_gradient, self.l1_weight[None], self.bound]

        def run(rows: tuple[int, int]) -> Any:
            return _descend(*(cube[:, slice(*rows)] for cube in cubes), step, relaxation)

        sums = self.partition.threads.map(run, strips(len(self.l1_weight), _STRIP))
        return np.sum([(0.0, 0.0), *sums], axis=0)


@kernel("UniTuple(f8,2)(f4[:,:,:], f4[:,:,:], f4[:,:,:], f4[:,:,:], f4[:,:,:], f4[:,:,:], f4, f4)")
def _descend(
    model: Float32Array,
    extrapolated: Float32Array,
    gradient: Float32Array,
    prior_gradient: Float32Array,
    l1_weight: Float32Array,
    bound: Float32Array,
    step: float,
    relaxation: float,
) -> tuple[float, float]:
    bands, height, width = bound.shape
    count = len(model) // bands
    zero = np.float32(0)
    factors = np.empty(width, np.float32)
    moved = 0.0
    size = 0.0
    for band in range(bands):
        for y in range(height):
            factors[:] = 0
            for plane in range(count * band, count * (band + 1)):
                old = pointer(model[plane, y])
                shifted = pointer(gradient[plane, y])
                of_priors = pointer(prior_gradient[plane, y])
                for x in range(width):
                    shifted[x] = old[x] - step * (shifted[x] + of_priors[x])
                    factors[x] += shifted[x] * shifted[x]
            weight = pointer(l1_weight[0, y])
            most = pointer(bound[band, y])
            for x in range(width):
                norm = np.sqrt(factors[x]) + np.float32(1e-30)
                factors[x] = min(max(norm - step * weight[x], zero), most[x]) / norm
            for plane in range(count * band, count * (band + 1)):
                old = pointer(model[plane, y])
                ahead = pointer(extrapolated[plane, y])
                shifted = pointer(gradient[plane, y])
                row_moved = zero
                row_size = zero
                for x in range(width):
                    new = factors[x] * shifted[x]
                    change = new - old[x]
                    relaxed = old[x] + relaxation * change
                    # Over-relaxed pixels approach zero geometrically, and subnormals are slow.
                    old[x] = relaxed if abs(relaxed) > np.float32(1e-15) else zero
                    ahead[x] = new + change
                    shifted[x] = zero
                    row_moved += change * change
                    row_size += new * new
                moved += float(row_moved)
                size += float(row_size)
    return moved, size
