"""`unmix`: each pixel of a cube as a non-negative mixture of given spectra."""

import logging

import numpy as np
from scipy import optimize

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.io.files.spectra_table import read_spectra
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.dirty_cubes import planes_named
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.fits_writer import write_plane
from pfb_faceted.io.images.foreign_wcs import coordinates_like
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import SUMMARY, RunSummary
from pfb_faceted.planning import machine
from pfb_faceted.settings import UnmixSettings
from pfb_faceted.settings.command_line import command_text

log = logging.getLogger(__name__)

_ABUNDANCE = "-unmix-abundance.fits"
_RESIDUAL = "-unmix-residual.fits"
_SUFFIXES = (_ABUNDANCE, _RESIDUAL, "-unmix" + SUMMARY)
_WORST_CONDITION = 1e6


def unmix(settings: UnmixSettings, progress: Progress = no_progress) -> Result:
    """Write a plane of non-negative abundances for each spectrum, and the rms residual."""
    run_summary = RunSummary(settings, SerialCommunicator())
    planes = planes_named(settings.cube, "model")
    coordinates, bands = coordinates_like(planes, command_text("unmix", settings))
    outputs = Outputs(settings.output_filename, _SUFFIXES)
    outputs.check(overwrite=settings.overwrite)
    if settings.spectra:
        known = all(plane.frequency for plane in planes)
        names, spectra = read_spectra(settings.spectra, bands.centre, has_frequencies=known)
    else:
        names, spectra = _spectra_at(planes, settings.pixels)
    used = [band for band, plane in enumerate(planes) if np.nan_to_num(plane.read()).any()]
    basis, triangle = _qr_factors(spectra[used])
    # Projecting onto the spectra's orthonormal basis needs only one band in memory at a time.
    projections = np.zeros((len(names), *planes[0].shape))
    squares = np.zeros(planes[0].shape)
    for band, row in zip(used, basis, strict=True):
        progress(band / len(planes), "reading")
        image = planes[band].read().astype(float)
        projections += row[:, None, None] * image
        squares += image**2
    by_pixel = projections.reshape(len(names), -1)
    abundances = _fit_abundances(triangle, by_pixel).reshape(projections.shape)
    fitted = np.tensordot(triangle, abundances, 1)
    explained = np.sum(fitted * (2 * projections - fitted), axis=0)
    mean_square_residual = np.maximum(squares - explained, 0) / len(used)
    unit = str(planes[0].header.get("BUNIT", ""))
    with outputs.writing():
        header = coordinates.header(unit, 0, 1, len(names))
        header.update(CTYPE3="COMPNENT", CUNIT3="")
        write_plane(outputs.staged(_ABUNDANCE), abundances.astype(np.float32), header)
        header = coordinates.header(unit, bands.centre.mean(), np.ptp(bands.centre) or 1)
        rms_residual = np.sqrt(mean_square_residual).astype(np.float32)
        write_plane(outputs.staged(_RESIDUAL), rms_residual, header)
        components = [
            {"name": name, "spectrum": spectrum.tolist(), "total": float(np.nansum(plane))}
            for name, spectrum, plane in zip(names, spectra.T, abundances, strict=True)
        ]
        axis = [{"frequency": centre} for centre in bands.centre.tolist()]
        log.info("Wrote %s-unmix-*.", outputs.prefix)
        facts = {"components": components, "bands": axis}
        nthreads = settings.nthreads or machine.cores()
        return run_summary.close("unmix", facts, outputs, nthreads=nthreads)


def _spectra_at(
    planes: list[Plane], pixels: tuple[tuple[int, int], ...]
) -> tuple[list[str], Float64Array]:
    """Return the names and the (band, component) spectra of the (x, y) `pixels`.

    Each spectrum has a mean of one, so that an abundance is a mean brightness.
    """
    ny, nx = planes[0].shape
    columns, rows = np.transpose(pixels)
    if columns.max() >= nx or rows.max() >= ny:
        raise OptionError(f"--pixels lies outside the {nx} x {ny} image; count X,Y from 0,0.")
    spectra = np.nan_to_num([plane.read()[rows, columns] for plane in planes]).astype(float)
    names = [f"pixel {x},{y}" for x, y in pixels]
    for name, spectrum in zip(names, spectra.T, strict=True):
        if spectrum.sum() <= 0:
            raise OptionError(f"The {name} has no flux; give --pixels one on a source.")
    return names, spectra / spectra[spectra.any(axis=1)].mean(axis=0)


def _qr_factors(spectra: Float64Array) -> tuple[Float64Array, Float64Array]:
    """Return the QR factors of (band, component) spectra; refuse nearly dependent ones."""
    lengths = np.linalg.norm(spectra, axis=0)
    is_singular = len(spectra) < len(lengths) or not lengths.all()
    if is_singular or np.linalg.cond(spectra / lengths) > _WORST_CONDITION:
        raise InputError(
            f"The {len(lengths)} spectra cannot be told apart in {len(spectra)} usable bands; give"
            " fewer, or more distinct ones."
        )
    return np.linalg.qr(spectra)


def _fit_abundances(triangle: Float64Array, projections: Float64Array) -> Float64Array:
    """Return the (component, pixel) non-negative least-squares abundances.

    Args:
        triangle: the (component, component) R of the spectra's QR factors.
        projections: the (component, pixel) product of Qᵀ and the cube.
    """
    is_seen = np.isfinite(projections).all(axis=0)
    abundances = np.linalg.solve(triangle, np.where(is_seen, projections, 0))
    for pixel in np.flatnonzero((abundances < 0).any(axis=0)):
        size = np.abs(projections[:, pixel]).max()
        abundances[:, pixel] = size * optimize.nnls(triangle, projections[:, pixel] / size)[0]
    return np.where(is_seen, abundances, np.nan)
