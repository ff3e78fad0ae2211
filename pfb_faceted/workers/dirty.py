"""`dirty`: dirty images and PSFs."""

from pfb_faceted.parallel.launch import world
from pfb_faceted.workers.imaging import ImagingRun
from pfb_faceted.workers.result import Progress, Result, no_progress
from pfb_faceted.workers.settings import DirtySettings


def dirty(settings: DirtySettings, progress: Progress = no_progress) -> Result:
    """Write the dirty image and PSF of each band, their MFS means and their cubes."""
    with (ranks := world()).guard():
        run = ImagingRun("dirty", settings, ranks, "image")
        run.outputs.check(overwrite=settings.overwrite)
        with run.imaging() as products:
            progress(0, "reading")
            samples, done = run.read(), []

            def image(band: int) -> None:
                run.add_band(products, band, samples[band], None, run.threads.each_of(len(samples)))
                done.append(band)
                progress(len(done) / len(samples), "gridding")

            with run.timing("imaging"):
                run.threads.map(image, samples)
            return run.finish(products)
