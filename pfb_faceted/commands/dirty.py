"""`dirty`: dirty images and PSFs."""

from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.settings import DirtySettings


def dirty(settings: DirtySettings, progress: Progress = no_progress) -> Result:
    """Write the dirty image and PSF of each band, their MFS means and their cubes."""
    ranks = world()
    with ranks.guard():
        run = ImagingRun("dirty", settings, ranks, "image")
        run.outputs.check(overwrite=settings.overwrite)
        with run.imaging() as writer:
            progress(0, "reading")
            visibilities = run.read()
            nthreads = run.threads.each_of(len(visibilities))
            done: list[int] = []

            def image(band: int) -> None:
                run.add_band(writer, band, visibilities[band], None, nthreads)
                done.append(band)
                progress(len(done) / len(visibilities), "gridding")

            with run.timing("imaging"):
                run.threads.map(image, visibilities)
            return run.finish(writer)
