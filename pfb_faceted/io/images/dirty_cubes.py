"""Dirty images and PSFs from FITS files, checked against each other."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.io.images.fits_reader import FrequencyFrame, Plane
from pfb_faceted.io.images.foreign_wcs import coordinates_like, warn_of_odd_pixels
from pfb_faceted.io.images.plane_search import find_planes, in_jansky

# Pixels by which a PSF's peak may lie off its middle, as conventions for even sizes differ.
_OFF_CENTRE = 2
_SMALLEST = 8


def planes_named(names: Sequence[str], kind: str, stokes: str = "I") -> list[Plane]:
    """Return the planes of files, patterns or prefixes: by frequency, or else in that order."""
    paths = []
    for name in names:
        matches = [] if Path(name).exists() else sorted(glob.glob(name))
        paths += matches or [name]
    planes = [plane for path in paths for plane in find_planes(path, kind, stokes)]
    for plane in planes:
        if plane.shape != planes[0].shape:
            raise InputError(
                f"{plane.path} has {_size(plane)} pixels and {planes[0].path} {_size(planes[0])};"
                " give bands of one size."
            )
    if not all(plane.frequency for plane in planes):
        return planes
    planes.sort(key=lambda plane: plane.frequency or 0)
    for before, plane in pairwise(planes):
        if before.frequency == plane.frequency:
            raise InputError(
                f"{before.path} and {plane.path} both hold {plane.frequency:.9g} Hz; give each"
                " band once."
            )
    return planes


def _size(plane: Plane) -> str:
    return f"{plane.shape[1]} x {plane.shape[0]}"


class DirtyCubes:
    """A dirty image and a PSF for each band. One PSF may serve all bands."""

    def __init__(self, dirty: Sequence[str], psf: Sequence[str]) -> None:
        self._dirty = in_jansky(planes_named(dirty, "dirty"), "beam")
        # A PSF has no unit, whatever BUNIT it has inherited.
        self._psf = [replace(plane, scale=1.0) for plane in planes_named(psf, "psf")]
        warn_of_odd_pixels(self._dirty[0])
        self.coordinates, self.bands = coordinates_like(self._dirty)
        first = self._dirty[0]
        self.frequency_frame = FrequencyFrame.of(first.header)
        other = self._psf[0]
        if min(first.shape) < _SMALLEST:
            raise InputError(
                f"{first.path} has only {_size(first)} pixels; give images of at least {_SMALLEST}"
                " on a side."
            )
        if len(self._psf) not in (1, len(self._dirty)):
            raise InputError(
                f"{first.path} gives {len(self._dirty)} bands and {other.path} {len(self._psf)};"
                " give one PSF, or one for each band."
            )
        if first.wcs() and other.wcs():
            cell = self.coordinates.grid.cell
            psf_coordinates, _ = coordinates_like([other])
            psf_cell = psf_coordinates.grid.cell
            if not np.isclose(cell, psf_cell, rtol=1e-3, atol=0):
                arcsec, psf_arcsec = np.degrees([cell, psf_cell]) * 3600
                raise InputError(
                    f"{first.path} has pixels of {arcsec:.4g} arcsec and {other.path} of"
                    f" {psf_arcsec:.4g}; give the PSF of those images."
                )
        if len(self._psf) > 1:
            self._pair_bands()

    def _pair_bands(self) -> None:
        dirty = self._dirty
        psf = self._psf
        if bool(dirty[0].frequency) != bool(psf[0].frequency):
            # Only one of the two was sorted; in their files they have the same order.
            ordered = dirty if dirty[0].frequency else psf
            unordered = psf if dirty[0].frequency else dirty
            if (ordered[0].path, ordered[0].index) > (ordered[-1].path, ordered[-1].index):
                unordered.reverse()
        for image, own_psf in zip(dirty, psf, strict=True):
            if not image.frequency or not own_psf.frequency:
                continue
            if abs(image.frequency - own_psf.frequency) > (image.width or 0) / 2:
                raise InputError(
                    f"{image.path} has a band at {image.frequency:.9g} Hz where {own_psf.path} has"
                    f" {own_psf.frequency:.9g} Hz; give the PSFs of those images."
                )

    def read(self, band: int) -> tuple[Float32Array, Float32Array] | None:
        """Return a band's (y, x) image and PSF, divided by the PSF's peak, or None if blank.

        Blank pixels of the image are NaN. The PSF is padded so that its peak is its middle pixel.
        """
        source = self._psf[band % len(self._psf)]
        dirty = self._dirty[band].read()
        psf = np.nan_to_num(source.read(), posinf=0, neginf=0)
        dirty[~np.isfinite(dirty)] = np.nan
        if not np.nan_to_num(dirty).any() or not psf.any():
            return None
        middle = np.array(psf.shape) // 2
        peak = np.array(np.unravel_index(psf.argmax(), psf.shape))
        if psf[tuple(middle)] >= 0.999 * psf.max():
            peak = middle
        if np.abs(peak - middle).max() > _OFF_CENTRE or psf.max() <= 0:
            raise InputError(
                f"{source.path} peaks at pixel {peak[1]}, {peak[0]} of {_size(source)} in band"
                f" {band}; give --psf a PSF with its peak in the middle."
            )
        pads = [(2 * max(-shift, 0), 2 * max(shift, 0)) for shift in peak - middle]
        return dirty / psf.max(), np.pad(psf, pads) / psf.max()
