"""Model files as WSClean's -predict takes them: by their names, whatever their headers say."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from pfb_faceted.core.errors import InputError
from pfb_faceted.io.images.fits_reader import Plane, planes_of, stokes_in
from pfb_faceted.io.images.plane_search import in_jansky

log = logging.getLogger(__name__)


def numbered_planes(paths: Sequence[str], edges: Sequence[float], product: str) -> list[Plane]:
    """Return each band's file as the plane of that band's channels, in Jy/pixel.

    Args:
        edges: the (band + 1,) limits of the bands in Hz, in the data's own frame.
        product: the Stokes parameter or correlation that the files are for.
    """
    planes = []
    is_per_beam = False
    for path, (low, high) in zip(paths, pairwise(edges), strict=True):
        stated = stokes_in(path)[:1] or (product if len(set(product)) == 2 else "I")
        plane, *others = planes_of(path, stated)
        if others:
            raise InputError(
                f"{path} has several planes; give each band a file, or run pfb-faceted predict."
            )
        header = plane.header.copy()
        for key in ("SPECSYS", "RESAMPLE"):
            header.remove(key, ignore_missing=True)
        if "beam" in plane.brightness_unit.lower():
            is_per_beam = True
            header["BUNIT"] = "Jy/pixel"
        middle = (low + high) / 2
        planes.append(replace(plane, header=header, frequency=middle, width=high - low, lowest=low))
    if is_per_beam:
        log.warning("%s is marked Jy/beam; as in WSClean, it is taken as Jy/pixel.", paths[0])
    return in_jansky(planes, "pixel")
