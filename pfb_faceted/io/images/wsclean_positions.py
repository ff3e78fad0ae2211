"""WSClean's images and source lists of data whose phase centre is not in J2000.

WSClean converts the centre to J2000, but leaves the image's axes along those of the data's frame.
So its positions hold only as offsets from the centre.
"""

import erfa
import numpy as np
from astropy.io import fits

from pfb_faceted.core.geometry import PhaseCentre
from pfb_faceted.core.source_list import WSCLEAN_NAME, SourceList
from pfb_faceted.io.images.celestial_frames import VLA_EPOCH, by_casacore, can_convert

# The share of a pixel by which its conversion may differ from ours.
_TOLERANCE = 0.1
# The epoch of a B1950 position, unless casacore is told another.
_DEFAULT_EPOCH = 2000.0


def is_wscleans_image_of(header: fits.Header, centre: PhaseCentre, start: float) -> bool:
    """Tell whether WSClean has given an image the J2000 coordinates of a centre in another frame.

    Args:
        start: the time of the observation, in seconds since MJD 0.
    """
    if centre.frame == "J2000" or not str(header.get("ORIGIN", "")).startswith("WSClean"):
        return False
    ra, dec, cell = np.radians([header.get(key, np.nan) for key in ("CRVAL1", "CRVAL2", "CDELT2")])
    gap = in_j2000(centre, start).separation(PhaseCentre(ra, dec))
    return bool(gap < _TOLERANCE * abs(cell))


def in_frame_of(sources: SourceList, centre: PhaseCentre, start: float) -> SourceList:
    """Return a list with positions in the frame of `centre`, as all but WSClean's have already.

    Args:
        start: the time of the observation, in seconds since MJD 0.
    """
    if centre.frame == "J2000" or not all(map(WSCLEAN_NAME.fullmatch, sources.name)):
        return sources
    return sources.recentred(in_j2000(centre, start), centre)


def in_j2000(centre: PhaseCentre, start: float) -> PhaseCentre:
    """Return a centre as WSClean converts it, or unchanged if its frame is not known here.

    It takes casacore to match that: astropy's galactic frame differs by half an arcsecond.

    Args:
        start: the epoch of a B1950 position, in seconds since MJD 0; zero if it is not known.
    """
    if not can_convert(centre.frame):
        return centre
    towards = by_casacore(centre.ra, centre.dec, centre.frame, "J2000")
    if centre.frame == "B1950" and start:
        # Given an epoch, casacore needs its tables of leap seconds. The drift is linear in time.
        earlier = by_casacore(centre.ra, centre.dec, "B1950_VLA", "J2000")
        drift = (earlier - towards) / (VLA_EPOCH - _DEFAULT_EPOCH)
        towards += drift * (erfa.epb(erfa.DJM0, start / erfa.DAYSEC) - _DEFAULT_EPOCH)
    ra, dec = erfa.c2s(towards)
    return PhaseCentre(float(ra % (2 * np.pi)), float(dec))
