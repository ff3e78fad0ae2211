"""Bringing a model or a mask from its own grid to that of a run."""

import math
import warnings
from collections.abc import Sequence
from functools import reduce

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel, proj_plane_pixel_scales
from numpy.typing import NDArray
from scipy import ndimage

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.io.images.fits_axes import is_turned
from pfb_faceted.io.images.fits_header import ImageCoordinates, is_slanted
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.wsclean_positions import is_wscleans_image_of
from pfb_faceted.operators.transforms.source_rendering import add_points

# Negative pixels cancel positive ones over about this many pixels.
_CANCELLING = 2.0
_MOST_SUBDIVISIONS = 32


def wcs_of(coordinates: ImageCoordinates) -> WCS:
    """Return the celestial WCS of a run's images."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        world = WCS(coordinates.header("", 1.0, 1.0))
    if not world.has_celestial:
        raise InputError("The images have no sky coordinates; give the mask in their pixels.")
    return world.celestial


def model_on(coordinates: ImageCoordinates, plane: Plane) -> Float32Array:
    """Return a non-negative (y, x) float32 model in Jy/pixel on the run's grid.

    Regridding conserves flux. Negative pixels are then taken out of the positive ones near them.
    """
    values = np.nan_to_num(plane.read(), posinf=0, neginf=0)
    source = _own_wcs(plane, coordinates)
    if source is not None:
        target = wcs_of(coordinates)
        moved = np.zeros(coordinates.grid.shape)
        ratio = proj_plane_pixel_scales(source).max() / np.degrees(coordinates.grid.cell)
        count = min(math.ceil(ratio - 1e-3), _MOST_SUBDIVISIONS) or 1
        rows, columns = np.nonzero(values)
        steps = (np.arange(count) + 0.5) / count - 0.5
        if len(rows):
            for down in steps:
                x, y = np.broadcast_arrays(columns[:, None] + steps, rows[:, None] + down)
                x, y = pixel_to_pixel(source, target, x.ravel(), y.ravel())
                # A position that does not project is NaN; -9 puts it outside the image.
                places = np.nan_to_num([y, x], nan=-9).T.clip(-9, 1e6).round(4)
                add_points(moved, places, values[rows, columns].repeat(count) / count**2)
        values = moved.astype(np.float32)
    positive = np.maximum(values, 0)
    if values.min() < 0:
        net = ndimage.gaussian_filter(values, _CANCELLING)
        gross = ndimage.gaussian_filter(positive, _CANCELLING)
        positive *= np.maximum(net, 0) / np.maximum(gross, 1e-38)
    return positive


def mask_on(coordinates: ImageCoordinates, planes: Sequence[Plane]) -> NDArray[np.bool_]:
    """Return the run's (y, x) pixels whose centres are non-zero in any of one file's planes."""
    is_set = reduce(np.logical_or, (np.nan_to_num(plane.read()) != 0 for plane in planes))
    source = _own_wcs(planes[0], coordinates)
    if source is None:
        return is_set
    rows, columns = np.indices(coordinates.grid.shape)
    x, y = pixel_to_pixel(wcs_of(coordinates), source, columns, rows)
    where = np.nan_to_num([y, x], nan=-9)
    return ndimage.map_coordinates(is_set.view(np.uint8), where, order=0, mode="grid-constant") > 0


def _own_wcs(plane: Plane, coordinates: ImageCoordinates) -> WCS | None:
    """Return a plane's coordinates, or None if its pixels are the run's."""
    source = plane.wcs()
    ny, nx = coordinates.grid.shape
    if source is None and plane.shape != (ny, nx):
        raise InputError(
            f"{plane.path} has no sky coordinates, and its {plane.shape[1]} x {plane.shape[0]}"
            f" pixels are not the image's {nx} x {ny}; give it a WCS or that size."
        )
    if source is None:
        return None
    is_wscleans = is_wscleans_image_of(plane.header, coordinates.centre, coordinates.start)
    is_plain = plane.header.get("CTYPE1") == "RA---SIN"
    is_plain = is_plain and not (is_turned(plane.header) or is_slanted(plane.header))
    if plane.shape == (ny, nx) and is_plain:
        keys = [f"{key}{axis}" for key in ("CRVAL", "CRPIX", "CDELT") for axis in (1, 2)]
        own = coordinates.header("", 1.0, 1.0)
        given = plane.header
        # WSClean may write a negative right ascension.
        gaps = np.array([(given.get(key, np.nan) - own[key] + 180) % 360 - 180 for key in keys])
        if is_wscleans:
            gaps[:2] = 0
        cell = np.degrees(coordinates.grid.cell)
        if np.all(np.abs(gaps) < 1e-3 * np.repeat([cell, 1, cell / max(ny, nx)], 2)):
            return None
    return _about_own_centre(source, coordinates) if is_wscleans else source


def _about_own_centre(source: WCS, coordinates: ImageCoordinates) -> WCS:
    """Return a WCS with the pixels of `source`, and the run's centre and celestial frame."""
    moved = source.deepcopy()
    own = wcs_of(coordinates).wcs
    for name in ("crval", "latpole", "radesys", "equinox"):
        setattr(moved.wcs, name, getattr(own, name))
    return moved
