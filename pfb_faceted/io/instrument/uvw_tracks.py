"""Baseline coordinates as the Earth turns."""

import erfa
import numpy as np

from pfb_faceted.core.geometry import Float64Array, PhaseCentre

_MJD_ZERO = 2400000.5
_DAY = 86400.0
_RADIANS_PER_SECOND = 7.292115e-5
# A fixed day, 2020-01-01, so that a simulation can be repeated.
_DATE = 58849.0


def transit_time(centre: PhaseCentre, longitude: float) -> float:
    """Return when the centre transits at an east longitude in radians, in seconds since MJD 0."""
    hour_angle = erfa.era00(_MJD_ZERO, _DATE) + longitude - centre.ra
    return float(_DATE * _DAY + -hour_angle % (2 * np.pi) / _RADIANS_PER_SECOND)


def antenna_uvw(positions: Float64Array, centre: PhaseCentre, times: Float64Array) -> Float64Array:
    """Return (time, antenna, 3) J2000 uvw in metres, relative to the array's mean position.

    Args:
        positions: (antenna, 3) ITRF, in metres.
        centre: the direction of w.
        times: (time,) in seconds since MJD 0.
    """
    days = times / _DAY
    to_earth = erfa.c2t00b(_MJD_ZERO, days, _MJD_ZERO, days, 0, 0)
    towards = erfa.s2c(centre.ra, centre.dec)
    east = np.array([-np.sin(centre.ra), np.cos(centre.ra), 0])
    axes = np.stack([east, np.cross(towards, east), towards])
    return (positions - positions.mean(axis=0)) @ to_earth @ axes.T
