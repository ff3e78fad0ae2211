"""`spi`: maps of spectral index and curvature."""

import logging

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.threads import Threads, strips
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_header import add_beam
from pfb_faceted.io.images.fits_writer import write_plane
from pfb_faceted.operators.restoration.power_law import GREATEST_ERROR, fit_power_laws
from pfb_faceted.pipeline.common_cube import CommonCube
from pfb_faceted.pipeline.image_writer import describe_beam
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import SUMMARY, RunSummary
from pfb_faceted.planning import machine
from pfb_faceted.settings import SpiSettings
from pfb_faceted.settings.command_line import command_text

log = logging.getLogger(__name__)

MAPS = tuple(name + end for name in ("intensity", "index", "curvature") for end in ("", "-error"))
_VOXELS_PER_TASK = 2**19


def spi(settings: SpiSettings, progress: Progress = no_progress) -> Result:
    """Write PREFIX-spi-NAME.fits for each of MAPS, and PREFIX-spi-summary.json."""
    run_summary = RunSummary(settings, SerialCommunicator())
    threads = Threads(settings.nthreads or machine.cores())
    cube = CommonCube(settings.cube, history=command_text("spi", settings))
    suffixes = [f"-spi-{name}.fits" for name in MAPS]
    outputs = Outputs(settings.output_filename, [*suffixes, "-spi" + SUMMARY])
    outputs.check(overwrite=settings.overwrite)
    noise, is_bright = _survey(cube, settings.threshold, progress)
    used = noise > 0
    count = np.count_nonzero(used)
    if count < 2:
        raise InputError(
            f"{settings.cube[0]} has {count} usable bands; give a cube with two or more."
        )
    frequency = cube.bands.centre[used]
    reference = settings.reference_frequency or float(np.exp(np.log(frequency).mean()))
    terms = 2 if settings.no_curvature else 3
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
    _, indices, curvatures = np.isfinite(found[..., 0]).sum(axis=0).tolist()
    if not frequency.min() <= reference <= frequency.max():
        # Only an index carries the intensity beyond the bands.
        found[np.isnan(found[:, 1, 0])] = np.nan
    if not len(spectra):
        log.warning("No pixel is above --threshold, so the maps are blank.")
    elif not indices:
        log.warning(
            "The bands span %.2g %% in frequency, which at this noise gives no pixel an index to"
            " within %g; add data at other frequencies.",
            100 * np.ptp(log_frequency),
            GREATEST_ERROR,
        )
    with outputs.writing():
        maps = found.reshape(-1, len(MAPS)).T
        for name, suffix, values in zip(MAPS, suffixes, maps, strict=True):
            plane = np.full(is_bright.shape, np.nan, np.float32)
            plane[is_bright] = values
            unit = cube.unit if name.startswith("intensity") else ""
            header = cube.coordinates.header(unit, reference, float(np.ptp(frequency)))
            write_plane(outputs.staged(suffix), plane, add_beam(header, cube.beam))
        facts = {
            "reference_frequency": reference,
            "beam": describe_beam(cube.beam) if cube.beam else None,
            "pixels": len(spectra),
            "index_pixels": indices,
            "curvature_pixels": curvatures,
            "has_curvature": curvatures > 0,
            "bands": [
                {"frequency": centre, "noise": rms or None}
                for centre, rms in zip(cube.bands.centre.tolist(), noise.tolist(), strict=True)
            ],
        }
        log.info(
            "Fitted %d pixels, %d with an index and %d with a curvature, into %s-spi-*.",
            len(spectra),
            indices,
            curvatures,
            outputs.prefix,
        )
        return run_summary.close("spi", facts, outputs, nthreads=threads.count)


def _survey(
    cube: CommonCube, threshold: float, progress: Progress
) -> tuple[Float64Array, NDArray[np.bool_]]:
    """Measure the noise, and choose the pixels that are bright enough to fit.

    Args:
        threshold: the least ratio of a pixel's weighted mean brightness to one band's noise.

    Returns:
        The (band,) rms in `cube.unit`, zero for a blank band, and a (y, x) mask of the pixels.
    """
    noise = np.zeros(len(cube.bands))
    total = np.zeros(cube.coordinates.grid.shape)
    precision = np.zeros(cube.coordinates.grid.shape)
    for band in range(len(noise)):
        progress(band / len(noise), "measuring the noise")
        image = cube.read(band)
        noise[band] = cube.noise(band, image)
        if noise[band]:
            total += np.nan_to_num(image) / noise[band] ** 2
            precision += np.isfinite(image) / noise[band] ** 2
    # A band's errors are partly sidelobes, which do not average down as noise does.
    return noise, total > threshold * np.sqrt(precision * np.count_nonzero(noise))
