"""`restore`: a run's model and residual, with another beam."""

import logging

import numpy as np
from astropy.io import fits

from pfb_faceted.errors import InputError
from pfb_faceted.geometry import ARCSEC, Single
from pfb_faceted.io.fits_header import Frame, add_beam
from pfb_faceted.io.fits_images import CubeFile, write_image
from pfb_faceted.io.fits_series import Plane, bands_of, find_planes, grid_of
from pfb_faceted.io.staging import Outputs
from pfb_faceted.operators.beam import Beam, common_beam, convolve, fit_beam, widen
from pfb_faceted.workers.products import describe_beam, image_suffixes
from pfb_faceted.workers.result import Progress, Result, no_progress
from pfb_faceted.workers.settings import RestoreSettings

log = logging.getLogger(__name__)


def restore(settings: RestoreSettings, progress: Progress = no_progress) -> Result:
    """Write the restored image of each band, their MFS image and their cube."""
    models, residuals = (find_planes(settings.model, kind) for kind in ("model", "residual"))
    if models[0].path == settings.model or [p.shape for p in models] != [
        p.shape for p in residuals
    ]:
        raise InputError(
            f"{settings.model} has no residual for each model; give --model a run's prefix."
        )
    frame, bands = grid_of(models, "--model"), bands_of(models, "--model")
    outputs = Outputs(settings.output_filename, image_suffixes(len(bands), ("image",)))
    outputs.check(overwrite=settings.overwrite)
    fitted = _fitted_beams(settings.model, residuals, frame.grid.cell)
    chosen = _chosen_beam(settings, fitted)
    with outputs.writing():
        cube = CubeFile(outputs.staged("-cube-image.fits"), frame, bands, "Jy/beam")
        cube.create()
        for band, (model, residual, own) in enumerate(zip(models, residuals, fitted, strict=True)):
            image = _restored(model, residual, own, chosen or own, frame.grid.cell)
            _write(
                outputs,
                band,
                image,
                frame.header("Jy/beam", bands.centre[band], bands.width[band]),
                chosen or own,
            )
            cube.write(band, image)
            progress((band + 1) / len(bands), "restoring")
        overall = (
            _write_mfs(settings, outputs, frame, chosen) if len(bands) > 1 else chosen or fitted[0]
        )
        cube.finish([chosen or own for own in fitted], overall)
    log.info("Wrote %s*-image.fits.", outputs.prefix)
    beams = [describe_beam(chosen or own) for own in fitted]
    return Result(outputs.files, {"beam": describe_beam(overall), "beams": beams})


def _write(outputs: Outputs, place: int, image: Single, header: fits.Header, beam: Beam) -> None:
    add_beam(header, beam)
    write_image(outputs.staged(outputs.suffixes[place]), image, header)


def _write_mfs(
    settings: RestoreSettings, outputs: Outputs, frame: Frame, chosen: Beam | None
) -> Beam:
    name, cell = f"{settings.model}-MFS", frame.grid.cell
    (model,), (residual,) = (find_planes(name, kind) for kind in ("model", "residual"))
    (own,), band = _fitted_beams(name, [residual], cell), bands_of([model], "--model")
    header = frame.header("Jy/beam", band.centre[0], band.width[0])
    _write(outputs, -2, _restored(model, residual, own, chosen or own, cell), header, chosen or own)
    return chosen or own


def _restored(model: Plane, residual: Plane, own: Beam, beam: Beam, cell: float) -> Single:
    return convolve(np.nan_to_num(model.read()), beam, cell) + widen(
        residual.read(), own, beam, cell
    )


def _chosen_beam(settings: RestoreSettings, fitted: list[Beam]) -> Beam | None:
    if not settings.beam:
        return common_beam(fitted) if settings.common_beam else None
    major, minor, degrees = settings.beam
    beam = Beam(major * ARCSEC, minor * ARCSEC, float(np.radians(degrees)))
    if not all(beam.holds(own) for own in fitted):
        log.warning(
            "--beam is narrower than a fitted beam; that band's residual is added as it is."
        )
    return beam


def _fitted_beams(name: str, residuals: list[Plane], cell: float) -> list[Beam]:
    """Return the beams in the residuals' headers or, where any has none, fit them to the PSFs."""
    if len(beams := [plane.beam for plane in residuals if plane.beam]) == len(residuals):
        return beams
    return [fit_beam(plane.read(), cell) for plane in find_planes(name, "psf")]
