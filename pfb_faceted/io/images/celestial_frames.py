"""A phase centre's axes in another celestial frame."""

from typing import Any

import erfa
import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import Float64Array, PhaseCentre

# astropy's names. J2000 and ICRS count as one: pipelines relabel them without moving anything.
_FRAMES = {
    "J2000": "fk5",
    "ICRS": "fk5",
    "B1950": "fk4",
    "B1950_VLA": "fk4",
    "GALACTIC": "galactic",
}
# FK4 turns slowly against the distant sky, so its positions have an epoch. This is the VLA's.
VLA_EPOCH = 1979.9


def can_convert(frame: str) -> bool:
    """Tell whether `sky_axes` can take a direction in a casacore frame to the others."""
    return frame in _FRAMES


def sky_axes(centre: PhaseCentre, frame: str) -> Float64Array:
    """Return the unit vectors of u, v and w in `frame`, as the rows of a (3, 3) array."""
    towards = erfa.s2c(centre.ra, centre.dec)
    east = np.array([-np.sin(centre.ra), np.cos(centre.ra), 0])
    axes = np.stack([east, np.cross(towards, east), towards])
    if _FRAMES.get(centre.frame, centre.frame) == _FRAMES.get(frame, frame):
        return axes
    if not {centre.frame, frame} <= _FRAMES.keys():
        raise OptionError(
            f"The phase centre {centre} cannot be converted to {frame};"
            " image the Measurement Sets apart."
        )
    from astropy.coordinates import SkyCoord

    # FK4's aberration terms make this no pure rotation, so the axes come from two close points.
    points = erfa.c2s(np.stack([towards, towards + 1e-4 * east]))
    given = SkyCoord(*points, unit="rad", frame=_astropy_frame(centre.frame))
    moved = given.transform_to(_astropy_frame(frame))
    towards, beside = erfa.s2c(moved.spherical.lon.rad, moved.spherical.lat.rad)
    north = erfa.pn(np.cross(towards, beside))[1]
    return np.stack([np.cross(north, towards), north, towards])


def by_casacore(longitude: Any, latitude: Any, frame: str, wanted: str) -> Float64Array:
    """Return the (…, 3) unit vectors in one casacore frame of directions in radians in another."""
    from casacore import measures, quanta

    server = measures.measures()
    angles = (quanta.quantity(np.asarray(e, float).tolist(), "rad") for e in (longitude, latitude))
    moved = server.measure(server.direction(frame, *angles), wanted)
    return np.asarray(erfa.s2c(moved["m0"]["value"], moved["m1"]["value"]))


def _astropy_frame(name: str) -> Any:
    from astropy.coordinates import FK4

    return FK4(obstime=f"B{VLA_EPOCH}") if name == "B1950_VLA" else _FRAMES[name]
