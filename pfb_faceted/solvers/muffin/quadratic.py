"""One band's data in MUFFIN, whether a dirty image or averaged visibilities."""

from dataclasses import dataclass, field

import numpy as np

from pfb_faceted.core.communicator import Communicator, SerialCommunicator
from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.operators.measurement.averaging import Cells
from pfb_faceted.operators.measurement.gridder import Measurement
from pfb_faceted.operators.transforms.convolution import expected_power, invert, transform
from pfb_faceted.operators.transforms.lanczos import Symmetric, dot
from pfb_faceted.terms.least_squares import LeastSquares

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

        def divide(image: Float32Array) -> Float32Array:
            return invert(transform(image) * gain, self.shape)

        def multiply(image: Float32Array) -> Float32Array:
            values = self.weight * self.operator.forward(image)
            return self.gradient(values) + np.float32(shift) * image

        if self.is_circular:
            return divide(rhs)
        residual = rhs - multiply(start)
        peak = np.abs(residual).max()
        if not peak:
            return start
        return start + peak * _conjugate_gradients(multiply, divide, residual / peak)


def quadratic_on_cells(
    term: LeastSquares,
    cells: Cells,
    shape: tuple[int, int],
    weight: Float32Array,
    noise: float,
    seed: int,
) -> Quadratic:
    """Return the data term that shares its operator and target with one of the fast solver's.

    Args:
        weight: (cell,) those of this rank's cells.
    """
    generator = np.random.default_rng(seed)
    draws = generator.standard_normal(2 * len(cells.weight), np.float32).view(np.complex64)
    point = np.zeros(shape, np.float32)
    point[shape[0] // 2, shape[1] // 2] = 1
    psf = np.zeros(shape, np.float32)
    term.operator.add_adjoint(weight * term.operator.forward(point), psf)
    return Quadratic(
        term.operator,
        shape,
        term.target,
        weight,
        term.metric,
        (draws[term.own] / np.sqrt(weight)).astype(np.complex64),
        expected_power(cells.band_comm.sum_image(psf), shape),
        noise,
        band_comm=cells.band_comm,
    )


def _conjugate_gradients(
    multiply: Symmetric, precondition: Symmetric, rhs: Float32Array
) -> Float32Array:
    """Return an approximate (y, x) solution of multiply(x) = rhs.

    Each direction is made conjugate to all the earlier ones. The usual two-term recurrence loses
    that property within ten steps in single precision, and its result then depends on rounding:
    on the CPU, and on the number of ranks.
    """
    solution = np.zeros_like(rhs)
    residual = rhs.copy()
    enough = _CG_TOLERANCE**2 * dot(rhs, rhs)
    earlier: list[tuple[Float32Array, Float32Array, float]] = []
    while len(earlier) < _CG_STEPS and dot(residual, residual) > enough:
        direction = precondition(residual)
        for other, other_image, other_curvature in earlier:
            direction -= dot(direction, other_image) / other_curvature * other
        image = multiply(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        length = dot(direction, residual) / curvature
        solution += length * direction
        residual -= length * image
        earlier.append((direction, image, curvature))
    return solution
