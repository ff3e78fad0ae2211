"""What a solve has measured of its components, as the rows of the catalogue."""

from typing import Any

import numpy as np

Measurements = np.recarray[Any, Any]


def unmeasured(count: int, nband: int) -> Measurements:
    """Return so many rows of NaN, which stands for whatever was not measured. Fluxes are true Jy.

    Columns:
        shapes, is_outside: as in `Components`, the latter as one or zero.
        shape_errors: (5,) those of the row, of the column, and of the variances along the minor and
            major axes; then the fractional error that they give all the fluxes.
        fluxes, flux_errors: (I Q U V, band) at the bands' mean frequencies, for a known shape.
        linear: (Q U, band) those of the fitted rotation measure, not depolarised within the bands.
        slopes: (band,) the derivatives of I by ln ν within the bands.
        gains: (band,) the primary beam, by which the fluxes have been divided.
        rotation: (2,) the rotation measure and its error, in rad/m².
    """
    kind: list[Any] = [("shapes", float, 5), ("is_outside", float), ("shape_errors", float, 5)]
    kind += [("fluxes", float, (4, nband)), ("flux_errors", float, (4, nband))]
    kind += [("slopes", float, (nband,)), ("gains", float, (nband,)), ("rotation", float, 2)]
    kind += [("linear", float, (2, nband))]
    return np.full(count, np.nan, kind).view(np.recarray)
