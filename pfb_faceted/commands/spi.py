"""`spi`: maps of spectral index and curvature."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.threads import strips
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.dirty_cubes import planes_named
from pfb_faceted.io.images.fits_header import add_beam
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.fits_writer import write_image
from pfb_faceted.io.images.foreign_wcs import coordinates_like
from pfb_faceted.io.images.plane_search import find_beside
from pfb_faceted.operators.restoration.power_law import fit_power_laws
from pfb_faceted.operators.restoration.restoring_beam import common_beam, widen
from pfb_faceted.pipeline.image_writer import describe_beam
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import SUMMARY, RunSummary, beam_cut_of
from pfb_faceted.settings import SpiSettings

log = logging.getLogger(__name__)

MAPS = tuple(name + end for name in ("intensity", "index", "curvature") for end in ("", "-error"))
# Voxels in one fit.
_TASK = 2**19


def spi(settings: SpiSettings, progress: Progress = no_progress) -> Result:
    """Write PREFIX-spi-NAME.fits for each of MAPS, and PREFIX-spi-summary.json."""
    run_summary, cube = RunSummary(settings, SerialCommunicator()), _CommonCube(settings.cube)
    suffixes = [f"-spi-{name}.fits" for name in MAPS]
    outputs = Outputs(settings.output_filename, [*suffixes, "-spi" + SUMMARY])
    outputs.check(overwrite=settings.overwrite)
    noise, is_bright = cube.survey(settings.threshold, progress)
    if (count := np.count_nonzero(used := noise > 0)) < 2:
        raise InputError(
            f"{settings.cube[0]} has {count} usable bands; give a cube with two or more."
        )
    frequency = cube.bands.centre[used]
    reference = settings.reference_frequency or float(np.exp(np.log(frequency).mean()))
    terms, logs = 2 if settings.no_curvature or count < 3 else 3, np.log(frequency / reference)
    spectra, primaries = (
        np.transpose([read(band)[is_bright] for band in np.flatnonzero(used).tolist()])
        for read in (cube.read, cube.primary)
    )
    found = np.full((len(spectra), 3, 2), np.nan, np.float32)

    def fit(span: tuple[int, int]) -> None:
        primary = primaries[slice(*span)].astype(float)
        values = spectra[slice(*span)] / np.maximum(primary, 1e-30)
        weights = np.where(np.isfinite(values), (primary / noise[used]) ** 2, 0)
        pair = fit_power_laws(np.nan_to_num(values), weights, logs, terms)
        found[slice(*span), :terms] = np.stack(pair, axis=-1)

    run_summary.threads.map(fit, strips(len(spectra), max(_TASK // int(count), 1)))
    if not len(spectra):
        log.warning("No pixel is above --threshold, so the maps are blank.")
    with outputs.writing():
        for name, suffix, values in zip(MAPS, suffixes, found.reshape(-1, 6).T, strict=True):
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
        return run_summary.close("spi", facts, outputs, 0)


class _CommonCube:
    """Planes that are brought to one beam as they are read."""

    def __init__(self, names: Sequence[str]) -> None:
        self._planes = planes = planes_named(names, "image")
        if not all(plane.frequency for plane in planes):
            raise InputError(f"{planes[0].path} has no frequencies; give --cube a FREQ axis.")
        self.coordinates, self.bands = coordinates_like(planes)
        self.unit = str(planes[0].header.get("BUNIT", ""))
        beams = [plane.beam for plane in planes if plane.beam and "pix" not in self.unit.lower()]
        self.beam = common_beam(beams) if beams else None
        if not beams and "beam" in self.unit.lower():
            log.warning("%s names no beam; its bands are taken to have the same.", planes[0].path)
        # The noise is measured on a run's residuals, since the sky may fill its images.
        self._residuals = find_beside(names[0], "residual", planes)
        has_beam = beam_cut_of(names[0]) is not None
        self._primaries = find_beside(names[0], "beam", planes) if has_beam else []

    def primary(self, band: int) -> Float32Array:
        shape = self.coordinates.grid.shape
        return self._primaries[band].read() if self._primaries else np.ones(shape, np.float32)

    def read(self, band: int) -> Float32Array:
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
        """Return each band's noise, which is zero if it is blank, and the pixels worth a fit."""
        noise = np.zeros(len(self._planes))
        total, precision = np.zeros((2, *self.coordinates.grid.shape))
        for band, plane in enumerate(self._planes):
            progress(band / len(noise), "measuring the noise")
            if not np.nan_to_num(image := self.read(band)).any():
                continue
            left = self._widened(plane, self._residuals[band].read()) if self._residuals else image
            spread = 1.4826 * np.nanmedian(np.abs(left - np.nanmedian(left)))
            noise[band] = max(spread, 1e-6 * np.nanmax(np.abs(image)))
            total += np.nan_to_num(image) / noise[band] ** 2
            precision += np.isfinite(image) / noise[band] ** 2
        # A band's errors are partly sidelobes, which do not average down as noise does.
        return noise, total > threshold * np.sqrt(precision * np.count_nonzero(noise))
