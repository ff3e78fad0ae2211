"""Data fidelity as a weighted sum of squares, for the minor cycles."""

import numpy as np

from pfb_faceted.geometry import Complex, Double, ImageGrid, Single
from pfb_faceted.operators.gridder import Measurement
from pfb_faceted.operators.jit import kernel
from pfb_faceted.operators.preconditioner import inverse_density, squared_norm
from pfb_faceted.operators.simd import pointer
from pfb_faceted.terms.base import Step


class LeastSquares:
    """scale · (½ Σ weight |Ax - target|² + ⟨offset, x⟩) for one band.

    The dual is preconditioned by the inverse sampling density U, scaled so that ‖A†UA‖ = 1:

        v ← (v + σU (Ax̌ - target)) / (1 + σU / (scale · weight))
    """

    def __init__(self, operator: Measurement, grid: ImageGrid, uvw: Double, weight: Double) -> None:
        self.operator = operator
        density = inverse_density(grid, uvw, weight)
        self.metric = (density / squared_norm(operator, density, grid.shape)).astype(np.float32)
        self.weight = weight.astype(np.float32)
        self.scale = 1.0
        self.target: Complex = np.zeros(len(weight), np.complex64)
        self.offset: Single | None = None
        self.dual: Complex = np.zeros(len(weight), np.complex64)

    def update(self, extrapolated: Single, pull: Single, step: Step) -> None:
        predicted = self.operator.forward(extrapolated)
        numbers = step.size, step.relaxation, self.scale
        _move_dual(self.dual, predicted, self.target, self.metric, self.weight, *numbers)
        self.operator.add_adjoint(self.dual, pull)
        if self.offset is not None:
            pull += self.scale * self.offset


@kernel("void(c8[::1], c8[::1], c8[::1], f4[::1], f4[::1], f4, f4, f4)")
def _move_dual(
    dual: Complex,
    predicted: Complex,
    target: Complex,
    metric: Single,
    weight: Single,
    step: float,
    relaxation: float,
    scale: float,
) -> None:
    own, model, data = pointer(dual), pointer(predicted), pointer(target)
    for sample in range(len(dual)):
        size, curvature = step * metric[sample], scale * weight[sample]
        damping = curvature / (curvature + size)
        for at in (2 * sample, 2 * sample + 1):
            moved = damping * (own[at] + size * (model[at] - data[at]))
            own[at] += relaxation * (moved - own[at])
