"""`dirty`: dirty images and PSFs."""

from functools import partial

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.intervals import in_intervals
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.settings import DirtySettings


def dirty(settings: DirtySettings, progress: Progress = no_progress) -> Result:
    """Write the dirty image and PSF of each band, their MFS means and their cubes."""
    ranks = world()
    with ranks.guard():
        return in_intervals("dirty", settings, ranks, partial(make_dirty, ranks=ranks), progress)


def make_dirty(
    settings: DirtySettings, progress: Progress, ranks: Communicator, history: str | None = None
) -> Result:
    """Do `dirty` for one interval. `history` is that of `ImagingRun`."""
    run = ImagingRun("dirty", settings, ranks, "image", history)
    run.outputs.check(overwrite=settings.overwrite)
    with run.imaging() as writer:
        progress(0, "reading")
        visibilities = run.read_all()
        for stokes in run.pol:
            _image(run, stokes, visibilities.pop(stokes), progress)
        return run.finish(writer)


def _image(
    run: ImagingRun, stokes: str, visibilities: dict[int, Visibilities], progress: Progress
) -> None:
    nthreads = run.threads.each_of(len(visibilities))
    done: list[int] = []

    def image(band: int) -> None:
        run.add_band(run.writers[stokes], band, visibilities[band], None, nthreads)
        done.append(band)
        progress((run.pol.index(stokes) + len(done) / len(visibilities)) / len(run.pol), "gridding")

    with run.timing("imaging"):
        run.threads.map(image, visibilities)
