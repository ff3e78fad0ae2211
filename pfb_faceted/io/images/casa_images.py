"""CASA's images, which casacore turns into FITS."""

import atexit
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from casacore import images

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.units import size_of
from pfb_faceted.io.images.fits_reader import Plane, planes_of


def casa_planes(path: str) -> list[Plane]:
    """Return its planes in ascending frequency. They lie in a temporary file until exit."""
    remedy = "give --mask a FITS or CASA image, or a DS9 or CRTF region file"
    if not Path(path, "table.dat").is_file():
        raise InputError(f"{path} is a folder, but no CASA image; {remedy}.")
    folder = tempfile.mkdtemp(prefix="pfb-faceted-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # casacore takes a name that it cannot open for an expression, so it gets a plain one.
    link = Path(folder, "image")
    link.symlink_to(Path(path).resolve())
    copy = str(Path(folder, "image.fits"))
    try:
        image = images.image(str(link))
        image.tofits(copy, velocity=False, optical=False)
        planes = _with_own_frequencies(planes_of(copy), image)
    except RuntimeError as error:
        raise InputError(f"{path} is no CASA image that casacore can read; {remedy}.") from error
    return sorted(planes, key=lambda plane: plane.frequency or 0)


def _with_own_frequencies(planes: list[Plane], image: images.image) -> list[Plane]:
    """casacore's FITS has an even axis, and names its frame only if there is a rest frequency."""
    coordinates = image.coordinates().dict()
    name = next((name for name in coordinates if name.startswith("spectral")), None)
    if not name or len(planes) == 1:
        return planes
    spectral = coordinates[name]
    axis = spectral["_image_axes"][0]
    pixels = np.outer(np.arange(len(planes)), np.arange(image.ndim()) == axis)
    hertz = size_of(spectral["unit"], "Hz")
    frequencies = [image.toworld(pixel.tolist())[axis] * hertz for pixel in pixels]
    steps = np.pad(np.abs(np.diff(frequencies)), 1, "edge")
    header = planes[0].header.copy()
    header["SPECSYS"] = spectral.get("conversion", spectral)["system"]
    widths = np.minimum(steps[:-1], steps[1:]).tolist()
    return [
        replace(plane, header=header, frequency=frequency, width=width)
        for plane, frequency, width in zip(planes, frequencies, widths, strict=True)
    ]
