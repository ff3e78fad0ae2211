"""Masks from the region files of DS9 and of CASA."""

import re
import warnings
from typing import Any

import numpy as np
from astropy import units
from numpy.typing import NDArray
from regions import PixCoord, Regions, SkyRegion

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Bands
from pfb_faceted.io.files.text import read_text
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.regridding import wcs_of

_WANTED = "--mask a FITS or CASA image, or a DS9 or CRTF region file"


def _with_frames(text: str, frame: str) -> str:
    """Return CRTF in which each region names its coordinates.

    Without them CASA takes angles to be in the image's frame, but the parser takes them for pixels.
    """
    frame = frame.removesuffix("_VLA")
    lines = ["#CRTFv0"]
    for line in map(str.strip, text.splitlines()):
        named = re.search(r"coord\s*=\s*(\w+)", line)
        if line.startswith("global") and named:
            frame = named[1]
        elif "[" in line and not (named or line.startswith(("#", "global"))):
            own = "image" if re.search(r"\[\s*\[[^,]*pix", line) else frame
            line += f"{',' * ('=' in line)} coord={own}"
        lines.append(line)
    return "\n".join(lines)


class RegionMask:
    """The regions of a file, less those that it excludes. CRTF's annotations are no regions."""

    def __init__(self, coordinates: ImageCoordinates, path: str) -> None:
        self._path = path
        self._shape = coordinates.grid.shape
        text = read_text(path, _WANTED)
        is_crtf = bool(re.search(r"^\s*(#CRTF|[-+]?\s*[a-z]+\s*\[\s*\[)", text, re.MULTILINE))
        if is_crtf:
            text = _with_frames(text, coordinates.centre.frame)
        try:
            with warnings.catch_warnings():
                # A region that the parser skips would be missing from the mask.
                warnings.simplefilter("error")
                parsed = Regions.parse(text, format="crtf" if is_crtf else "ds9")
            self._regions = [each for each in parsed if each.meta.get("type") != "ann"]
            self._is_included = [bool(each.meta.pop("include", True)) for each in self._regions]
            self._shapes = [
                each.to_pixel(wcs_of(coordinates)) if isinstance(each, SkyRegion) else each
                for each in self._regions
            ]
        except InputError:
            raise
        # The CRTF parser's own error derives from Exception alone.
        except Exception as error:
            cause = " ".join(str(error).split())[:120].rstrip(".")
            raise InputError(
                f"Cannot use the regions of {path} ({cause}); give {_WANTED}."
            ) from error
        if not self._regions:
            raise InputError(f"{path} holds no regions; give {_WANTED}.")

    def in_bands(self, bands: Bands) -> NDArray[np.bool_]:
        """Return the (band, region) choice: a CRTF region may have a range of frequencies."""
        return np.transpose([self._is_in(bands, each.meta.get("range")) for each in self._regions])

    def _is_in(self, bands: Bands, ends: Any) -> NDArray[np.bool_]:
        if not ends:
            return np.ones(len(bands), bool)
        try:
            low, high = sorted(units.Quantity(end).to_value("Hz") for end in ends)
        except (ValueError, TypeError):
            raise InputError(
                f"A region of {self._path} has a range that is not of frequencies; write it in Hz,"
                " or leave it out."
            ) from None
        return (bands.centre + bands.width / 2 > low) & (bands.centre - bands.width / 2 < high)

    def mask(self, is_chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return the (y, x) mask of a (region,) choice."""
        included = np.full(self._shape, not any(self._is_included))
        excluded = np.zeros(self._shape, bool)
        for number in np.flatnonzero(is_chosen).tolist():
            shape = self._shapes[number]
            box = shape.bounding_box.get_overlap_slices(self._shape)[0]
            if box:
                rows, columns = np.mgrid[box]
                mask = included if self._is_included[number] else excluded
                mask[box] |= shape.contains(PixCoord(columns, rows))
        return included & ~excluded
