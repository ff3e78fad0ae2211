"""WSClean's limits on where the model may lie: a border, and the horizon."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.settings import Deconvolving, SaraSettings

_Mask = Callable[[int], NDArray[np.bool_]]


def within_limits(mask: _Mask | None, settings: Deconvolving, grid: ImageGrid) -> _Mask | None:
    """Narrow each band's (y, x) mask by `--mask-border` and `--mask-horizon`."""
    if not isinstance(settings, SaraSettings):
        return mask
    if not settings.mask_border and settings.mask_horizon is None:
        return mask
    top, left = (int(side * settings.mask_border / 100 + 0.5) for side in grid.shape)
    allowed = np.zeros(grid.shape, bool)
    allowed[top : grid.ny - top, left : grid.nx - left] = True
    if settings.mask_horizon is not None:
        distance = np.radians(settings.mask_horizon)
        radius = np.cos(distance) if distance >= 0 else 1 - distance
        north, west = (grid.cell * (np.arange(side) - side // 2) for side in grid.shape)
        allowed &= north[:, None] ** 2 < radius**2 - west**2
    if allowed.all():
        return mask
    return lambda band: allowed & mask(band) if mask else allowed
