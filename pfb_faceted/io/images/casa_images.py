"""CASA's images, which casacore turns into FITS."""

import atexit
import shutil
import tempfile
from pathlib import Path

from casacore import images

from pfb_faceted.core.errors import InputError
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
        images.image(str(link)).tofits(copy, velocity=False, optical=False)
    except RuntimeError as error:
        raise InputError(f"{path} is no CASA image that casacore can read; {remedy}.") from error
    return sorted(planes_of(copy), key=lambda plane: plane.frequency or 0)
