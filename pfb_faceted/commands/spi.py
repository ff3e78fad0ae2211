"""`spi`: maps of spectral index and curvature."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array, Float64Array, thin_bands
from pfb_faceted.core.threads import Threads, strips
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.dirty_cubes import planes_named
from pfb_faceted.io.images.fits_header import add_beam
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.fits_writer import write_image
from pfb_faceted.io.images.foreign_wcs import coordinates_like, warn_of_odd_pixels
from pfb_faceted.io.images.plane_search import find_beside
from pfb_faceted.operators.restoration.power_law import fit_power_laws
from pfb_faceted.operators.restoration.restoring_beam import common_beam, widen
from pfb_faceted.pipeline.image_writer import describe_beam
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import SUMMARY, RunSummary, beam_cut_of
from pfb_faceted.planning import machine
from pfb_faceted.settings import SpiSettings

log = logging.getLogger(__name__)

MAPS = tuple(name + end for name in ("intensity", "index", "curvature") for end in ("", "-error"))
_VOXELS_PER_TASK = 2**19
# The standard deviation of a Gaussian over its median absolute deviation.
_SIGMA_PER_MAD = 1.4826


def spi(settings: SpiSettings, progress: Progress = no_progress) -> Result:
    """Write PREFIX-spi-NAME.fits for each of MAPS, and PREFIX-spi-summary.json."""
    run_summary = RunSummary(settings, SerialCommunicator())
    threads = Threads(settings.nthreads or machine.cores())
    cube = _CommonCube(settings.cube)
    suffixes = [f"-spi-{name}.fits" for name in MAPS]
    outputs = Outputs(settings.output_filename, [*suffixes, "-spi" + SUMMARY])
    outputs.check(overwrite=settings.overwrite)
    noise, is_bright = cube.survey(settings.threshold, progress)
    used = noise > 0
    count = np.count_nonzero(used)
    if count < 2:
        raise InputError(
            f"{settings.cube[0]} has {count} usable bands; give a cube with two or more."
        )
    frequency = cube.bands.centre[used]
    reference = settings.reference_frequency or float(np.exp(np.log(frequency).mean()))
    terms = 2 if settings.no_curvature or count < 3 else 3
    log_frequency = np.log(frequency / reference)
    used_bands = np.flatnonzero(used).tolist()
    # Both are (pixel, band).
    spectra = np.transpose([cube.read(band)[is_bright] for band in used_bands])
    primaries = np.transpose([cube.primary(band)[is_bright] for band in used_bands])
    # (pixel, term, value and error), in the order of MAPS.
    found = np.full((len(spectra), 3, 2), np.nan, np.float32)

    def fit(span: tuple[int, int]) -> None:
        pixels = slice(*span)
        primary = primaries[pixels].astype(float)
        values = spectra[pixels] / np.maximum(primary, 1e-30)
        weights = np.where(np.isfinite(values), (primary / noise[used]) ** 2, 0)
        parameters, errors = fit_power_laws(np.nan_to_num(values), weights, log_frequency, terms)
        found[pixels, :terms] = np.stack((parameters, errors), axis=-1)

    pixels_per_task = max(_VOXELS_PER_TASK // int(count), 1)
    threads.map(fit, strips(len(spectra), pixels_per_task))
    if not len(spectra):
        log.warning("No pixel is above --threshold, so the maps are blank.")
    with outputs.writing():
        maps = found.reshape(-1, len(MAPS)).T
        for name, suffix, values in zip(MAPS, suffixes, maps, strict=True):
            plane = np.full(is_bright.shape, np.nan, np.float32)
            plane[is_bright] = values
            unit = cube.unit if name.startswith("intensity") else ""
            header = cube.coordinates.header(unit, reference, float(np.ptp(frequency)))
            if cube.beam:
                add_beam(header, cube.beam)
            write_image(outputs.staged(suffix), plane, header)
        facts = {
            "reference_frequency": reference,
            "beam": describe_beam(cube.beam) if cube.beam else None,
            "pixels": len(spectra),
            "has_curvature": terms == 3,
            "bands": [
                {"frequency": centre, "noise": rms or None}
                for centre, rms in zip(cube.bands.centre.tolist(), noise.tolist(), strict=True)
            ],
        }
        log.info("Fitted %d pixels, into %s-spi-*.", len(spectra), outputs.prefix)
        return run_summary.close("spi", facts, outputs, nthreads=threads.count)


class _CommonCube:
    """A cube whose planes are convolved to a common restoring beam as they are read."""

    def __init__(self, names: Sequence[str]) -> None:
        planes = [plane.per("beam").per("sr") for plane in planes_named(names, "image")]
        self._planes = planes
        if not all(plane.frequency for plane in planes):
            raise InputError(f"{planes[0].path} has no frequencies; give --cube a FREQ axis.")
        self.coordinates, self.bands = coordinates_like(planes)
        self.unit = planes[0].brightness_unit
        thin = thin_bands([plane.weight for plane in planes])
        usual = [plane for band, plane in enumerate(planes) if band not in thin]
        beams = [plane.beam for plane in usual if plane.beam and "pix" not in self.unit.lower()]
        self.beam = common_beam(beams) if beams else None
        self._left_out = [
            band
            for band in thin
            if self.beam and (own := planes[band].beam) and not self.beam.holds(own)
        ]
        for band in self._left_out:
            log.warning("Band %d has little data and a wider beam, so it is left out.", band)
        if beams:
            warn_of_odd_pixels(planes[0])
        if not beams and "beam" in self.unit.lower():
            log.warning("%s names no beam; its bands are taken to have the same.", planes[0].path)
        # The noise is measured on a run's residuals, since the sky may fill its images.
        self._residuals = find_beside(names[0], "residual", planes)
        has_beam = beam_cut_of(names[0]) is not None
        self._primaries = find_beside(names[0], "beam", planes) if has_beam else []

    def primary(self, band: int) -> Float32Array:
        """Return a band's (y, x) primary beam, or ones if the run had none."""
        shape = self.coordinates.grid.shape
        return self._primaries[band].read() if self._primaries else np.ones(shape, np.float32)

    def read(self, band: int) -> Float32Array:
        """Return a band's (y, x) image at the common resolution, in `unit`."""
        return self._widened(self._planes[band], self._planes[band].read())

    def _widened(self, plane: Plane, image: Float32Array) -> Float32Array:
        if not (self.beam and plane.beam):
            return image
        is_seen = np.isfinite(image)
        wider = widen(
            np.where(is_seen, image, 0), plane.beam, self.beam, self.coordinates.grid.cell
        )
        return np.where(is_seen, wider, np.float32(np.nan))

    def survey(
        self, threshold: float, progress: Progress
    ) -> tuple[Float64Array, NDArray[np.bool_]]:
        """Measure the noise, and choose the pixels that are bright enough to fit.

        Args:
            threshold: the least ratio of a pixel's weighted mean brightness to one band's noise.

        Returns:
            The (band,) rms noise in `unit`, zero for a blank band, and a (y, x) mask of the pixels.
        """
        noise = np.zeros(len(self._planes))
        total = np.zeros(self.coordinates.grid.shape)
        precision = np.zeros(self.coordinates.grid.shape)
        for band, plane in enumerate(self._planes):
            progress(band / len(noise), "measuring the noise")
            image = self.read(band)
            if band in self._left_out or not np.nan_to_num(image).any():
                continue
            residual = image
            if self._residuals:
                residual = self._widened(plane, self._residuals[band].read())
            spread = _SIGMA_PER_MAD * np.nanmedian(np.abs(residual - np.nanmedian(residual)))
            noise[band] = max(spread, 1e-6 * np.nanmax(np.abs(image)))
            total += np.nan_to_num(image) / noise[band] ** 2
            precision += np.isfinite(image) / noise[band] ** 2
        # A band's errors are partly sidelobes, which do not average down as noise does.
        return noise, total > threshold * np.sqrt(precision * np.count_nonzero(noise))
