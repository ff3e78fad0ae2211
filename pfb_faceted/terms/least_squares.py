"""Data fidelity as a weighted sum of squares, for the minor cycles."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, ImageGrid
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer
from pfb_faceted.operators.measurement.approximate import approximate_operator
from pfb_faceted.operators.measurement.averaging import Cells
from pfb_faceted.operators.measurement.preconditioner import squared_norm
from pfb_faceted.terms.base import Step


class LeastSquares:
    """scale · (½ Σ weight |Ax - target|² + ⟨offset, x⟩) for one band.

    The dual is preconditioned by the inverse sampling density U, scaled so that ‖A†UA‖ = 1:

        v ← (v + σU (Ax̌ - target)) / (1 + σU / (scale · weight))

    A is the approximate operator on this rank's share of the uv cells.

    Attributes:
        target, weight, metric, dual: (cell,) arrays; `metric` is U and `dual` is v.
        offset: the (y, x) correction of the gradient, if any, held by the band's root rank.
    """

    def __init__(self, grid: ImageGrid, cells: Cells, nthreads: int) -> None:
        self.own = cells.own
        self.operator, density = approximate_operator(grid, cells, nthreads)
        norm = squared_norm(self.operator, density, grid.shape, cells.band_comm)
        self.metric = (density / norm).astype(np.float32)
        self._given = cells.weight[self.own]
        self.weight = self._given.copy()
        self.scale = 1.0
        self.target: Complex64Array = np.zeros(len(density), np.complex64)
        self.offset: Float32Array | None = None
        self.dual: Complex64Array = np.zeros(len(density), np.complex64)

    def trust(self, least: float) -> Float32Array:
        """Return each cell's weight over `least` times its given one, up to one."""
        return np.minimum(self.weight / np.float32(least) / self._given, 1)

    def state_slices(self) -> Iterator[StateSlice]:
        yield StateSlice("dual", (self.own.start,), self.dual)
        yield StateSlice("target", (self.own.start,), self.target)
        yield StateSlice("cell_weight", (self.own.start,), self.weight)
        if self.offset is not None:
            yield StateSlice("offset", (0, 0), self.offset)

    def reset(self) -> None:
        """The cells keep their learned weights."""
        self.dual[...] = 0
        self.target[...] = 0
        if self.offset is not None:
            self.offset[...] = 0

    def update(self, extrapolated: Float32Array, gradient: Float32Array, step: Step) -> None:
        predicted = self.operator.forward(extrapolated)
        numbers = step.size, step.relaxation, self.scale
        move_dual(self.dual, predicted, self.target, self.metric, self.weight, *numbers)
        self.operator.add_adjoint(self.dual, gradient)
        if self.offset is not None:
            gradient += self.scale * self.offset


@kernel("void(c8[::1], c8[::1], c8[::1], f4[::1], f4[::1], f4, f4, f4)")
def move_dual(
    dual: Complex64Array,
    predicted: Complex64Array,
    target: Complex64Array,
    metric: Float32Array,
    weight: Float32Array,
    step: float,
    relaxation: float,
    scale: float,
) -> None:
    own = pointer(dual)
    model = pointer(predicted)
    data = pointer(target)
    for cell in range(len(dual)):
        size = step * metric[cell]
        curvature = scale * weight[cell]
        damping = curvature / (curvature + size)
        for at in (2 * cell, 2 * cell + 1):
            moved = damping * (own[at] + size * (model[at] - data[at]))
            own[at] += relaxation * (moved - own[at])
