"""WSClean's -restore and -restore-list: a residual image, with a model added through the beam."""

import logging
from pathlib import Path

import numpy as np
from astropy.io import fits

from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Box, Float32Array, PhaseCentre
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_header import add_beam, add_history
from pfb_faceted.io.images.fits_reader import Plane, planes_of, stokes_in
from pfb_faceted.io.images.source_list import check_spectra, read_source_list
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam, convolve
from pfb_faceted.planning.wsclean_settings import given_beam
from pfb_faceted.settings.wsclean_line import WscleanLine

log = logging.getLogger(__name__)

# A restored component is cut off at this many standard deviations.
_REACH = 6
# The frequencies at which a list's spectra are averaged over the image's band.
_NODES = 8


def restore_image(line: WscleanLine) -> None:
    """Write the output image, with the residual's header."""
    output = Path(line["restored"])
    if output.is_dir():
        raise OptionError(f"{output} is a folder; give the restored image a file's name.")
    outputs = Outputs(str(output.with_suffix("")), [output.suffix])
    outputs.check(overwrite=True)
    residual = _only_plane(line["residual"])
    beam = RestoringBeam.given(*shape) if (shape := given_beam(line)) else residual.beam
    if not beam:
        raise InputError(f"{residual.path} names no beam; add -beam-shape or -beam-size.")
    across, cell = np.radians([residual.header.get(f"CDELT{axis}", 0) for axis in (1, 2)])
    if not (cell > 0 and np.isclose(-across, cell, 1e-6, 0)):
        raise InputError(f"{residual.path} has no square pixels with east to the left; regrid it.")
    if line["restored_list"]:
        added = _of_list(line["restored_list"], residual, beam, cell)
    else:
        model = _only_plane(line["restored_model"])
        if model.shape != residual.shape:
            raise InputError(f"{model.path} has another size than {residual.path}; regrid it.")
        added = convolve(np.nan_to_num(model.read()), beam, cell)
    header = add_beam(residual.header.copy(), beam)
    add_history(header, line.text)
    image = (residual.read() + added).reshape((1,) * (header["NAXIS"] - 2) + residual.shape)
    with outputs.writing():
        fits.PrimaryHDU(image, header).writeto(outputs.staged(output.suffix))
    log.info("Wrote %s.", output)


def _only_plane(path: str) -> Plane:
    plane, *others = planes_of(path, stokes_in(path)[:1] or "I")
    if others or len(stokes_in(path)) > 1:
        raise InputError(f"{path} has several planes; give one, or run pfb-faceted restore.")
    return plane


def _of_list(path: str, residual: Plane, beam: RestoringBeam, cell: float) -> Float32Array:
    """Return a list's Stokes I in Jy/beam, as a (y, x) image with pixels of `cell` radians."""
    header = residual.header
    if header.get("CTYPE1") != "RA---SIN" or not residual.frequency:
        raise InputError(f"{residual.path} is not a SIN image with a FREQ axis; give WSClean's.")
    sources = read_source_list(path)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    frequency = residual.frequency + (residual.width or 0) / 2 * nodes
    check_spectra(sources, frequency, path)
    fluxes = weights / 2 @ sources.flux_at(frequency)
    centre = PhaseCentre(*np.radians([header["CRVAL1"] % 360, header["CRVAL2"]]).tolist())
    east, north, towards = sources.directions(centre).T
    places = np.column_stack([north, -east]) / cell + [header["CRPIX2"] - 1, header["CRPIX1"] - 1]
    widths = FWHM_PER_SIGMA * sources.widths(centre)[..., [1, 0]]
    matrices = beam.matrix + np.einsum("aci,acj->cij", widths, widths)
    image = np.zeros(residual.shape, np.float32)
    whole = Box.of(image)
    for number in np.flatnonzero(towards > 0).tolist():
        shape = RestoringBeam.from_matrix(matrices[number])
        y, x = places[number]
        reach = int(_REACH * shape.major / FWHM_PER_SIGMA / cell) + 1
        box = Box(round(y), round(y) + 1, round(x), round(x) + 1).padded(reach) & whole
        if box.size:
            rows, columns = np.ogrid[box.top : box.bottom, box.left : box.right]
            peak = fluxes[number] * beam.major * beam.minor / (shape.major * shape.minor)
            box.view(image, whole)[...] += peak * shape.at((rows - y) * cell, (x - columns) * cell)
    return image
