"""Absorption within emission, which leaves the restored image positive."""

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.solvers.constants import SIGNIFICANCE
from pfb_faceted.solvers.lines.scales import Mask, reach_of

# A trough of absorption is this many times as deep as the residual's highest peak, which no error
# of the emission's model is.
_DEEPER = 2


def absorbed_pixels(model: Float32Array, residual: Float32Array, beam: float) -> Mask:
    """Return the (y, x) pixels around the residual's deep troughs, where the model can go no lower.

    Args:
        model, residual: (y, x), in units of the residual image's noise.
        beam: the standard deviation of a Gaussian like the beam, in pixels.
    """
    least = max(SIGNIFICANCE + 1, _DEEPER * float(residual.max()))
    is_trough = (residual < -least) & (model <= 0)
    if not is_trough.any():
        return is_trough
    reach = reach_of(beam)
    # A trough beside a far brighter pixel is an error of that one.
    is_trough &= -_DEEPER * residual > ndimage.maximum_filter(model, 2 * reach + 1)
    return np.asarray(ndimage.maximum_filter(is_trough, reach | 1))
