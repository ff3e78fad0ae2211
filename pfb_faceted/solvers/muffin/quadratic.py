"""One band's data in MUFFIN, whether a dirty image or averaged visibilities."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pfb_faceted.core.communicator import Communicator, SerialCommunicator
from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.operators.measurement.gridder import Measurement
from pfb_faceted.operators.transforms.convolution import invert, transform

# Conjugate gradients start from the previous iteration's result, so a few steps are enough.
_CG_STEPS = 10
_CG_TOLERANCE = 0.1


@dataclass
class Quadratic:
    """½ Σ weight |Ax - target|², for a (y, x) image of the given `shape`.

    Attributes:
        operator: A.
        target: (datum,) complex64 averaged visibilities, or Fourier modes of a dirty image.
        weight: (datum,) float32, the diagonal of W.
        metric: (datum,) float32, the dual's diagonal preconditioner U, with ‖A†UA‖ ≤ 1.
        probe: (datum,) complex64, one realisation of the noise in `target` for a `noise` of one.
        spectrum: A†WA in the Fourier modes of `transform`; approximate unless `is_circular`.
        noise: a first estimate of the noise rms in the dirty image.
        is_circular: whether A†WA is a circular convolution.
        band_comm: the band communicator, over whose ranks the data are split.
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
        """Return the (y, x) float32 image A† values of (datum,) values, summed over ranks."""
        image = np.zeros(self.shape, np.float32)
        self.operator.add_adjoint(values, image)
        return self.band_comm.sum_image(image)

    def product(self, first: Complex64Array, second: Complex64Array) -> float:
        """Return Re Σ weight · first* · second of two (datum,) arrays, summed over ranks."""
        own_sum = np.sum(self.weight * (first.conj() * second).real, dtype=float)
        return float(self.band_comm.sum(own_sum))

    def solve(self, rhs: Float32Array, shift: float, start: Float32Array) -> Float32Array:
        """Return (A†WA + shift)⁻¹ rhs, for (y, x) float32 images.

        The result is exact if `is_circular`. Otherwise it is `start`, improved by a few steps of
        preconditioned conjugate gradients.
        """
        gain = 1 / (self.spectrum + np.float32(shift))

        def divide(flat: Float32Array) -> Float32Array:
            return invert(transform(flat.reshape(self.shape)) * gain, self.shape)

        def multiply(flat: Float32Array) -> Float32Array:
            image = flat.reshape(self.shape)
            values = self.weight * self.operator.forward(image)
            return self.gradient(values) + np.float32(shift) * image

        if self.is_circular:
            return divide(rhs)
        residual = (rhs - multiply(start)).ravel()
        peak = np.abs(residual).max()
        if not peak:
            return start
        shape = len(residual), len(residual)
        matrix = LinearOperator(shape, multiply, dtype=np.float32)
        inverse = LinearOperator(shape, divide, dtype=np.float32)
        change, _ = cg(matrix, residual / peak, rtol=_CG_TOLERANCE, maxiter=_CG_STEPS, M=inverse)
        return start + peak * change.reshape(self.shape)
