"""Reading a sky image or cube from FITS."""

import warnings
from dataclasses import dataclass

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array, Float64Array


@dataclass(frozen=True)
class Sky:
    """A sky image or cube.

    Attributes:
        planes: (plane, y, x) float32 values, with blanks as zero.
        cell: the pixel size in radians, if the header gives it.
        frequency: (plane,) in Hz, if the header of a cube gives them.
    """

    planes: Float32Array
    cell: float | None
    frequency: Float64Array | None


def read_sky(path: str) -> Sky:
    """Read the first image of a file; of several Stokes planes, the first."""
    try:
        with warnings.catch_warnings(), open(path, "rb") as file:
            warnings.simplefilter("ignore", AstropyWarning)
            with fits.open(file) as hdus:
                image = next(hdu for hdu in hdus if hdu.is_image and hdu.header.get("NAXIS", 0) > 1)
                return _sky_of(np.array(image.data, np.float32), image.header)
    except (OSError, StopIteration, ValueError, TypeError, fits.VerifyError) as error:
        cause = getattr(error, "strerror", None) or "it holds no whole image"
        raise InputError(f"Cannot read {path} ({cause}); give a FITS image or cube.") from error


def _sky_of(data: Float32Array, header: fits.Header) -> Sky:
    outer = {number: str(header.get(f"CTYPE{number}", "")) for number in range(data.ndim, 2, -1)}
    data = data[tuple(0 if kind == "STOKES" else slice(None) for kind in outer.values())]
    planes = np.nan_to_num(data.reshape(-1, *data.shape[-2:]), nan=0, posinf=0, neginf=0)
    degrees = header.get("CDELT2") if str(header.get("CTYPE2", "")).startswith("DEC") else None
    if degrees and header.get("CDELT1", -1) > 0:
        planes = planes[..., ::-1]
    if degrees and degrees < 0:
        planes = planes[:, ::-1]
    frequency = None
    for number, kind in outer.items():
        if kind.startswith("FREQ") and len(planes) > 1 and header.get(f"CDELT{number}"):
            offsets = np.arange(1, len(planes) + 1) - header.get(f"CRPIX{number}", 1)
            values = header.get(f"CRVAL{number}", 0) + offsets * header[f"CDELT{number}"]
            hertz = units.Unit(header.get(f"CUNIT{number}") or "Hz").to("Hz", values)
            frequency = hertz if hertz.min() > 0 else None
    return Sky(planes, abs(np.radians(degrees)) if degrees else None, frequency)
