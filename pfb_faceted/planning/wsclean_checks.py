"""Flags of WSClean's that are taken where they change nothing, and otherwise refused."""

from dataclasses import replace

import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import ARCSEC, ImageGrid
from pfb_faceted.core.source_list import sky_coordinates
from pfb_faceted.io.images.fits_header import ImageCoordinates, recentred
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.planning.wsclean_settings import image_centre, shift_of
from pfb_faceted.settings.wsclean_line import WscleanLine

# The facets are tried on at most so many places along each side of the image.
_SAMPLES = 512


def check_image(line: WscleanLine, first: MeasurementSet) -> None:
    """Refuse -facet-regions that leave out part of the image to be made."""
    if line["facet_regions"]:
        grid = ImageGrid(line["ny"], line["nx"], line["cell_size"] * ARCSEC)
        _check_facets(line, ImageCoordinates(grid, image_centre(line, first), None, 0))


def check_model(line: WscleanLine, model: Plane, first: MeasurementSet) -> None:
    """Refuse -facet-regions that leave out part of a model, and a -shift that would move it."""
    header, shift = recentred(model.header)
    if not (coordinates := ImageCoordinates.from_header(header)) or np.hypot(*shift) >= 1:
        return
    ra, dec, _ = sky_coordinates(np.array([shift]), coordinates.centre)
    middle = replace(coordinates.centre, ra=float(ra[0]), dec=float(dec[0]))
    coordinates = replace(coordinates, centre=middle)
    if line["facet_regions"]:
        _check_facets(line, coordinates)
    if line["shift_ra"] is None:
        return
    # WSClean's own header is in J2000, as -shift is, whatever the frame of the data.
    is_j2000 = middle.frame == "J2000"
    gap = middle.separation(shift_of(line) if is_j2000 else image_centre(line, first))
    if gap > coordinates.grid.cell / 2:
        raise OptionError(
            f"-shift is {gap / ARCSEC:.3g} arcsec from the middle of {model.path}, which is"
            " predicted where its header puts it; correct one of them."
        )


def _check_facets(line: WscleanLine, coordinates: ImageCoordinates) -> None:
    """WSClean images and predicts only what its facets cover. The outermost pixels do not count."""
    from pfb_faceted.io.images.region_masks import painted, read_regions

    grid = coordinates.grid
    step = -(-max(grid.shape) // _SAMPLES)
    coarse = ImageGrid(grid.ny // step, grid.nx // step, grid.cell * step)
    regions = read_regions(line["facet_regions"], replace(coordinates, grid=coarse))
    is_covered = painted(regions, coarse.box, is_full=False)[1:-1, 1:-1]
    if not is_covered.all():
        raise OptionError(
            f"pfb-wsclean lacks -facet-regions that cover only {100 * is_covered.mean():.3g} % of"
            " the image; leave it out, and mask the model in its place."
        )
