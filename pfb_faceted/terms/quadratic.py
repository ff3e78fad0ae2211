"""One band's data in MUFFIN, whether a dirty image or averaged visibilities."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pfb_faceted.geometry import Complex, Single
from pfb_faceted.operators.convolution import invert, transform
from pfb_faceted.operators.gridder import Measurement
from pfb_faceted.team import Solo, Team

# A solve starts from the last one's result, so a few steps keep up with the iteration.
_CG_STEPS, _CG_TOLERANCE = 10, 0.1


@dataclass
class Quadratic:
    """½ Σ weight |Ax - target|², for a (y, x) image of the given `shape`.

    Attributes:
        metric: the dual's preconditioner U, with ‖A†UA‖ ≤ 1.
        probe: one draw of the noise in `target`, for a `noise` of one.
        spectrum: A†WA in the modes of `transform`; exactly, if `is_circular`.
        noise: a first estimate of its scale, which is the rms in the dirty image.
        crew: the ranks between which the values are shared.
    """

    operator: Measurement
    shape: tuple[int, int]
    target: Complex
    weight: Single
    metric: Single
    probe: Complex
    spectrum: Single
    noise: float
    is_circular: bool = False
    crew: Team = field(default_factory=Solo)

    def gradient(self, values: Complex) -> Single:
        """Return A† values."""
        image = np.zeros(self.shape, np.float32)
        self.operator.add_adjoint(values, image)
        return self.crew.sum_image(image)

    def product(self, first: Complex, second: Complex) -> float:
        return float(self.crew.sum(np.sum(self.weight * (first.conj() * second).real, dtype=float)))

    def solve(self, right: Single, shift: float, start: Single) -> Single:
        """Return (A†WA + shift)⁻¹ right, or an image that is nearer to it than `start`."""
        gain = 1 / (self.spectrum + np.float32(shift))

        def divide(flat: Single) -> Single:
            return invert(transform(flat.reshape(self.shape)) * gain, self.shape)

        def multiply(flat: Single) -> Single:
            image = flat.reshape(self.shape)
            values = self.weight * self.operator.forward(image)
            return self.gradient(values) + np.float32(shift) * image

        if self.is_circular:
            return divide(right)
        left = (right - multiply(start)).ravel()
        if not (size := np.abs(left).max()):
            return start
        matrix, inverse = (
            LinearOperator((len(left),) * 2, each, dtype=np.float32) for each in (multiply, divide)
        )
        change = cg(matrix, left / size, rtol=_CG_TOLERANCE, maxiter=_CG_STEPS, M=inverse)[0]
        return start + size * change.reshape(self.shape)
