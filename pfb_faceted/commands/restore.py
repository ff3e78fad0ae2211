"""`restore`: a run's model and residual, with another restoring beam."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array, thin_bands
from pfb_faceted.core.stokes import STOKES, label_of
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_header import add_beam, add_weight
from pfb_faceted.io.images.fits_reader import bands_of, grid_of
from pfb_faceted.io.images.fits_writer import CubeFile, write_plane
from pfb_faceted.io.images.plane_search import find_beside, find_planes
from pfb_faceted.operators.restoration.restoring_beam import (
    RestoringBeam,
    common_beam,
    convolve,
    fit_beam,
    widen,
)
from pfb_faceted.pipeline.earlier_run import is_ours
from pfb_faceted.pipeline.image_names import image_suffixes
from pfb_faceted.pipeline.image_writer import beam_corrected, describe_beam
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import SUMMARY, beam_cut_of
from pfb_faceted.settings import RestoreSettings
from pfb_faceted.settings.command_line import command_text

log = logging.getLogger(__name__)


def restore(settings: RestoreSettings, progress: Progress = no_progress) -> Result:
    """Write the restored image of each band, their MFS image and their cube."""
    cut = beam_cut_of(settings.model)
    runs = {stokes: _RunImages(settings.model, cut, stokes) for stokes in settings.pol}
    first = runs[settings.pol[0]]
    suffixes = [
        suffix.replace("-image", f"{_label(settings, run)}-image")
        for run in runs.values()
        for suffix in image_suffixes(len(first.models), first.kinds)
    ]
    outputs = Outputs(settings.output_filename, suffixes)
    outputs.check(overwrite=settings.overwrite)
    outputs.superseded = lambda: _earlier_images(outputs)
    weights = [plane.weight or 0 for plane in first.models]
    thin = thin_bands(weights) if settings.common_beam else []
    usual = [own for run in runs.values() for at, own in enumerate(run.fitted) if at not in thin]
    chosen = _chosen_beam(settings, usual)
    with outputs.writing():
        facts = [_restore(settings, outputs, run, chosen, thin, progress) for run in runs.values()]
    log.info("Wrote %s*-image.fits.", outputs.prefix)
    return Result(outputs.files, facts[0])


def _restore(
    settings: RestoreSettings,
    outputs: Outputs,
    run: "_RunImages",
    chosen: RestoringBeam | None,
    thin: list[int],
    progress: Progress,
) -> dict[str, Any]:
    """Stage one Stokes parameter's files, and return its beams.

    Args:
        thin: the bands that keep their own beam if it is wider than the chosen one.
    """
    coordinates = grid_of(run.models, "--model")
    coordinates = replace(coordinates, history=command_text("restore", settings))
    bands = bands_of(run.models, "--model")
    label = _label(settings, run)
    beams = [chosen or own for own in run.fitted]
    for band in thin:
        if not beams[band].holds(run.fitted[band]):
            log.warning("Band %d has little data and a wider beam, which it keeps.", band)
            beams[band] = run.fitted[band]

    def write(source: _RunImages, band: int, beam: RestoringBeam, name: str) -> list[Float32Array]:
        plane = source.models[band]
        images = source.restored(band, beam)
        header = coordinates.header("Jy/beam", plane.frequency or 0, plane.width or 0)
        add_beam(header, beam)
        if plane.weight:
            add_weight(header, plane.weight)
        for kind, image in zip(run.kinds, images, strict=False):
            write_plane(outputs.staged(f"{name}{label}-{kind}.fits"), image, header)
        return images

    paths = (outputs.staged(f"-cube{label}-{kind}.fits") for kind in run.kinds)
    cubes = [CubeFile(path, coordinates, bands, "Jy/beam") for path in paths]
    for cube in cubes:
        cube.create()
    for band, beam in enumerate(beams):
        images = write(run, band, beam, f"-{band:04}" * (len(bands) > 1))
        for cube, image in zip(cubes, images, strict=True):
            cube.write(band, image)
        done = settings.pol.index(run.stokes) + (band + 1) / len(bands)
        progress(done / len(settings.pol), "restoring")
    overall = beams[0]
    if len(bands) > 1:
        mfs = _RunImages(f"{settings.model}-MFS", beam_cut_of(settings.model), run.stokes)
        overall = chosen or mfs.fitted[0]
        write(mfs, 0, overall, "-MFS")
    for cube in cubes:
        cube.finish(beams, overall, [plane.weight or 0 for plane in run.models])
    return {"beam": describe_beam(overall), "beams": list(map(describe_beam, beams))}


def _label(settings: RestoreSettings, run: "_RunImages") -> str:
    """Return a parameter's part of the names. Q, U or V alone keeps the letter that it had."""
    had_letter = run.models[0].path.endswith(f"-{run.stokes}-model.fits") and run.stokes != "I"
    return label_of(run.stokes, STOKES if had_letter else settings.pol)


def _earlier_images(outputs: Outputs) -> list[str]:
    """Return the endings of the images that an earlier `restore` wrote under this prefix."""
    suffixes = []
    for pol in () if outputs.final(SUMMARY).exists() else ("I", STOKES):
        for stokes in pol:
            if is_ours(cube := outputs.final(f"-cube{label_of(stokes, pol)}-image.fits")):
                nband = fits.getheader(cube)["NAXIS3"]
                suffixes += image_suffixes(nband, ("image", "image-pb"), pol)
    return [suffix for suffix in suffixes if is_ours(outputs.final(suffix))]


class _RunImages:
    """The FITS planes that a run wrote under the prefix `name`.

    Attributes:
        models: each band's model, which is the true sky if there are `primaries`.
        primaries: each band's primary beam; empty if `cut`, the run's --beam-cut, is None.
        fitted: each band's own restoring beam: from the residuals' headers, or else the PSFs.
    """

    def __init__(self, name: str, cut: float | None, stokes: str) -> None:
        self.stokes = stokes
        self._cut = cut or 0
        self.models = find_planes(name, "model", stokes)
        self._residuals = find_beside(name, "residual", self.models, stokes)
        if not self._residuals:
            raise InputError(f"{name} has no residual for each model; give --model a run's prefix.")
        self._cell = grid_of(self.models, "--model").grid.cell
        self.primaries = [] if cut is None else find_beside(name, "beam", self.models)
        self.kinds = ("image", "image-pb") if self.primaries else ("image",)
        self.fitted = [plane.beam for plane in self._residuals if plane.beam]
        if len(self.fitted) < len(self._residuals):
            self.fitted = [fit_beam(plane.read(), self._cell) for plane in find_planes(name, "psf")]

    def restored(self, band: int, beam: RestoringBeam) -> list[Float32Array]:
        """Return the (y, x) restored image in Jy/beam, then any primary-beam-corrected one."""
        primary = self.primaries[band].read() if self.primaries else np.ones(1, np.float32)
        image = convolve(np.nan_to_num(self.models[band].read() * primary), beam, self._cell)
        image += widen(self._residuals[band].read(), self.fitted[band], beam, self._cell)
        if not self.primaries:
            return [image]
        return list(beam_corrected(image, primary, self._cut).values())


def _chosen_beam(settings: RestoreSettings, fitted: list[RestoringBeam]) -> RestoringBeam | None:
    """Return the restoring beam for all bands, or None if each keeps its own."""
    if not settings.beam:
        return common_beam(fitted) if settings.common_beam else None
    beam = RestoringBeam.given(*settings.beam)
    if not all(beam.holds(own) for own in fitted):
        log.warning(
            "--beam is narrower than a fitted beam; that band's residual is added as it is."
        )
    return beam
