"""A restored cube at one resolution, for the maps that are made of it."""

import logging
from collections.abc import Sequence

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array, thin_bands
from pfb_faceted.io.images.dirty_cubes import planes_named
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.foreign_wcs import coordinates_like, warn_of_odd_pixels
from pfb_faceted.io.images.plane_search import find_beside
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam, common_beam, widen
from pfb_faceted.pipeline.run_summary import beam_cut_of

log = logging.getLogger(__name__)

# The standard deviation of a Gaussian over its median absolute deviation.
_SIGMA_PER_MAD = 1.4826


class CommonCube:
    """A cube whose planes are convolved to a common restoring beam as they are read.

    Args:
        kind: the cube to take of a run that `names` gives by its prefix.
        tolerance: the beams count as one if their areas are within this share of the common one.
        history: the command line, for the outputs' headers.

    Attributes:
        unit: that of its values.
        beam: the common one, if the planes name theirs.
    """

    def __init__(
        self,
        names: Sequence[str],
        kind: str = "image",
        tolerance: float = 0.0,
        stokes: str = "I",
        history: str = "",
    ) -> None:
        planes = [plane.per("beam").per("sr") for plane in planes_named(names, kind, stokes)]
        self._planes = planes
        if not all(plane.frequency for plane in planes):
            raise InputError(f"{planes[0].path} has no frequencies; give --cube a FREQ axis.")
        self.coordinates, self.bands = coordinates_like(planes, history)
        self.unit = planes[0].brightness_unit
        thin = thin_bands([plane.weight for plane in planes])
        usual = [plane for band, plane in enumerate(planes) if band not in thin]
        beams = [plane.beam for plane in usual if plane.beam and "pix" not in self.unit.lower()]
        self.beam = common_beam(beams) if beams else None
        areas = [each.major * each.minor for each in beams]
        self._is_alike = bool(
            self.beam and min(areas) > (1 - tolerance) * self.beam.major * self.beam.minor
        )
        self._left_out = [
            band
            for band in thin
            if self.beam and (own := planes[band].beam) and not self.beam.holds(own)
        ]
        if self._is_alike:
            self.beam = beams[np.argsort(areas)[len(beams) // 2]]
        for band in self._left_out:
            log.warning("Band %d has little data and a wider beam, so it is left out.", band)
        if beams:
            warn_of_odd_pixels(planes[0])
        if not beams and "beam" in self.unit.lower():
            log.warning("%s names no beam; its bands are taken to have the same.", planes[0].path)
        # The noise is measured on a run's residuals, since the sky may fill its images.
        self._residuals = find_beside(names[0], "residual", planes, stokes)
        has_beam = beam_cut_of(names[0]) is not None
        self._primaries = find_beside(names[0], "beam", planes) if has_beam else []

    def widen_to(self, beam: RestoringBeam) -> None:
        """Take another common beam, which holds the present one."""
        self.beam = beam
        self._is_alike = False

    def primary(self, band: int) -> Float32Array:
        """Return a band's (y, x) primary beam, or ones if the run had none."""
        shape = self.coordinates.grid.shape
        return self._primaries[band].read() if self._primaries else np.ones(shape, np.float32)

    def read(self, band: int) -> Float32Array:
        """Return a band's (y, x) image at the common resolution, in `unit`."""
        return self._widened(self._planes[band], self._planes[band].read())

    def _widened(self, plane: Plane, image: Float32Array) -> Float32Array:
        if self._is_alike or not (self.beam and plane.beam):
            return image
        is_seen = np.isfinite(image)
        wider = widen(
            np.where(is_seen, image, 0), plane.beam, self.beam, self.coordinates.grid.cell
        )
        return np.where(is_seen, wider, np.float32(np.nan))

    def noise(self, band: int, image: Float32Array, sign: int = 0) -> float:
        """Return the rms in `unit` of a (y, x) image from `read`; zero if it is not to be used.

        Args:
            sign: that of the sky, if it is known. A lone cube's noise is then told from the
                pixels of the other sign, since the sky may fill much of it.
        """
        if band in self._left_out or not np.nan_to_num(image).any():
            return 0.0
        residual = image
        if self._residuals:
            residual = self._widened(self._planes[band], self._residuals[band].read())
        spread = _SIGMA_PER_MAD * np.nanmedian(np.abs(residual - np.nanmedian(residual)))
        if sign and not self._residuals and np.mean(sign * image < 0) > 0.05:
            spread = _SIGMA_PER_MAD * np.median(np.abs(image[sign * image < 0]))
        return float(max(spread, 1e-6 * np.nanmax(np.abs(image))))
