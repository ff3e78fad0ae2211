"""The limits on where the model may lie: the horizon, and WSClean's border."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.settings import Deconvolving, SaraSettings

_Mask = Callable[[int], NDArray[np.bool_]]


def within_limits(mask: _Mask | None, settings: Deconvolving, grid: ImageGrid) -> _Mask | None:
    """Keep each band's (y, x) mask above the horizon, `--mask-horizon` and `--mask-border`."""
    # A component lies anywhere in its pixel, so the whole of that must be above the horizon.
    radius = 1 - grid.cell / 2**0.5
    border = 0.0
    if isinstance(settings, SaraSettings):
        border = settings.mask_border
        radius = min(radius, np.cos(np.radians(max(settings.mask_horizon or 0, 0))))
    north, west = (grid.cell * (np.arange(side) - side // 2) for side in grid.shape)
    if not border and np.hypot(north[0], west[0]) < radius:
        return mask
    top, left = (int(side * border / 100 + 0.5) for side in grid.shape)
    allowed = np.zeros(grid.shape, bool)
    allowed[top : grid.ny - top, left : grid.nx - left] = True
    allowed &= north[:, None] ** 2 < radius**2 - west**2
    if allowed.all():
        return mask
    return lambda band: allowed & mask(band) if mask else allowed
