"""One band's data in MUFFIN, whether a dirty image or averaged visibilities."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pfb_faceted.core.communicator import Communicator, SerialCommunicator
from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.operators.measurement.gridder import Measurement
from pfb_faceted.operators.transforms.convolution import invert, transform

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
        band_comm: the ranks between which the values are shared.
    """

    operator: Measurement
    shape: tuple[int, int]
    target: Complex64Array
    weight: Float32Array
    metric: Float32Array
    probe: Complex64Array
    spectrum: Float32Array
    noise: float
    is_circular: bool = False
    band_comm: Communicator = field(default_factory=SerialCommunicator)

    def gradient(self, values: Complex64Array) -> Float32Array:
        """Return A† values."""
        image = np.zeros(self.shape, np.float32)
        self.operator.add_adjoint(values, image)
        return self.band_comm.sum_image(image)

    def product(self, first: Complex64Array, second: Complex64Array) -> float:
        return float(
            self.band_comm.sum(np.sum(self.weight * (first.conj() * second).real, dtype=float))
        )

    def solve(self, right: Float32Array, shift: float, start: Float32Array) -> Float32Array:
        """Return (A†WA + shift)⁻¹ right, or an image that is nearer to it than `start`."""
        gain = 1 / (self.spectrum + np.float32(shift))

        def divide(flat: Float32Array) -> Float32Array:
            return invert(transform(flat.reshape(self.shape)) * gain, self.shape)

        def multiply(flat: Float32Array) -> Float32Array:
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
