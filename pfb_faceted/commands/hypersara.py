"""`hypersara` and `sara`: from Measurement Sets to a deconvolved cube."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.io.instrument.dde_store import MODEL
from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.intervals import in_intervals
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.subcubes import SubcubeDeconvolution
from pfb_faceted.pipeline.upgrade import upgraded_settings
from pfb_faceted.settings import HyperSaraSettings, SaraSettings


def hypersara(settings: HyperSaraSettings, progress: Progress = no_progress) -> Result:
    """Image the bands jointly with Faceted HyperSARA."""
    return deconvolve("hypersara", settings, world(), progress)


def sara(settings: SaraSettings, progress: Progress = no_progress) -> Result:
    """Image each band alone with SARA."""
    return deconvolve("sara", settings, world(), progress)


def deconvolve(
    command: str, settings: SaraSettings, ranks: Communicator, progress: Progress
) -> Result:
    """Run `hypersara`, `sara` or `calibrate` on the ranks of a communicator."""
    with ranks.guard():
        one = partial(deconvolve_interval, command, ranks=ranks)
        return in_intervals(command, settings, ranks, one, progress)


def deconvolve_interval(
    command: str,
    settings: SaraSettings,
    progress: Progress,
    ranks: Communicator,
    history: str | None = None,
) -> Result:
    """Do `deconvolve` for one interval. `history` is that of `ImagingRun`."""
    settings = upgraded_settings(_with_stored_model(settings))
    run = ImagingRun(command, settings, ranks, settings.solver, history)
    return SubcubeDeconvolution(run, settings).go(progress)


def _with_stored_model(settings: SaraSettings) -> SaraSettings:
    """A store of `calibrate` also gives the first model and, as its residual, the first bounds."""
    if not settings.dde_table or not (model := Path(settings.dde_table, MODEL)).is_file():
        return settings
    bounds = settings.bounds or ("model" if settings.solver == "pdfb" else None)
    return replace(settings, initial_model=settings.initial_model or str(model), bounds=bounds)
