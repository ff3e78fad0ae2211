"""`unmix`: how much of each of some spectra every pixel holds."""

import logging

import numpy as np
from astropy.io import fits
from scipy import optimize

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.io.files.spectra_table import read_spectra
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.dirty_cubes import planes_named
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.fits_writer import write_image
from pfb_faceted.io.images.foreign_wcs import coordinates_like
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import SUMMARY, RunSummary
from pfb_faceted.settings import UnmixSettings

log = logging.getLogger(__name__)

_SUFFIXES = ("-unmix-abundance.fits", "-unmix-residual.fits", "-unmix" + SUMMARY)
_WORST_CONDITION = 1e6


def unmix(settings: UnmixSettings, progress: Progress = no_progress) -> Result:
    """Write a plane of non-negative abundances for each spectrum, and the rms that is left."""
    run_summary, planes = (
        RunSummary(settings, SerialCommunicator()),
        planes_named(settings.cube, "model"),
    )
    (coordinates, bands), outputs = (
        coordinates_like(planes),
        Outputs(settings.output_filename, _SUFFIXES),
    )
    outputs.check(overwrite=settings.overwrite)
    if settings.spectra:
        known = all(plane.frequency for plane in planes)
        names, spectra = read_spectra(settings.spectra, bands.centre, has_frequencies=known)
    else:
        names, spectra = _spectra_at(planes, settings.pixels)
    used = [band for band, plane in enumerate(planes) if np.nan_to_num(plane.read()).any()]
    basis, triangle = _factors(spectra[used])
    parts, squares = np.zeros((len(names), *planes[0].shape)), np.zeros(planes[0].shape)
    for band, row in zip(used, basis, strict=True):
        progress(band / len(planes), "reading")
        image = planes[band].read().astype(float)
        parts += row[:, None, None] * image
        squares += image**2
    found = _abundances(triangle, parts.reshape(len(names), -1)).reshape(parts.shape)
    fitted = np.tensordot(triangle, found, 1)
    left = np.maximum(squares - np.sum(fitted * (2 * parts - fitted), axis=0), 0) / len(used)
    unit = str(planes[0].header.get("BUNIT", ""))
    with outputs.writing():
        header = coordinates.header(unit, 0, 1, len(names))
        header.update(CTYPE3="COMPNENT", CUNIT3="")
        fits.PrimaryHDU(found[None].astype(">f4"), header).writeto(outputs.staged(_SUFFIXES[0]))
        header = coordinates.header(unit, bands.centre.mean(), np.ptp(bands.centre) or 1)
        write_image(outputs.staged(_SUFFIXES[1]), np.sqrt(left).astype(np.float32), header)
        components = [
            {"name": name, "spectrum": spectrum.tolist(), "total": float(np.nansum(plane))}
            for name, spectrum, plane in zip(names, spectra.T, found, strict=True)
        ]
        axis = [{"frequency": centre} for centre in bands.centre.tolist()]
        log.info("Wrote %s-unmix-*.", outputs.prefix)
        return run_summary.close("unmix", {"components": components, "bands": axis}, outputs, 0)


def _spectra_at(
    planes: list[Plane], pixels: tuple[tuple[int, int], ...]
) -> tuple[list[str], Float64Array]:
    """Return spectra with a mean of one, so that an abundance is a mean brightness."""
    (ny, nx), (columns, rows) = planes[0].shape, np.transpose(pixels)
    if columns.max() >= nx or rows.max() >= ny:
        raise OptionError(f"--pixels lies outside the {nx} x {ny} image; count X,Y from 0,0.")
    spectra = np.nan_to_num([plane.read()[rows, columns] for plane in planes]).astype(float)
    names = [f"pixel {x},{y}" for x, y in pixels]
    for name, spectrum in zip(names, spectra.T, strict=True):
        if spectrum.sum() <= 0:
            raise OptionError(f"The {name} has no flux; give --pixels one on a source.")
    return names, spectra / spectra[spectra.any(axis=1)].mean(axis=0)


def _factors(spectra: Float64Array) -> tuple[Float64Array, Float64Array]:
    lengths = np.linalg.norm(spectra, axis=0)
    is_short = len(spectra) < len(lengths) or not lengths.all()
    if is_short or np.linalg.cond(spectra / lengths) > _WORST_CONDITION:
        raise InputError(
            f"The {len(lengths)} spectra cannot be told apart in {len(spectra)} usable bands; give"
            " fewer, or more distinct ones."
        )
    return np.linalg.qr(spectra)


def _abundances(triangle: Float64Array, parts: Float64Array) -> Float64Array:
    """Return the non-negative least-squares solutions of triangle · a = each column of `parts`."""
    is_seen = np.isfinite(parts).all(axis=0)
    found = np.linalg.solve(triangle, np.where(is_seen, parts, 0))
    for pixel in np.flatnonzero((found < 0).any(axis=0)):
        size = np.abs(parts[:, pixel]).max()
        found[:, pixel] = size * optimize.nnls(triangle, parts[:, pixel] / size)[0]
    return np.where(is_seen, found, np.nan)
