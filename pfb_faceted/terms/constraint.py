"""The term that acts on the pixels themselves: a lower bound, a mask and a weighted l1 norm."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.core.threads import strips
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer
from pfb_faceted.parallel.partition import Partition

_STRIP = 64


class Constraint:
    """Σ l1_weight |X|, with X = 0 outside the mask and X ≥ `lower` inside it.

    It has no dual variable: its prox is the primal step (Algorithm 2, lines 21 and 22).

    Args:
        allowed: the (own band or 1, y, x) pixels that may hold flux.
        lower: at most zero; None allows any negative flux.

    Attributes:
        l1_weight: (y, x), in the units of the gradient; empty on a rank without bands.
        lower: the (y, x) lower bounds, likewise.
    """

    bytes_per_pixel: ClassVar[float] = 8

    def __init__(
        self, partition: Partition, allowed: NDArray[np.bool_], lower: float | None = 0.0
    ) -> None:
        if lower is not None and lower > 0:
            raise ValueError("The lower bound must allow an empty sky.")
        self.partition = partition
        self.lower = np.full(allowed.shape[1:], -np.inf if lower is None else lower, np.float32)
        self.l1_weight: Float32Array = np.zeros(allowed.shape[1:], np.float32)
        self._allowed = allowed

    def descend(
        self,
        model: Float32Array,
        extrapolated: Float32Array,
        gradient: Float32Array,
        prior_gradient: Float32Array,
        step: float,
        relaxation: float,
    ) -> Float64Array:
        """Take the primal step in place, and clear `gradient`.

        All four arrays are (own band, y, x).

        Returns:
            This rank's sums ‖X⁺ - X‖² and ‖X⁺‖².
        """
        cubes: list[Any] = [model, extrapolated, gradient, prior_gradient]
        cubes += [self.l1_weight[None], self._allowed, self.lower[None]]

        def run(rows: tuple[int, int]) -> tuple[float, float]:
            strip = [cube[:, slice(*rows)] for cube in cubes]
            return _descend(*strip, step, relaxation)

        sums = self.partition.threads.map(run, strips(len(self.l1_weight), _STRIP))
        return np.sum([(0.0, 0.0), *sums], axis=0)

    def state_slices(self) -> Iterator[StateSlice]:
        yield StateSlice("l1_weight", (0, 0), self.l1_weight)

    def reset(self) -> None:
        self.l1_weight[...] = 0


@kernel(
    "UniTuple(f8,2)(f4[:,:,:], f4[:,:,:], f4[:,:,:], f4[:,:,:], f4[:,:,:], b1[:,:,:],"
    " f4[:,:,:], f4, f4)"
)
def _descend(
    model: Float32Array,
    extrapolated: Float32Array,
    gradient: Float32Array,
    prior_gradient: Float32Array,
    l1_weight: Float32Array,
    allowed: Any,
    lower: Float32Array,
    step: float,
    relaxation: float,
) -> tuple[float, float]:
    bands, height, width = model.shape
    zero = np.float32(0)
    moved = 0.0
    size = 0.0
    for band in range(bands):
        for y in range(height):
            old = pointer(model[band, y])
            ahead = pointer(extrapolated[band, y])
            of_data = pointer(gradient[band, y])
            of_priors = pointer(prior_gradient[band, y])
            weight = pointer(l1_weight[0, y])
            least = pointer(lower[0, y])
            is_allowed = allowed[band % len(allowed), y]
            row_moved = zero
            row_size = zero
            for x in range(width):
                # Soft thresholding: at most one of the two parts is not zero.
                shifted = old[x] - step * (of_data[x] + of_priors[x] + weight[x])
                positive = max(shifted, zero)
                negative = max(min(shifted + (step + step) * weight[x], zero), least[x])
                new = negative if negative < zero else positive
                new = new if is_allowed[x] else zero
                change = new - old[x]
                relaxed = old[x] + relaxation * change
                # Over-relaxed pixels approach zero geometrically, and subnormals are slow.
                old[x] = relaxed if abs(relaxed) > np.float32(1e-15) else zero
                ahead[x] = new + change
                of_data[x] = zero
                row_moved += change * change
                row_size += new * new
            moved += float(row_moved)
            size += float(row_size)
    return moved, size
