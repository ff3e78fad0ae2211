"""The coordinates of another program's cube, for outputs that share its pixels."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs.utils import proj_plane_pixel_scales

from pfb_faceted.core.geometry import ARCSEC, Bands, ImageGrid, PhaseCentre
from pfb_faceted.io.images.fits_axes import pixel_matrix
from pfb_faceted.io.images.fits_header import ImageCoordinates, rest_frequency_of
from pfb_faceted.io.images.fits_reader import Plane, bands_of

log = logging.getLogger(__name__)

_SKIPPED = ("WCSAXES", "MJDREF", "DATEREF", "SIMPLE", "RESTFRQ", "RESTWAV")


@dataclass(frozen=True)
class ForeignWcs(ImageCoordinates):
    """Any celestial coordinates, or none. Its `centre` means nothing.

    Attributes:
        cards: what replaces the cards of our own grid.
    """

    cards: tuple[tuple[str, Any], ...] = ()

    def header(self, unit: str, frequency: float, step: float, planes: int = 1) -> fits.Header:
        header = super().header(unit, frequency, step, planes)
        for key in ("RADESYS", "EQUINOX", "LONPOLE"):
            del header[key]
        header.update(self.cards)
        return header


def warn_of_odd_pixels(plane: Plane) -> None:
    """Warn if beams, which are drawn on the pixels, would lie otherwise on the sky."""
    matrix = pixel_matrix(plane.header)
    usual = np.diag([-1, 1]) * np.sqrt(abs(np.linalg.det(matrix)))
    if plane.wcs() and np.abs(np.sign(matrix[1, 1]) * matrix - usual).max() > 0.01 * usual.max():
        log.warning(
            "The pixels of %s are turned, mirrored or not square, which the restoring beams ignore;"
            " regrid it if their shapes matter.",
            plane.path,
        )


def coordinates_like(planes: Sequence[Plane], history: str = "") -> tuple[ForeignWcs, Bands]:
    """Return the coordinates and bands for outputs on the same pixels as `planes`.

    Without a WCS a pixel is an arcsecond; without frequencies the bands are numbered from zero.
    """
    first = planes[0]
    world = first.wcs()
    cell = ARCSEC
    cards: dict[str, Any] = {"CTYPE1": "X", "CTYPE2": "Y"}
    if world is not None:
        cards = {key: value for key, value in world.to_header().items() if key not in _SKIPPED}
        cell = float(np.radians(proj_plane_pixel_scales(world).prod() ** 0.5))
    if all(plane.frequency for plane in planes):
        bands = bands_of(planes, "--cube")
    else:
        channels = np.arange(len(planes), dtype=float)
        bands = Bands(channels, np.ones(len(planes)), channels - 0.5)
        cards |= {"CTYPE3": "CHANNEL", "CUNIT3": ""}
    coordinates = ForeignWcs(
        grid=ImageGrid(*first.shape, cell),
        centre=PhaseCentre(0, 0),
        spectral_frame=str(first.header.get("SPECSYS", "")),
        start=0.0,
        target=str(first.header.get("OBJECT", "")),
        telescope=str(first.header.get("TELESCOP", "")),
        rest_frequency=rest_frequency_of(first.header),
        history=history,
        cards=tuple(cards.items()),
    )
    return coordinates, bands
