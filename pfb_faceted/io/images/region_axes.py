"""Where the positions, lengths and angles of a region file lie on an image."""

from collections.abc import Callable
from functools import cached_property

import erfa
import numpy as np
from astropy.wcs import WCS

from pfb_faceted.core.geometry import Float64Array, PhaseCentre
from pfb_faceted.io.images.celestial_frames import sky_axes
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.regridding import wcs_of

NUMBER = r"[-+]?(?:\d{1,20}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d\d?)?"
# Takes (point, 3) unit vectors from the frame of an image's WCS to a named one.
Conversion = Callable[[Float64Array, WCS, str], Float64Array]


def local_axes(longitude: float, latitude: float) -> Float64Array:
    """Return as (3, 3) rows the unit vectors east of a direction in radians, north, and to it."""
    centre = PhaseCentre(longitude, latitude)
    return sky_axes(centre, centre.frame)


class RegionAxes:
    """One celestial frame on an image, which needs a WCS only if a region is on the sky.

    Args:
        frame: the name that `convert` knows it by; empty for the image's own.
        convert: the file's own program's, since they differ by up to half an arcsecond.
    """

    def __init__(self, coordinates: ImageCoordinates, frame: str, convert: Conversion) -> None:
        self._coordinates = coordinates
        self._frame = frame
        self._convert = convert

    @cached_property
    def _world(self) -> WCS:
        return wcs_of(self._coordinates)

    @cached_property
    def _to_image(self) -> Float64Array:
        """The (3, 3) map from the frame's vectors to the image's, fitted around its centre."""
        if not self._frame:
            return np.eye(3)
        east, north, centre = local_axes(*np.radians(self._world.wcs.crval))
        points = erfa.pn(np.stack([centre, centre + east / 100, centre + north / 100]))[1]
        return np.linalg.solve(self._convert(points, self._world, self._frame), points)

    def pixels(self, directions: Float64Array) -> Float64Array:
        """Return the (…, 2) x and y of (…, 3) vectors in the frame; NaN if they do not project."""
        angles = np.degrees(erfa.c2s(directions @ self._to_image))
        return np.stack(self._world.wcs_world2pix(*angles, 0), axis=-1)

    @cached_property
    def cell(self) -> float:
        """The side of a pixel in radians."""
        return float(np.radians(np.sqrt(abs(np.linalg.det(self._world.pixel_scale_matrix)))))

    @cached_property
    def west_and_north(self) -> Float64Array:
        """As (2, 2) columns, the steps in x and y of one `cell` each way.

        CASA and DS9 both take them at the reference pixel, wherever a region lies.
        """
        reference = np.radians(self._world.wcs.crval)
        if self._frame:
            reference = erfa.c2s(np.linalg.solve(self._to_image.T, erfa.s2c(*reference)))
        east, north, centre = local_axes(*reference)
        step = 1e-4
        ends = self.pixels(centre + step * np.array([[-east, north], [east, -north]]))
        return np.asarray((ends[0] - ends[1]).T * self.cell / (2 * step))
