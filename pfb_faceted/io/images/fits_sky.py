"""Reading a sky image or cube from FITS."""

import logging
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.io.images.fits_axes import is_celestial, is_turned
from pfb_faceted.io.images.fits_reader import planes_of
from pfb_faceted.io.images.plane_search import in_jansky

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImageCube:
    """A sky image or cube.

    Attributes:
        planes: (plane, y, x) float32 values, with blanks as zero.
        cell: the pixel size in radians, if the header gives it.
        frequency: (plane,) in Hz, if the header of a cube gives them.
    """

    planes: Float32Array
    cell: float | None
    frequency: Float64Array | None


def read_sky(path: str, *, is_flux: bool = True, stokes: str = "I") -> ImageCube:
    """Read one Stokes parameter of a file's first image, with east on the left and north up.

    Args:
        is_flux: whether it is a model, to be returned in Jy/pixel, or is to keep its own unit.
    """
    planes = in_jansky(planes_of(path, stokes), "pixel") if is_flux else planes_of(path)
    header = planes[0].header
    values = np.nan_to_num([plane.read() for plane in planes], nan=0, posinf=0, neginf=0)
    degrees = header.get("CDELT2") if is_celestial(str(header.get("CTYPE2", ""))) else None
    along_x = header.get("CDELT1", -abs(degrees or 0))
    if degrees and (is_turned(header) or not np.isclose(abs(along_x), abs(degrees), 1e-3, 0)):
        log.warning("The pixels of %s are turned or not square, which is ignored; regrid it.", path)
    if degrees and along_x > 0:
        values = values[..., ::-1]
    if degrees and degrees < 0:
        values = values[:, ::-1]
    frequency = np.array([plane.frequency or 0 for plane in planes])
    # A FREQ axis without values counts in single hertz.
    has_frequencies = len(planes) > 1 and frequency.min() > len(planes)
    cell = abs(np.radians(degrees)) if degrees else None
    return ImageCube(values, cell, frequency if has_frequencies else None)
