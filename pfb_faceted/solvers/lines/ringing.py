"""Compact features within emission that no positive image on the grid can fit.

They are bright points between the pixels, such as masers, and absorption against a point.
"""

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.solvers.constants import MARGINAL, SIGNIFICANCE
from pfb_faceted.solvers.lines.scales import Mask

# The pixels on either side of a point that its interpolating kernel needs.
REACH = 5
# A point has this share of the flux within its reach in its nine brightest pixels.
_COMPACT = 0.7
# The least flux, over the noise, of one whose misfit on the grid can be seen.
_BRIGHT = 50
# A trough of absorption is this many times as deep as the residual's highest peak, which no error
# of the emission's model is.
_DEEPER = 2


def absorbed_pixels(model: Float32Array, residual: Float32Array) -> Mask:
    """Return the (y, x) pixels around the residual's deep troughs, where the model can go no lower.

    The emission around such absorption may keep the restored image positive. The arguments are
    those of `ringing_pixels`.
    """
    least = max(SIGNIFICANCE + 1, _DEEPER * float(residual.max()))
    is_trough = (residual < -least) & (model <= 0)
    if not is_trough.any():
        return is_trough
    # A trough beside a far brighter pixel is an error of that one.
    is_trough &= -_DEEPER * residual > ndimage.maximum_filter(model, 2 * REACH + 1)
    return np.asarray(ndimage.maximum_filter(is_trough, REACH))


def ringing_pixels(model: Float32Array, residual: Float32Array) -> Mask:
    """Return the pixels around the bright points that leave a residual, or ring already.

    Args:
        model, residual: (y, x), in units of the residual image's noise.
    """
    if 9 * model.max() < _BRIGHT:
        return np.zeros(model.shape, bool)
    side = 2 * REACH + 1
    cores = 9 * ndimage.uniform_filter(model, 3, mode="constant")
    around = side**2 * ndimage.uniform_filter(np.maximum(model, 0), side, mode="constant")
    is_point = (model == ndimage.maximum_filter(model, side)) & (cores > _BRIGHT)
    is_point &= cores > _COMPACT * around
    is_point &= ndimage.maximum_filter((residual < -SIGNIFICANCE) | (model < -MARGINAL), side)
    # Halfway between two pixels the misfit is greatest, and on a pixel there is none.
    for row, column in np.argwhere(is_point).tolist():
        core = np.pad(model, 1)[row : row + 3, column : column + 3]
        offset = max(abs(core[2].sum() - core[0].sum()), abs(core[:, 2].sum() - core[:, 0].sum()))
        is_point[row, column] = 4 * offset * (1 - offset / core.sum()) > _BRIGHT
    return np.asarray(ndimage.maximum_filter(is_point, side))
