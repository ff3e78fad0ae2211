"""The dual step of a weighted l1 norm, together with its derivatives.

MUFFIN's arrays have an axis of orders: the value and, while it tunes, its derivatives by the
logarithms of the spatial and of the spectral weight. Linear steps treat all orders alike.
"""

import math

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer

VALUE, BY_SPATIAL, BY_SPECTRAL = range(3)
# Over-relaxed values approach zero geometrically, and subnormals are slow.
NEGLIGIBLE = np.float32(1e-18)


@kernel("void(f4[:,:,:,:], f4[:,:,:,:], f4[::1], f4[:,::1], f4, f4, i8)")
def saturate(
    dual: Float32Array,
    values: Float32Array,
    radii: Float32Array,
    shares: Float32Array,
    step: float,
    relaxation: float,
    own: int,
) -> None:
    """Move (band, order, y, x) duals to dual + step · values, clipped at radii · shares.

    Args:
        dual: (band, order, y, x) float32, updated in place.
        values: the model's coefficients, of the same shape.
        radii: the (band,) l1 weights.
        shares: (y or 1, x) factors on those weights.
        step: the dual step size.
        relaxation: the over-relaxation, in (0, 2).
        own: the order that is the derivative by this term's weight: BY_SPATIAL or BY_SPECTRAL.
    """
    bands, orders, height, width = dual.shape
    zero = np.float32(0)
    for band in range(bands):
        radius = radii[band]
        for y in range(height):
            old = pointer(dual[band, VALUE, y])
            new = pointer(values[band, VALUE, y])
            share = pointer(shares[y % len(shares)])
            # The derivatives come first, because they need the value from before the step.
            for order in range(1, orders):
                slope = pointer(dual[band, order, y])
                more = pointer(values[band, order, y])
                rate = radius if order == own else zero
                for x in range(width):
                    moved = old[x] + step * new[x]
                    free = slope[x] + step * more[x]
                    # A clipped dual equals its limit, so it has the limit's derivative.
                    held = math.copysign(rate * share[x], moved)
                    wanted = free if abs(moved) < radius * share[x] else held
                    relaxed = slope[x] + relaxation * (wanted - slope[x])
                    slope[x] = relaxed if abs(relaxed) > NEGLIGIBLE else zero
            for x in range(width):
                limit = radius * share[x]
                wanted = min(max(old[x] + step * new[x], -limit), limit)
                relaxed = old[x] + relaxation * (wanted - old[x])
                old[x] = relaxed if abs(relaxed) > NEGLIGIBLE else zero
