"""Spectral frames and velocity conventions."""

from typing import Any

import erfa
import numpy as np

from pfb_faceted.core.geometry import LIGHT_SPEED, Float64Array

# The frames that --spectral-frame names, under their FITS names.
REST_FRAMES = {"lsrk": "LSRK", "barycentric": "BARYCENT"}
MOVING_FRAMES = ("TOPOCENT", "GEOCENTR")
# The FITS name of each frame, by that and by CASA's or AIPS's. The Sun counts as the barycentre.
FITS_FRAMES = {
    name: names[0]
    for names in (
        ("TOPOCENT", "TOPO"),
        ("GEOCENTR", "GEO"),
        ("BARYCENT", "BARY", "HELIOCEN", "HELIO"),
        ("LSRK", "LSR"),
        ("LSRD",),
        ("GALACTOC", "GALACTO"),
        ("LOCALGRP", "LGROUP"),
        ("CMBDIPOL", "CMB"),
        ("SOURCE", "REST"),
    )
    for name in names
}
# The Earth's orbit and rotation change a frequency by at most this fraction.
GREATEST_DRIFT = 2.1e-4


def _galactic(speed: float, longitude: float, latitude: float) -> Float64Array:
    """Return the (3,) ICRS velocity of a speed towards galactic coordinates in degrees."""
    return np.asarray(speed * erfa.s2c(*erfa.g2icrs(*np.radians([longitude, latitude]))))


# The ICRS velocity of the Sun in each frame, in m/s, as casacore has it. That in the kinematic
# local standard of rest is 20 km/s towards 18h +30d of 1900, and that in the dynamical one is
# (9, 12, 7) km/s Galactic.
_IN_LSRD = _galactic(16552.945, 53.130102, 25.016893)
_SOLAR_MOTION = {
    "BARYCENT": np.zeros(3),
    "LSRK": 20e3 * erfa.s2c(*np.radians([270.95954, 30.00467])),
    "LSRD": _IN_LSRD,
    "GALACTOC": _IN_LSRD + _galactic(220e3, 90, 0),
    "LOCALGRP": _galactic(308e3, 105, -7),
    "CMBDIPOL": _galactic(369.5e3, 264.4, 48.4),
}
STEADY_FRAMES = tuple(_SOLAR_MOTION)
KNOWN_FRAMES = (*MOVING_FRAMES, *STEADY_FRAMES)
# The years 1900 to 2100, for which ERFA knows the Earth's orbit, in seconds since MJD 0.
KNOWN_TIMES = (15020 * 86400.0, 88069 * 86400.0)


def are_dates(times: Float64Array) -> bool:
    """Tell whether the Earth's motion is known at all of some times, in seconds since MJD 0."""
    return bool(np.all((times > KNOWN_TIMES[0]) & (times < KNOWN_TIMES[1])))


def velocity_of(frame: str, times: Float64Array, site: Float64Array) -> Float64Array:
    """Return the (time, 3) barycentric ICRS velocities of an observer at rest in a frame, in m/s.

    UTC stands in for the other time scales, which changes a velocity by under 1 m/s.

    Args:
        frame: one of KNOWN_FRAMES.
        times: (time,) UTC in seconds since MJD 0.
        site: the observatory's ITRF position in metres.
    """
    if frame in _SOLAR_MOTION:
        return np.broadcast_to(-_SOLAR_MOTION[frame], (len(times), 3))
    days = erfa.DJM0, times / erfa.DAYSEC
    orbit = erfa.epv00(*days)[1]["v"] * (erfa.DAU / erfa.DAYSEC)
    if frame == "GEOCENTR":
        return np.asarray(orbit)
    radians_per_second = 2 * np.pi * 1.00273781191135448 / erfa.DAYSEC
    to_terrestrial = erfa.c2t00b(*days, *days, 0.0, 0.0)
    return np.asarray(orbit + erfa.trxp(to_terrestrial, np.cross([0, 0, radians_per_second], site)))


def doppler_factor(velocities: Float64Array, towards: Float64Array) -> Float64Array:
    """Return the frequency that moving observers see, over that at the barycentre.

    Args:
        velocities: (…, 3) from `velocity_of`.
        towards: the (3,) unit vector to the source.
    """
    beta = velocities / LIGHT_SPEED
    return (1 + beta @ towards) / np.sqrt(1 - np.sum(beta**2, axis=-1))


def frequency_at(velocity: Any, rest_frequency: float, convention: str) -> Any:
    """Return the frequency in Hz of a radio, optical or relativistic velocity in km/s."""
    beta = 1e3 * np.asarray(velocity) / LIGHT_SPEED
    if convention == "relativistic":
        return rest_frequency * np.sqrt((1 - beta) / (1 + beta))
    return rest_frequency * (1 - beta if convention == "radio" else 1 / (1 + beta))


def velocity_at(frequency: Any, rest_frequency: float, convention: str) -> Any:
    """The inverse of `frequency_at`, for a radio or optical velocity."""
    ratio = np.asarray(frequency) / rest_frequency
    return LIGHT_SPEED / 1e3 * (1 - ratio if convention == "radio" else 1 / ratio - 1)
