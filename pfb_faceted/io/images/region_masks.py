"""Masks from the region files of DS9 and of CASA."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Box
from pfb_faceted.io.files.text import LineError, read_text
from pfb_faceted.io.images.crtf_regions import CrtfReader
from pfb_faceted.io.images.ds9_regions import Ds9Reader
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.region_shapes import Region, pixels_in

_WANTED = "--mask a FITS or CASA image, or a DS9 or CRTF region file"
_CRTF = re.compile(r"#CRTF|[-+]?[a-z ]+\[ ?\[", re.IGNORECASE)


def read_regions(path: str, coordinates: ImageCoordinates) -> list[Region]:
    """Return a file's regions on an image, in the order in which they apply.

    CRTF's lines apply in turn, and DS9's exclusions after all the rest. Annotations, and marks
    without an area, are no regions.
    """
    lines = [" ".join(line.split()) for line in read_text(path, _WANTED).split("\n")]
    is_crtf = any(map(_CRTF.match, lines))
    reader = CrtfReader(coordinates) if is_crtf else Ds9Reader(coordinates)
    regions = []
    for number, line in enumerate(lines, 1):
        try:
            regions += reader.regions_in(line)
        except LineError as error:
            raise InputError(
                f"Cannot use the regions of {path}: in line {number}, {error}; correct that line,"
                " or leave it out."
            ) from error
    if not regions:
        raise InputError(f"{path} holds no regions; give {_WANTED}.")
    return regions if is_crtf else sorted(regions, key=lambda each: not each.is_included)


def painted(regions: Iterable[Region], image: Box, *, is_full: bool) -> NDArray[np.bool_]:
    """Return the (y, x) mask that regions leave of an image that starts full or empty."""
    mask = np.full(image.shape, is_full)
    for region in regions:
        for strip, is_inside in pixels_in(region.shape, image):
            strip.view(mask, image)[is_inside] = region.is_included
    return mask
