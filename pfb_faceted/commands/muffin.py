"""`muffin`: a cube with any spectra, from Measurement Sets or from dirty images."""

from functools import partial

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.intervals import in_intervals
from pfb_faceted.pipeline.lines.deconvolution import LineDeconvolution
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.upgrade import upgraded_settings
from pfb_faceted.pipeline.whole_cube import FromImages, FromMeasurementSets
from pfb_faceted.planning.spectral_axis import for_lines
from pfb_faceted.settings import MuffinSettings


def muffin(settings: MuffinSettings, progress: Progress = no_progress) -> Result:
    """Deconvolve a line cube, with sparsity in each image and in each spectrum."""
    ranks = world()
    with ranks.guard():
        settings = for_lines(upgraded_settings(settings))
        return in_intervals("muffin", settings, ranks, partial(_deconvolve, ranks), progress)


def _deconvolve(ranks: Communicator, settings: MuffinSettings, progress: Progress) -> Result:
    if not settings.is_whole:
        run = ImagingRun("muffin", settings, ranks, "lines")
        return LineDeconvolution(run, settings).go(progress)
    run = ImagingRun("muffin", settings, ranks, "ada-pt" if settings.is_tuned else "muffin")
    deconvolution = FromImages if settings.dirty else FromMeasurementSets
    return deconvolution(run, settings).go(progress)
